import io
import itertools
import math
from concurrent import futures

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxes
from jaxes.phases import quadratic_program

pytestmark = pytest.mark.xdist_group("constraints")
X0 = [3.0, -2.0]


def sphere(x):
    return x @ x


def beyond_one(x):
    return 1 - x


@pytest.mark.parametrize(
    ("constraints", "best"),
    [
        (beyond_one, [1, 1]),
        ([lambda x: 1 - x[0], NonlinearConstraint(lambda x: x[1] ** 3, 8, np.inf)], [1, 2]),
        (LinearConstraint([[1, 2]], 5, 5), [1, 2]),
    ],
)
def test_the_result_is_the_best_feasible_point_evaluated(constraints, best):
    result = jaxes.minimize(sphere, X0, constraints=constraints, record=True)
    np.testing.assert_allclose(result.x, best, atol=1e-4)
    trials = result.trials
    assert (result.success, result.violation, result.fun) == (
        True,
        0,
        trials.fun[trials.violation == 0].min(),
    )
    assert (trials.x[0].tolist(), result.failures) == (X0, 0)
    assert result.nfev < 400
    starts = np.random.default_rng(0).normal(0, 3, (9, 2))
    assert np.median([jaxes.minimize(sphere, x0, constraints=constraints).nfev for x0 in starts]) < 400


@pytest.mark.parametrize("room", [0, 1e-7])
def test_a_descent_follows_a_curved_equality_or_a_narrow_band(room):
    circle = NonlinearConstraint(sphere, 1 - room, 1 + room)
    for x0 in np.random.default_rng(0).normal(0, 2, (7, 2)):
        result = jaxes.minimize(lambda x: x[0] + 2 * x[1], x0, constraints=circle)
        np.testing.assert_allclose(result.x, np.array([-1, -2]) / np.sqrt(5), atol=1e-4)
        assert result.nfev < 600  # The augmented Lagrangian takes about 2,000.


@pytest.mark.parametrize("volume", [330, 3.3e-4, 5e-7, 5e-13])
def test_an_equality_holds_in_any_units(volume):
    def area(can):
        return 2 * np.pi * can[0] * can.sum()

    holds = NonlinearConstraint(lambda can: np.pi * can[0] ** 2 * can[1], volume, volume)
    result = jaxes.minimize(area, np.full(2, volume ** (1 / 3)), lower=0, constraints=holds)
    radius = (volume / 2 / np.pi) ** (1 / 3)
    assert result.success
    np.testing.assert_allclose(result.x, [radius, 2 * radius], rtol=1e-3)


def test_a_limit_that_is_zero_but_for_rounding_can_be_met():
    zero = 0.1 + 0.2 - 0.3
    result = jaxes.minimize(lambda x: sphere(x - 1), X0, constraints=LinearConstraint([[1, 2]], zero, zero))
    assert (result.success, result.violation) == (True, 0)
    np.testing.assert_allclose(result.x, [0.4, -0.2], atol=1e-4)


def test_only_a_feasible_point_reaches_a_target_and_nan_is_infeasible():
    result = jaxes.minimize(
        sphere, [0.0, 0.0], constraints=lambda x: np.where(x >= 1, -1.0, np.nan), sigma0=2, target=3
    )
    assert (result.stop, result.x.min() >= 1) == ("target", True)


def test_without_a_feasible_point_the_least_violating_is_given_and_the_message_says_so():
    result = jaxes.minimize(sphere, X0, constraints=lambda x: 1 + (x - 2) ** 2, max_evals=1000, target=100)
    assert (result.success, result.violation) == (False, pytest.approx(1, abs=1e-3))
    assert result.fun == sphere(result.x)
    assert "No feasible point" in result.message
    result.save(file := io.BytesIO())
    assert jaxes.load(io.BytesIO(file.getvalue())).to_dataframe()["violation"][0] == result.violation


@pytest.mark.parametrize("options", [{}, {"workers": 1}, {"jit": True}, {"vectorized": True}])
@pytest.mark.slow
def test_a_simulator_gives_both_from_one_run_and_a_checkpoint_goes_on(options, tmp_path):
    def simulator(x):
        return (x**2).sum(axis=-1), 1 - x

    for budget in (10, 200):
        result = jaxes.minimize(
            simulator, X0, constraints=2, max_evals=budget, checkpoint=tmp_path / "saved", **options
        )
    assert (result.violation, result.fun) == (0, pytest.approx(2))


