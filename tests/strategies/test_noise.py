import jax
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("noise")
X0 = [3.0, -2.0]


@jaxes.noisy
def shaky(x, key):
    return x @ x + jax.random.normal(key)


def test_the_answer_beats_the_luckiest_point_and_its_error_is_honest():
    runs, lucky = (jaxes.sweep(shaky, X0, seeds=200, max_evals=3000, noise=noise) for noise in (True, False))
    truth = np.sum(runs.x**2, axis=1)
    assert np.median(truth) < np.median(np.sum(lucky.x**2, axis=1)) / 10
    assert 0.9 <= np.mean(np.abs(runs.fun - truth) <= 2 * runs.fun_error) < 1
    assert (runs.nfev == 3000).all()
    assert np.isnan(lucky.fun_error).all()


def test_luck_reaches_no_target():
    unreachable, reachable = (
        jaxes.sweep(shaky, X0, seeds=200, max_evals=3000, noise=True, target=target) for target in (-0.5, 1)
    )
    assert not unreachable.success.any()
    assert (reachable.stop == "target").all()
    assert (reachable.evals_to_target == reachable.nfev).all()
    assert np.mean(np.sum(reachable.x**2, axis=1) <= 1) >= 0.95


@pytest.mark.parametrize("maximize", [False, True])
def test_fun_is_the_mean_of_fresh_evaluations_at_x_within_the_budget(maximize, tmp_path):
    draw, sign = np.random.default_rng(0), -1 if maximize else 1
    for budget in (400, 1200):
        options = {"max_evals": budget, "maximize": maximize, "checkpoint": tmp_path / "saved"}
        result = jaxes.minimize(
            lambda x: sign * (x @ x) + draw.normal(), X0, noise=True, record=True, **options
        )
    there = result.trials.fun[(result.trials.x == result.x).all(axis=1)]
    assert (result.strategy, result.nfev, len(there)) == ("auto: lra-cmaes", 1200, 30)
    assert result.fun == pytest.approx(there.mean())
    assert result.fun_error == pytest.approx(there.std(ddof=1) / 30**0.5, rel=0.06)


def test_without_any_noise_it_converges():
    result = jaxes.minimize(lambda x: x @ x, X0, noise=True)
    assert (result.stop, result.success) == ("xtol", True)
    assert result.fun_error <= 1e-14 * result.fun  # A mean of equal values is rounded.


def test_it_combines_with_constraints_integers_and_choices():
    @jaxes.noisy
    def objective(x, key):
        return x[0] ** 2 + (x[1] - 2) ** 2 + x[2] + 0.3 * jax.random.normal(key)

    space = [jaxes.Real(-5, 5), jaxes.Integer(-5, 5), jaxes.Choice([3.0, 1.0, 2.0])]
    runs = jaxes.sweep(objective, space, noise=True, constraints=lambda x: 1 - x[0], seeds=16, max_evals=4000)
    assert (runs.x[0] >= 1).all()
    assert np.median(runs.x[0] ** 2 + (runs.x[1] - 2) ** 2 + runs.x[2]) < 2.3


def test_a_strategy_that_trusts_single_values_and_a_tiny_budget_are_refused():
    for name in ("plus-es", "ipop-cmaes", "lq-cmaes"):
        with pytest.raises(ValueError, match=f"{name} cannot take noise=True"):
            jaxes.Optimizer(X0, noise=True, strategy=name)
    with pytest.raises(ValueError, match="raise max_evals to 12"):
        jaxes.Optimizer(X0, noise=True, max_evals=5, strategy="lra-cmaes")


def test_a_run_that_is_cut_short_gives_its_centre_and_claims_no_error():
    result = jaxes.minimize(lambda x: x @ x, X0, noise=True, max_time=1e-9)
    assert (result.nfev, np.isfinite(result.fun), np.isnan(result.fun_error)) == (6, True, True)
    np.testing.assert_array_equal(result.x, result.mean)
