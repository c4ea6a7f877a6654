"""`solve`: a whole run under jit, vmap and scan."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxes
from jaxes.core.strategy import algorithm_of
from jaxes.numerics.traces.jaxprs import nested

KEY, KEYS = jax.random.key(0), jax.vmap(jax.random.key)(jnp.arange(4))
X0 = np.array([1.0, -0.5, 2.0])


def bowl(x, center=0.25):
    return jnp.sum(jnp.arange(1, 4) * (x - center) ** 2)


def over_keys(objective, x0, **options):
    return jax.jit(jax.vmap(lambda key: jaxes.solve(objective, x0, key=key, **options)))(KEYS)


@pytest.mark.parametrize(
    "options",
    [
        {"max_evals": 33},
        {"max_evals": 3000, "lower": -1, "upper": [1, -0.5, 3]},
        {"target": 1e-3, "strategy": "median"},
        {"max_evals": 60, "maximize": True, "constraints": lambda x: x[0] - 2, "strategy": "ipop-cmaes"},
        {"max_evals": 200, "noise": True},
        {"max_evals": 40, "strategy": "auto"},
        {"max_evals": 20, "warm_start": ([X0, X0 * 0 + 0.3], [30.0, 0.015])},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.slow
def test_it_makes_the_steps_of_a_sweep_from_the_same_key(options, x64):
    solved, swept = over_keys(bowl, X0, **options), jaxes.sweep(bowl, X0, seeds=4, **options)
    for field in ("nfev", "success", "failures", "evals_to_target"):
        np.testing.assert_array_equal(getattr(solved, field), getattr(swept, field))
    for field in ("x", "fun", "mean", "violation", "fun_error"):
        np.testing.assert_allclose(getattr(solved, field), getattr(swept, field), rtol=1e-5, atol=1e-7)
    assert all(map(str.startswith, swept.message, solved.message))


@pytest.mark.parametrize("name", jaxes.strategies.names())
@pytest.mark.slow
def test_every_strategy_traces_with_all_its_numbers_traced_and_never_calls_the_host(name):
    def run(key, x0, sigma0, lower, center, strategy):
        options = {"sigma0": sigma0, "lower": lower, "upper": 9, "target": center, "args": (center,)}
        return jaxes.solve(bowl, x0, key=key, strategy=strategy, **options)

    strategy = jaxes.strategies.get(name)
    traced = jax.jit(jax.vmap(run, (0, 0, None, None, 0, None))).trace(
        KEYS, jnp.ones((4, 3)), 0.5, -3.0, jnp.zeros(4), strategy
    )
    names = {equation.primitive.name for inner in nested(traced.jaxpr) for equation in inner.eqns}
    assert "while" in names
    assert not [name for name in names if "callback" in name]
    assert (traced.out_info.x.shape, traced.out_info.x.dtype) == ((4, 3), np.float32)


@pytest.mark.full
@pytest.mark.parametrize("name", jaxes.strategies.names())
def test_every_strategy_makes_the_first_steps_of_its_sweep(name, x64):
    options = {
        "strategy": name,
        "lower": -3,
        "max_evals": 3 * algorithm_of(jaxes.strategies.get(name)).batch_size(3),
    }
    solved, swept = over_keys(bowl, X0, **options), jaxes.sweep(bowl, X0, seeds=4, **options)
    np.testing.assert_array_equal(solved.nfev, swept.nfev)
    np.testing.assert_allclose(solved.x, swept.x, rtol=1e-5, atol=1e-6)


def test_a_scan_follows_a_moving_optimum_within_moving_bounds():
    def replanned(x, time):
        def distance(x):
            return bowl(x, time)

        solution = jaxes.solve(distance, x, key=KEY, sigma0=0.5, lower=-1, upper=time / 2 + 1)
        return solution.x, solution

    solutions = jax.jit(lambda x: lax.scan(replanned, x, jnp.arange(4))[1])(jnp.zeros(3))
    np.testing.assert_allclose(solutions.x, np.outer([0, 1, 2, 2.5], [1, 1, 1]), atol=2e-3)
    assert solutions.success.all()


def test_pytrees_integers_choices_constraints_and_aux_with_traced_starts():
    def cost(p, goal):
        value = (p["n"] - goal) ** 2 + (p["gain"] - 4) ** 2 + jnp.log(p["rate"] / 0.01) ** 2 + bowl(p["w"], 0)
        return value, {"product": p["n"] * p["gain"]}

    def run(key, n, gain, w, goal):
        x0 = {
            "n": jaxes.Integer(0, 20, start=n),
            "gain": jaxes.Choice([1, 2, 4, 8], start=gain),
            "rate": jaxes.Real(1e-4, goal, log=True),
            "w": w,
        }
        options = {"constraints": lambda p, goal: 1 - p["w"][0], "has_aux": True, "max_evals": 3000}
        return jaxes.solve(cost, x0, key=key, args=(goal,), strategy="ipop-cmaes", **options)

    goals = jnp.array([3.0, 7.0, 30.0, 5.0])
    found = jax.jit(jax.vmap(run))(KEYS, jnp.arange(4), jnp.array([1, 2, 8, 3]), jnp.ones((4, 3)), goals)
    assert found.x["n"][:3].tolist() == [3, 7, 20]
    assert found.aux["product"][:3].tolist() == [12, 28, 80]
    np.testing.assert_allclose(found.x["w"][:3], [[1, 0, 0]] * 3, atol=0.05)
    np.testing.assert_allclose(found.x["rate"][:3], 0.01, rtol=0.05)
    assert "invalid" in found.message[3]  # 3 is no option.


def test_what_cannot_raise_shows_in_success_and_spoils_no_other_run():
    def run(x0, sigma0, lower, upper):
        return jaxes.solve(bowl, x0 * jnp.ones(3), key=KEY, sigma0=sigma0, lower=lower, upper=upper)

    cases = {
        "sound": (0, 1, -1, 1),
        "unbounded": (0, 1, -np.inf, np.inf),
        "crossed": (0, 1, 1, -1),
        "outside": (2, 1, -1, 1),
        "no start": (np.nan, 1, -1, 1),
        "no step": (0, 0, -1, 1),
        "backwards": (0, -1, -1, 1),
        "no bound": (0, 1, np.nan, 1),
    }
    found = jax.jit(jax.vmap(run))(*np.array(list(cases.values())).T)
    assert found.success.tolist() == [True] * 2 + [False] * 6
    np.testing.assert_allclose(found.x[:2], 0.25, atol=1e-4)
    assert np.isnan(found.x[2:]).all()
    assert np.isnan(found.fun[2:]).all()
    assert not found.nfev[2:].any()
    with pytest.raises(ValueError, match="is above upper"):
        jax.jit(lambda x0: run(x0, 1, 1, -1))(0.0)


def test_equal_traced_bounds_fix_a_variable():
    found = jax.jit(lambda low: jaxes.solve(bowl, key=KEY, lower=low, upper=[1, 1, 1]))(
        jnp.array([-1, 1, 0.5])
    )
    np.testing.assert_allclose(found.x, [0.25, 1, 0.5], atol=2e-3)
    assert found.success


def test_outside_jit_it_sees_changes_and_compiles_once(compilations):
    def run():
        return jaxes.solve(lambda x: bowl(x, center), X0, key=jax.random.PRNGKey(1), strategy="one-plus-one")

    center = np.zeros(3)
    run()
    center += 3
    with compilations() as compiled:
        found = run()
    np.testing.assert_allclose(found.x, 3, atol=1e-4)
    assert "jit(_flat_solution)" not in compiled or jax.__version_info__ >= (
        0,
        11,
    )  # There arrays are literals.


def test_a_vectorized_objective_and_a_problem():
    rows = jaxes.solve(jax.vmap(bowl), X0, key=KEY, vectorized=True, max_evals=70)
    np.testing.assert_allclose(rows.x, jaxes.solve(bowl, X0, key=KEY, max_evals=70).x, rtol=1e-4)
    assert jaxes.solve(jaxes.problems.get("sphere", 2), key=KEY, target=1e-6).success


def priced(x, price):
    """Within [0, 1], the least value is -price² / 4 up to a price of 2, and then 1 - price."""
    return jnp.sum(x**2 - price * x)


def solved_at(price, x0=(0.5,), **options):
    options = {"lower": 0, "upper": 1, "sigma0": 0.3, "strategy": "one-plus-one"} | options
    return jaxes.solve(priced, x0, key=KEY, args=(price,), **options)


def test_the_gradient_of_fun_is_that_of_the_optimum():
    slopes = jax.jit(jax.vmap(jax.grad(lambda price: solved_at(price).fun)))(jnp.array([1.0, 1.5, 3.0]))
    np.testing.assert_allclose(slopes, [-0.5, -0.75, -1], atol=1e-3)

    def summed(price):
        return lax.scan(
            lambda total, factor: (total + solved_at(factor * price).fun, None), 0.0, jnp.arange(3.0)
        )[0]

    assert jax.grad(summed)(0.5) == pytest.approx(-1.25, abs=1e-3)

    def by_closure(price):
        found = jaxes.solve(
            lambda x: -priced(x, price), [0.0], key=KEY, maximize=True, strategy="one-plus-one"
        )
        return 2 * found.fun + lax.stop_gradient(found.x[0])

    assert jax.grad(jax.jit(by_closure))(1.0) == pytest.approx(1, abs=1e-3)


def test_a_changed_rule_of_differentiation_is_seen():
    def slope(factor):
        scaled = jax.custom_jvp(lambda price: price)
        scaled.defjvps(lambda change, *_: factor * change)

        def least(price):
            return jaxes.solve(lambda x: x @ x + scaled(price), [1.0], key=KEY, strategy="one-plus-one").fun

        return jax.grad(least)(1.0)

    assert [slope(1.0), slope(2.0)] == [1, 2]


def test_code_with_callbacks_outlasts_the_driver_in_which_it_was_compiled():
    def distance(x):
        return jnp.sum(jax.pure_callback(lambda x: x - 3, x, x) ** 2)

    inner = jax.jit(
        lambda: jaxes.solve(distance, [0.0], key=KEY, strategy="one-plus-one", max_evals=150).x[0]
    )
    jaxes.minimize(lambda x: float(inner()), [0.0], max_evals=1)
    assert inner() == pytest.approx(3, abs=0.01)


def test_a_solution_that_is_held_fixed_lets_any_gradient_pass():
    def loss(price):
        return price * lax.stop_gradient(solved_at(price, jnp.full(20, price / 2), sigma0=None).x).mean()

    assert jax.grad(loss)(1.0) == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda price: solved_at(price).x[0], "no derivative of x"),
        (lambda price: solved_at(price, strategy="cmaes").mean[0], "no derivative of mean"),
        (lambda x0: solved_at(1.0, x0[None]).fun, "no derivative by the start"),
        (lambda upper: solved_at(3.0, upper=upper).fun, "no derivative by the start, step size, bounds"),
        (lambda price: solved_at(price, constraints=lambda x, price: x - price / 4).fun, "with constraints"),
        (jax.grad(lambda price: solved_at(price).fun), "no derivative|forward-mode"),
        (jax.jacfwd(lambda price: solved_at(price).fun), "forward-mode"),
    ],
)
def test_any_other_derivative_is_an_error(function, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(jax.grad(function))(1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "key must be a JAX random key"),
        ({"key": KEYS}, "use jax.vmap"),
        ({"seed": 0}, "did you mean 'key'"),
        ({"callback": print}, "needs the host"),
        ({"constraints": lambda x: float(x[0])}, "constraints cannot be traced"),
        ({"dtype": "float64"}, "needs 64-bit JAX"),
        ({"warm_start": ([X0], [1.0]), "has_aux": True}, "both warm_start and has_aux"),
        ({"objective": lambda x: float(x[0])}, r"cannot be traced.*jaxes\.minimize"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.solve(**{"objective": bowl, "x0": X0, "key": KEY} | options)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("max_evals", 9, "known before compiling"), ("warm_start", ([X0], [1.0]), "cannot go with traced")],
)
def test_what_cannot_be_traced_is_named(name, value, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(functools.partial(jaxes.solve, bowl, key=KEY))(X0, **{name: value})