def test_an_optimizer_is_told_both_or_computes_the_constraints_itself():
    for constraints, outcome in ((2, lambda x: (sphere(x), 1 - x)), (beyond_one, sphere)):
        optimizer = jaxes.Optimizer(X0, constraints=constraints)
        optimizer.tell(trial := optimizer.ask(), outcome(trial.x))
        optimizer.save(file := io.BytesIO())
        optimizer = jaxes.Optimizer.load(io.BytesIO(file.getvalue()), constraints=beyond_one)
        while not optimizer.done:
            optimizer.tell(trial := optimizer.ask(), outcome(trial.x))
        assert optimizer.result.fun == pytest.approx(2)


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "plus-es"}, {"dtype": "float32"}, {"devices": 2, "split": True}]
)
def test_a_sweep_gives_its_data_set_and_args_to_a_constraint(options):
    def within(x, size, unit):
        return unit * (x @ x - size**2)

    sizes = np.array([1.0, 3.0])
    runs = jaxes.sweep(
        lambda x, size, unit: x.sum(),
        X0,
        data=sizes,
        args=(1e6,),
        constraints=within,
        seeds=2,
        max_evals=3000,
        **options,
    )
    assert not runs.violation.any()
    np.testing.assert_allclose(
        runs.best().fun, -(2**0.5) * sizes, rtol=1e-2 if "strategy" in options else 1e-4
    )


def test_constraints_combine_with_integers_and_choices():
    space = [jaxes.Real(-5, 5), jaxes.Integer(-5, 5), jaxes.Choice([3.0, 1.0, 2.0])]
    runs = jaxes.sweep(
        lambda x: x[0] ** 2 + x[1] ** 2 + x[2],
        space,
        constraints=lambda x: 1.8 - x[0] - x[1],
        seeds=8,
        max_evals=3000,
    )
    assert runs.best().fun == pytest.approx(2.64, abs=1e-4)


def test_a_warm_start_leaves_out_what_is_not_feasible():
    known = [[0.0, 0.0], [2.0, 2.0]], [0, 8]
    assert jaxes.Optimizer(warm_start=known, constraints=beyond_one).result.fun == 8
    with pytest.raises(ValueError, match="which of its points are feasible"):
        jaxes.Optimizer(warm_start=known, constraints=2)


def test_scipys_constraints_keep_scipys_signs():
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1,)},
        {"type": "eq", "fun": lambda x: x[1] + 2},
    ]
    result = scipy.optimize.minimize(sphere, X0, method=jaxes.scipy_method, constraints=constraints)
    np.testing.assert_allclose(result.x, [1, -2], atol=1e-5)
    assert (result.success, result.maxcv) == (True, 0)


