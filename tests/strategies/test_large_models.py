import runpy

import jax
import numpy as np
import optax
import pytest
import scipy.stats
from helpers import ROOT

import jaxes
from jaxes.numerics import linalg
from jaxes.strategies import get

X0, SIGMA0 = np.array([1.0, -2.0, 30.0]), np.array([0.5, 0.5, 4.0])


def ellipsoid(x):
    return (x**2 * np.geomspace(1, 100, x.shape[-1])[None]).sum(axis=1)


def generations(strategy, count, x0=X0, sigma0=SIGMA0):
    """Each one's points and values, with the states before and after it."""
    ask, tell = jax.jit(strategy.ask), jax.jit(strategy.tell)
    state = strategy.init(jax.random.key(0), jaxes.Space(x0, sigma0=sigma0))
    for key in jax.random.split(jax.random.key(1), count):
        candidates, before = ask(key, state)
        x = np.asarray(candidates.x)
        state = tell(key, before, candidates, ellipsoid(x))
        yield x, ellipsoid(x), before, state


@pytest.mark.parametrize("long_rows", [False, True])
def test_sep_cmaes_follows_the_tutorial_on_the_diagonal(long_rows, x64, monkeypatch):
    monkeypatch.setattr(linalg, "_LONG_ROW", 1 if long_rows else 99)
    strategy, n = get("sep-cmaes"), 12
    c = strategy._constants(n)
    for x, fitness, before, after in generations(strategy, 30, np.full(n, 0.3), 1):
        old, new = jax.device_get((before.search, after.search))
        y = (x[np.argsort(fitness)] - old.mean) / old.sigma
        np.testing.assert_allclose(new.mean, old.mean + old.sigma * np.maximum(c.weights, 0) @ y, atol=1e-12)
        w = np.where(c.weights < 0, c.weights * n / ((y / old.factor) ** 2).sum(axis=1), c.weights)
        rested = np.allclose(new.path, (1 - c.path_cumulation) * old.path)
        missed = rested * c.path_cumulation * (2 - c.path_cumulation)
        decay = 1 + c.rank_one_rate * (missed - 1) - c.rank_mu_rate * c.weights.sum()
        variances = decay * old.factor**2 + c.rank_one_rate * new.path**2 + c.rank_mu_rate * w @ y**2
        np.testing.assert_allclose(new.factor**2, variances, rtol=1e-6)


def test_open_es_hands_any_optax_optimiser_a_gradient_in_the_users_units(x64):
    optimizer = optax.chain(
        optax.clip(5.0), optax.adamw(optax.linear_schedule(0.1, 0.01, 8), weight_decay=0.3)
    )
    schedule = optax.exponential_decay(0.5, 1, 0.9)
    strategy = get("open-es", popsize=8, optimizer=optimizer, schedule=schedule)
    mean, memory = X0, optimizer.init(X0)
    for step, (x, fitness, _, after) in enumerate(generations(strategy, 10)):
        sigma = SIGMA0 * 0.5 * 0.9**step
        np.testing.assert_allclose(x[:4] + x[4:], np.tile(2 * mean, (4, 1)), rtol=1e-6)
        centered = scipy.stats.rankdata(fitness) - 4.5
        updates, memory = optimizer.update(centered / 8 @ (x - mean) / sigma**2, memory, mean)
        mean = np.asarray(mean + updates)
        np.testing.assert_allclose(strategy.mean(after), mean, rtol=1e-6)


def test_snes_follows_its_paper(x64):
    strategy, mean, sigma = get("snes", popsize=10), X0, SIGMA0
    utilities = np.maximum(0, np.log(6) - np.log(np.arange(1, 11)))
    utilities = utilities / utilities.sum() - 0.1
    for x, fitness, _, after in generations(strategy, 10):
        z = (x[np.argsort(fitness)] - mean) / sigma
        mean = mean + sigma * (utilities @ z)
        sigma = sigma * np.exp((3 + np.log(3)) / (5 * np.sqrt(3)) / 2 * utilities @ (z**2 - 1))
        np.testing.assert_allclose(
            [strategy.mean(after), after.search.sigma * SIGMA0], [mean, sigma], rtol=1e-5
        )


def test_pgpe_learns_each_variables_scale(x64):
    *_, (_, fitness, _, state) = generations(get("pgpe", popsize=32), 150, np.ones(3), 1)
    assert fitness.min() < 1e-6
    assert 3 < state.search.sigma[0] / state.search.sigma[2] < 30  # The ideal is 10.


@pytest.mark.optimized
def test_a_million_variables_run_in_float32_and_full_cmaes_points_there():
    x0 = np.ones(10**6)
    with pytest.raises(ValueError, match=r"GB of memory.*'sep-cmaes' or 'open-es'"):
        jaxes.minimize(pytest.fail, x0, strategy="cmaes")
    strategy = get("sep-cmaes", popsize=4)
    result = jaxes.minimize(
        lambda x: x[:9] @ x[:9], x0, strategy=strategy, max_evals=44, dtype="float32", jit=True
    )
    assert result.nfev == 44
    assert result.mean[:9] @ result.mean[:9] < 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"popsize": 7}, "make it even"),
        ({"optimizer": optax.adam}, r"such as optax.adam\(0.01\)"),
        ({"optimizer": optax.sgd(0.1), "learning_rate": 0.1}, "leave one of them out"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        get("open-es", **options)


def test_an_optimizer_with_optax_code_is_saved_and_wants_it_again(tmp_path):
    def strategy():
        return get("open-es", optimizer=optax.adam(0.1), schedule=optax.constant_schedule(0.5))

    optimizer = jaxes.Optimizer(X0, strategy=strategy())
    trial = optimizer.ask()
    optimizer.save(tmp_path / "file")
    with pytest.raises(ValueError, match="pass it again as strategy"):
        jaxes.Optimizer.load(tmp_path / "file")
    with pytest.raises(ValueError, match="but the file holds open-es"):
        jaxes.Optimizer.load(tmp_path / "file", strategy=get("open-es"))
    np.testing.assert_equal(jaxes.Optimizer.load(tmp_path / "file", strategy=strategy()).pending, [trial])


@pytest.mark.full
def test_the_example_controller_learns_to_balance():
    before, after = runpy.run_path(str(ROOT / "examples/controller.py"))["main"]()
    assert before < 0.1
    assert after > 0.8
