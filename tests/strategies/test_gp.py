import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxes
from jaxes.numerics.arrays import on_host
from jaxes.surrogates import acquisition, process
from jaxes.surrogates.process import Posterior, Prior

SPACE = {
    "rate": jaxes.Real(1e-5, 1, log=True),
    "layers": jaxes.Integer(1, 12),
    "method": jaxes.Choice([0.5, 0.0, 1.0]),
}


def loss(x, xp=np):
    return (xp.log10(x["rate"]) + 1.3) ** 2 + (x["layers"] - 9) ** 2 / 10 + x["method"]


def test_the_posterior_is_that_of_scikit_learn():
    generator, lengths = np.random.default_rng(0), np.array([0.3, 0.8])
    rows, new, values = generator.random((12, 2)), generator.random((5, 2)), generator.normal(size=12)
    with on_host():
        ours = Posterior.given(np.log([*lengths, 0.01]), rows, 0, values < np.inf, values, values > np.inf)
        mean, deviation = ours.at(new, 0)
    peer = GaussianProcessRegressor(kernels.Matern(lengths, nu=2.5), alpha=0.01, optimizer=None)
    expected = peer.fit(rows, values - ours.mean).predict(new, return_std=True)
    np.testing.assert_allclose([mean - ours.mean, deviation / ours.variance**0.5], expected, atol=1e-6)


def test_a_fit_finds_the_noise_and_the_variable_without_effect():
    generator = np.random.default_rng(0)
    rows = generator.random((80, 2))
    values = np.sin(9 * rows[:, :1]) + 0.1 * generator.normal(size=(80, 1))
    with on_host():
        prior, valid = Prior.of(2, (-3, 2), 1, np.float64), np.ones(80, bool)
        fitted = prior.mean
        for _ in range(3):
            fitted = process.improved(fitted, prior, rows, 0, valid, values, np.zeros(1))[0]
        model = Posterior.given(fitted, rows, 0, valid, values[:, 0], ~valid)
    assert (model.noise * model.variance) ** 0.5 == pytest.approx(0.1, rel=0.2)
    assert model.lengths[1] > 10 * model.lengths[0]


@pytest.mark.parametrize("score", [2, 0, -3.9, -4.1, -30])
def test_the_logarithm_of_the_expected_improvement(score):
    integral = scipy.integrate.quad(lambda gain: gain * np.exp(score * gain - gain**2 / 2), 0, np.inf)[0]
    with on_host():
        ours = acquisition.log_improvement(np.float64(1), np.float64(2), 1 + 2 * score)
    assert ours == pytest.approx(np.log(2 * integral) + scipy.stats.norm.logpdf(score), abs=0.01)


def test_the_default_tunes_mixed_variables_beside_failures_and_huge_values(compilations):
    def objective(x):
        return 1e9 if x["rate"] > 0.3 else np.nan if x["layers"] < 3 else loss(x)

    with compilations() as compiled:
        result = jaxes.minimize(objective, SPACE, max_evals=35)
    assert (result.x["layers"], result.x["method"]) == (9, 0)
    assert result.fun < 0.01
    assert "35 by a Gaussian process" in result.message
    assert compiled == []


def test_it_finds_a_small_feasible_region():
    def objective(x):
        return x.sum(), [np.sum((x - [0.8, 0.15]) ** 2) - 0.01]

    result = jaxes.minimize(objective, lower=[0, 0], upper=1, constraints=1, max_evals=30, strategy="gp")
    assert result.violation == 0
    assert result.fun == pytest.approx(0.95 - 0.02**0.5, abs=0.01)


def test_a_noisy_campaign_in_batches_of_eight():
    generator, optimizer = np.random.default_rng(0), jaxes.Optimizer(SPACE, max_evals=48, noise=True)
    for _ in range(6):
        trials = [optimizer.ask() for _ in range(8)]
        assert len({tuple(trial.x.values()) for trial in trials}) >= 6
        for trial in trials:
            optimizer.tell(trial, np.nan if trial.id % 9 == 4 else loss(trial.x) + 0.2 * generator.normal())
    result = optimizer.result
    assert loss(result.x) < 0.2
    assert abs(result.fun - loss(result.x)) < 3 * result.fun_error < 0.5


def test_under_noise_the_answer_has_its_aux():
    generator = np.random.default_rng(0)
    result = jaxes.minimize(
        lambda x: (loss(x) + generator.normal(), x["rate"]), SPACE, max_evals=20, noise=True, has_aux=True
    )
    assert result.aux == result.x["rate"]


def test_a_warm_start_trains_it_and_its_failures_are_avoided():
    def objective(x):
        return np.nan if x[0] < 0.4 else (x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2

    points = scipy.stats.qmc.Halton(2, seed=0).random(40)
    known = points, list(map(objective, points))
    result = jaxes.minimize(objective, lower=[0, 0], upper=1, warm_start=known, max_evals=8, record=True)
    assert result.fun < np.nanmin(known[1])
    assert result.trials.x[:, 0].min() > 0.3


@pytest.mark.slow
def test_it_runs_in_a_sweep_and_in_solve():
    def objective(x):
        return loss(x, jnp)

    strategy = jaxes.strategies.get("gp", samples=30)
    assert np.median(jaxes.sweep(objective, SPACE, strategy=strategy, max_evals=30, seeds=4).fun) < 0.01
    solved = jaxes.solve(objective, SPACE, key=jax.random.key(0), strategy=strategy, max_evals=30)
    assert solved.fun.dtype == np.float32
    assert solved.fun < 0.1