def test_the_quadratic_program_agrees_with_its_closed_form(x64):
    normals = jnp.array([[1.0, 1.0], [2.0, 2.0], [-1.0, 0.0]])  # The second repeats the first.
    step, _ = quadratic_program.solve(
        jnp.diag(jnp.array([1.0, 3.0])), -jnp.array([4.0, 6.0]), normals, jnp.array([-2.0, -4.0, -9.0]), 1e5
    )
    np.testing.assert_allclose(step, [1, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": 2}, r"must return a pair \(value, constraints\)"),
        ({"constraints": lambda x: x > 0}, "how far each is from holding"),
        ({"constraints": "x > 0"}, "constraints must be a function"),
        ({"constraints": LinearConstraint([[1, 2, 3]], 0, 1)}, "3 columns"),
        ({"constraints": beyond_one, "strategy": "lq-cmaes"}, "lq-cmaes cannot take constraints"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(sphere, X0, **arguments)


SHARES = {"lower": np.zeros(8), "upper": np.ones(8), "constraints": lambda x: x.sum() - 1}


@pytest.mark.parametrize("strategy", [None, "cmaes", "es", "snes"])
def test_they_lead_the_search_where_the_objective_is_undefined(strategy):
    def loss(x):
        return np.nan if x.sum() > 1 else np.sum((x - 0.05) ** 2)

    result = jaxes.minimize(loss, strategy=strategy, max_evals=2000, **SHARES)
    assert (result.violation, result.fun < 0.02) == (0, True)


@pytest.mark.slow
def test_also_where_it_raises_on_a_worker():
    def loss(x):
        return np.sum((x - 0.05) ** 2) + 0 * math.log(1 - x.sum())

    with futures.ThreadPoolExecutor(2) as executor:
        result = jaxes.minimize(loss, executor=executor, max_evals=2000, **SHARES)
    assert (result.violation, result.fun < 1e-6, result.failures > 20) == (0, True, True)


def test_without_any_value_the_violation_is_still_the_true_one():
    result = jaxes.minimize(lambda x: np.nan, max_evals=10, **SHARES)
    assert (result.stop, result.violation) == ("all_failed", pytest.approx(result.x.sum() - 1))


@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_that_is_feasible_only_on_a_bound_is_not_lost_to_rounding(seed):
    result = jaxes.minimize(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [1.0, 3.0, 1.0],
        lower=[0, 0, 0],
        constraints=lambda x: [x[0] * x[2], x[0] + x[1] - 2.5],
        max_evals=600,
        seed=seed,
    )
    assert (result.violation, result.fun) == (0, pytest.approx(0.125))


def pinched(x):
    """Two constraints hold x[0] at zero."""
    limits = [x[0] * (1 + x[1] ** 2), -x[0] * (2 + x[2]), x[1:] @ x[1:] - 1]
    return (x[0] - 1) ** 2 + np.sum((x[1:] - 2) ** 2), limits


def switched_off(x):
    """A constraint and a bound hold x[2] at zero."""
    return (x[2] + 1) ** 2 - x[0] - 2 * x[1], [x[2] * x[0], x[:2] @ x[:2] - 1, x[0] - 5]


@pytest.mark.parametrize(
    ("function", "dim", "lower", "least"),
    [(pinched, 4, None, 1 + (12**0.5 - 1) ** 2), (switched_off, 3, 0, 1 - 5**0.5)],
)
def test_a_constraint_without_room_does_not_keep_a_descent_outside_the_others(function, dim, lower, least):
    result = jaxes.minimize(function, np.ones(dim), lower=lower, constraints=3, max_evals=1000)
    assert (result.violation, result.fun, result.success) == (0, pytest.approx(least, rel=1e-8), True)


@pytest.mark.parametrize("seed", range(2))
def test_restarts_reach_beyond_the_valley_of_the_first_guess(seed):
    def two_valleys(x):
        return ((x[0] - 1) ** 2 - 1) ** 2 - 0.3 * x[0] + x[1] ** 2, [0.5 - x[1]]

    result = jaxes.minimize(two_valleys, [0.0, 1.0], constraints=1, max_evals=2000, seed=seed)
    assert result.x == pytest.approx([1 + np.roots([4, 0, -4, -0.3]).max(), 0.5], abs=1e-5)


def test_a_descent_that_returns_to_a_known_optimum_does_not_linger_there():
    points = []

    def loss(x):
        points.append(x.copy())
        return (x - 2) ** 2 @ [1, 3, 9], [x @ x - 1]

    result = jaxes.minimize(loss, np.ones(3), constraints=1, max_evals=400)
    near = np.abs(np.array(points) - result.x).max(axis=1) < 1e-4
    stays = [len(list(stay)) for is_near, stay in itertools.groupby(near) if is_near]
    # A round has 7 points. Going on to the last digits takes 6 rounds or more.
    assert len(stays) >= 4
    assert max(stays) <= 3 * 7


@pytest.mark.parametrize("lower", [None, 0])
def test_restarts_keep_a_positive_variable_away_from_zero(lower):
    def loss(x):
        return sum((math.log(each) - 0.3) ** 2 for each in x), [x.sum() - 2.4]

    result = jaxes.minimize(loss, [1.0, 1.0], lower=lower, constraints=1, max_evals=500)
    assert result.x == pytest.approx([1.2, 1.2], abs=1e-5)


def test_a_value_near_zero_counts_as_converged():
    result = jaxes.minimize(
        lambda x: np.sum((x - 0.3) ** 2), [2.0, -1.0], constraints=lambda x: x.sum() - 5, max_evals=300
    )
    assert (result.fun < 1e-15, result.success) == (True, True)


def test_an_equality_that_is_written_as_a_limit_gets_a_hint():
    result = jaxes.minimize(
        lambda x: x @ x, [2.0, -1.0], constraints=lambda x: abs(x @ x - 2) + 1e-30, max_evals=900
    )
    assert "NonlinearConstraint(h, 0, 0)" in result.message


@pytest.mark.parametrize("jit", [False, True])
def test_a_constraint_that_changes_its_point_changes_no_other(jit):
    def constraint(x):
        x["a"] -= 1
        return -x["a"]

    result = jaxes.minimize(
        lambda x: x["a"] @ x["a"], {"a": [3.0, 3.0]}, constraints=constraint, max_evals=6, jit=jit
    )
    assert result.fun == pytest.approx(result.x["a"] @ result.x["a"])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda x: [x[0] >= 1, x[1] - 3], "how far each is from holding"),
        (lambda x: [[jnp.asarray(x[0]) - 3], [jnp.asarray(x[1]) > 0]], "how far each is from holding"),
        (lambda x: [each for each in x if each > 0], "there should be 0 constraints"),
        (NonlinearConstraint(np.sum, np.nan, 1), "NaN or None in lb or ub"),
    ],
)
def test_what_would_be_misread_is_refused(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(lambda x: np.sum((x - 1) ** 2), [0.0, 0.0], constraints=constraints, max_evals=30)


def test_a_masked_constraint_is_infeasible_and_keep_feasible_is_not_dropped_in_silence():
    result = jaxes.minimize(
        lambda x: x @ x, [1.0, 1.0], constraints=lambda x: np.ma.masked_less(-x, 0), max_evals=1
    )
    assert result.violation == np.inf
    with pytest.warns(UserWarning, match="ignores keep_feasible"):
        jaxes.Optimizer([0.0], constraints=LinearConstraint([[1]], ub=1, keep_feasible=True))
