"""`Real`, `Integer` and `Choice`."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxes
from jaxes import Choice, Integer, Real

pytestmark = pytest.mark.xdist_group("variables")
SPACE = {
    "rate": Real(1e-5, 1e-1, log=True),
    "depth": Integer(1, 12),
    "shape": Choice(["wide", (64, 64), None, {"b": 1, "a": 2}]),
    "weights": np.zeros(2),
}


def loss(x):
    return (
        (np.log10(x["rate"]) + 3) ** 2
        + (x["depth"] - 12) ** 2
        + (x["shape"] != (64, 64))
        + x["weights"] @ x["weights"]
    )


def test_the_objective_gets_each_type_within_its_ends_and_results_keep_them(tmp_path):
    seen = []
    for budget in (100, 3000):
        options = {"max_evals": budget, "target": 1e-8, "record": True, "checkpoint": tmp_path / "saved"}
        result = jaxes.minimize(lambda x: seen.append(x) or loss(x), SPACE, **options)
    assert all(
        isinstance(x["depth"], np.integer) and 1 <= x["depth"] <= 12 and 1e-5 <= x["rate"] <= 0.1
        for x in seen
    )
    assert all(any(x["shape"] is option for x in seen) for option in SPACE["shape"].options)
    result.save(tmp_path / "result")
    for found in (result, jaxes.load(tmp_path / "result"), jaxes.load(tmp_path / "result", like=SPACE)):
        assert (found.success, found.x["depth"], found.x["shape"], list(found.x)) == (
            True,
            12,
            (64, 64),
            list(SPACE),
        )
        table = found.trials.to_dataframe()
        assert (table["depth"].dtype, table["shape"].tolist()) == (np.int64, [x["shape"] for x in seen])
        assert found.to_dataframe()["shape"][0] == (64, 64)
    for known in (result.trials, result.trials.to_dataframe()):
        np.testing.assert_equal(jaxes.Optimizer(SPACE, warm_start=known).result.x, result.x)


def test_a_saved_optimizer_keeps_its_variables_and_a_given_start_is_evaluated_first():
    space = {
        "n": Integer(1, 1000, start=7, log=True),
        "f": Choice([min, max, abs], start=max),
        "r": Real(0, 1, start=0.3),
    }
    optimizer = jaxes.Optimizer(space)
    assert optimizer.ask().x == {"n": 7, "f": max, "r": 0.3}
    optimizer.save(file := io.BytesIO())
    with pytest.raises(ValueError, match="like=x0"):
        jaxes.Optimizer.load(io.BytesIO(file.getvalue()))
    assert jaxes.Optimizer.load(io.BytesIO(file.getvalue()), like=space).ask() == optimizer.ask()


def test_a_log_scale_is_sampled_evenly_and_so_are_an_integers_ends(x64):
    region = jaxes.Space([Real(1e-6, 1, log=True), Integer(0, 2)])._region
    x = np.asarray(region.decode(jax.vmap(region.sample)(jax.random.split(jax.random.key(0), 3000))))
    assert np.mean(x[:, 0] < 1e-3) == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(np.bincount(x[:, 1].astype(int)) / 3000, 1 / 3, atol=0.04)


def compiled(x):
    return (
        jnp.sum(jnp.array([1e-6, 1e-3]) * (x["n"] - jnp.array([3, -9])) ** 2)
        + 1e3 * x["r"] ** 2
        + jnp.sum(x["v"] ** 2)
    )


MIXED = {"n": Integer([-9, -9], 9), "r": Real(-1, 1), "v": Choice([np.ones(2), np.zeros(2), -np.ones(2)])}


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "sep-cmaes"}, {"devices": 2, "split": True, "seeds": 2}]
)
def test_cma_es_does_not_stall_where_the_integers_weigh_least(options):
    runs = jaxes.sweep(compiled, MIXED, **{"seeds": 16, "target": 1e-9} | options)
    assert runs.success.all()
    assert (runs.x["n"].dtype, runs.best().x["n"].tolist(), runs.x["v"].shape[1:]) == (
        np.int64,
        [3, -9],
        (2,),
    )


@pytest.mark.parametrize("name", ["es", "median", "open-es"])
def test_other_strategies_round_and_refuse_a_choice_by_name(name):
    space = [Integer(-9, 9), Real(1e-3, 1e3, log=True), Choice([1.0, 0.0])]
    runs = jaxes.sweep(
        lambda x: (x[0] - 4) ** 2 + jnp.log(x[1]) ** 2 + x[2], space, strategy=name, seeds=8, max_evals=2000
    )
    assert runs.best().fun < 1e-4
    with pytest.raises(ValueError, match=f"{name} cannot search a Choice"):
        jaxes.minimize(pytest.fail, SPACE, strategy=name)


@pytest.mark.parametrize("budget", [None, 10**5])
def test_an_all_discrete_search_ends_and_repeats_no_point(budget, tmp_path):
    seen = []

    def objective(x):
        seen.append(tuple(x))
        return (x[0] - 3) ** 2 + len(x[1])

    options = {
        "x0": [Integer(0, 5), Choice(["aa", "b", "ccc"])],
        "max_evals": budget,
        "checkpoint": tmp_path / "saved",
    }
    jaxes.minimize(objective, callback=lambda so_far: True, **options)
    result = jaxes.minimize(objective, **options)
    assert (result.x, result.success) == ([3, "b"], True)
    assert result.nfev == len(seen) == len(set(seen)) <= 18
    assert jaxes.minimize(objective, options["x0"], noise=True, max_evals=100).nfev == 100


def test_scipy_takes_integrality():
    def distance(x):
        return np.sum((x - [0.4, 2.6, -1.2]) ** 2)

    options = {"integrality": [False, True, True]}
    result = scipy.optimize.minimize(distance, np.zeros(3), method=jaxes.scipy_method, options=options)
    np.testing.assert_allclose(result.x, [0.4, 3, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Choice([]), "no options"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice([1, 2], start=3), "not among the options"),
        (lambda: Real(0, 1, log=True), "cannot reach zero"),
        (lambda: Real(0, 1, start=2), "start is outside"),
        (lambda: Real(2, 1), "swap them"),
        (lambda: Real(0, np.inf), "nowhere to start"),
        (lambda: Integer(0, 2.5), "whole numbers"),
        (lambda: jaxes.Space(Integer(0, 3), lower=5), "no value within"),
        (lambda: jaxes.sweep(lambda x: 0.0, Choice(["a", "b"])), "needs options that are numbers"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
