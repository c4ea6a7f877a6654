"""What `minimize` and `Optimizer` make of x0, with no strategy named."""

import jax
import numpy as np
import pytest

import jaxes
from jaxes.core.reasons import Stop, message

pytestmark = pytest.mark.xdist_group("minimize")
BUDGETS = pytest.mark.parametrize("budget", [None, 3000])


def rugged(x):
    return 20 + np.sum(x * x - 10 * np.cos(2 * np.pi * x))


def by_optimizer(objective, x0, **options):
    optimizer = jaxes.Optimizer(x0, **options)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, objective(trial.x))
    return optimizer.result


@pytest.mark.parametrize("driver", [jaxes.minimize, by_optimizer])
@pytest.mark.parametrize("budget", [1, 50, None])
def test_x0_is_evaluated_first_and_counts_and_the_result_is_no_worse(driver, budget):
    x0, seen = np.array([0.01, 0.1 + 0.2 - 0.29]), []
    result = driver(lambda x: seen.append(x) or rugged(x), x0, lower=-5, upper=5, max_evals=budget)
    assert seen[0].tolist() == x0.tolist()
    assert result.nfev == len(seen)
    assert result.fun <= rugged(x0)


def test_a_compiled_run_starts_from_x0_too():
    result = jaxes.minimize(jaxes.problems.get("rosenbrock", 2), [1.0, 1.0], max_evals=100)
    assert (result.fun, result.x.tolist()) == (0, [1, 1])


def test_a_named_strategy_does_not_spend_an_evaluation_on_x0():
    seen = []
    jaxes.minimize(lambda x: seen.append(x.tolist()) or 0.0, [1.0, 2.0], strategy="cmaes", max_evals=12)
    assert [1.0, 2.0] not in seen


@BUDGETS
@pytest.mark.parametrize("width", [0.02, 1e-6])
def test_a_narrow_feasible_region_is_searched(width, budget):
    def narrow(x):
        return np.sum((x - 1 - width / 2) ** 2) / width**2 if np.abs(x - 1).max() < width else np.nan

    result = jaxes.minimize(narrow, [1.0, 1.0], lower=-10, upper=10, max_evals=budget)
    assert result.fun < 1e-8


@BUDGETS
@pytest.mark.parametrize(
    ("x0", "best"), [([2e5, 3e-9], [5e5, 1e-9]), ([1e-13, 5.0], [2.0, 7.0]), ([0.0, 1e-9], [3.0, 2e-9])]
)
def test_odd_units_and_misleading_sizes_end_at_the_optimum(x0, best, budget):
    result = jaxes.minimize(lambda x: 1 + np.sum((x / best - 1) ** 2), x0, max_evals=budget)
    np.testing.assert_allclose(result.x, best, rtol=1e-5)
    assert result.success


def test_huge_bounds_do_not_set_the_tolerances():
    for x0 in ([1.0, 1.0], None):
        result = jaxes.minimize(lambda x: np.sum((x - 3) ** 2), x0, lower=[-1e20] * 2, upper=1e20)
        np.testing.assert_allclose(result.x, 3, rtol=1e-8)


def test_a_run_that_settles_away_from_its_best_point_claims_no_convergence():
    warm_start = [[0.01, 0.01]], [rugged(np.array([0.01, 0.01]))]
    result = jaxes.minimize(rugged, [4.0, 4.0], sigma0=0.05, strategy="cmaes", warm_start=warm_start)
    assert (result.stop, result.success, result.x.tolist()) == ("unsettled", False, [0.01, 0.01])


@pytest.mark.parametrize("stop", [reason.name.lower() for reason in Stop if reason != Stop.TARGET])
@pytest.mark.parametrize("success", [False, True])
def test_the_message_agrees_with_success(stop, success):
    assert message(stop, success).startswith("Converged") == success


def test_the_mean_after_restarts_is_that_of_the_best_run():
    result = jaxes.minimize(rugged, [3.0, 3.0], lower=-5, upper=5, max_evals=3000)
    assert result.history["restarts"][-1] >= 1
    np.testing.assert_allclose(result.mean, result.x, atol=1e-3)


def test_under_noise_the_mean_is_near_the_optimum():
    noisy = jaxes.noisy(lambda x, key: x @ x + 0.1 * float(jax.random.normal(key)))
    assert np.abs(jaxes.minimize(noisy, [1.0, 1.0], max_evals=200).mean).max() < 0.5


def test_a_run_that_drifts_to_infinity_leaves_budget_for_a_restart():
    result = jaxes.minimize(lambda x: 1 / np.log(2 + x @ x), [1.0, 1.0], max_evals=1500)
    assert result.history["restarts"][-1] >= 1
