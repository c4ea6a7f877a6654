"""Plain objectives with a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import jaxes

X0 = np.linspace(-0.5, 0.5, 30)


def traced(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solved():
    with jax.enable_x64():
        return jax.jit(lambda key: jaxes.solve(traced, X0, key=key, jac="auto"))(jax.random.key(0))


WAYS = {
    "function": lambda: jaxes.minimize(rosen, X0, jac=rosen_der),
    "maximize": lambda: jaxes.minimize(lambda x: (-rosen(x), -rosen_der(x)), X0, jac=True, maximize=True),
    "auto": lambda: jaxes.minimize(traced, X0, jac="auto"),
    "sweep": lambda: jaxes.sweep(traced, X0, jac=jax.grad(traced), seeds=2)[0],
    "solve": solved,
    "scipy": lambda: scipy.optimize.minimize(
        lambda x, k: k * rosen(x), X0, (3,), jaxes.scipy_method, lambda x, k: k * rosen_der(x)
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_it_takes_about_the_evaluations_of_l_bfgs_b(way):
    result, peer = WAYS[way](), scipy.optimize.minimize(rosen, X0, jac=rosen_der, method="L-BFGS-B")
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.success
    assert result.njev == result.nfev < 1.5 * peer.nfev


def test_a_gradient_has_the_structure_of_x_with_its_bounds_and_scales():
    x0 = {"w": np.ones((2, 2)), "rate": jaxes.Real(1e-6, 1, log=True), "fixed": 3.0}
    lower, upper = {"w": 0.5, "rate": 0, "fixed": 3}, {"w": 9, "rate": 9, "fixed": 3}
    aim = np.array([[0.0, 1], [2, 3]])

    def both(x):
        gap = np.log(x["rate"] / 1e-3)
        gradient = {"w": 2 * (x["w"] - aim), "rate": 2 * gap / x["rate"], "fixed": 1.0}
        return np.sum((x["w"] - aim) ** 2) + gap**2 + x["fixed"], gradient

    result = jaxes.minimize(both, x0, lower=lower, upper=upper, jac=True)
    np.testing.assert_allclose([*result.x["w"].ravel(), result.x["rate"]], [0.5, 1, 2, 3, 1e-3], rtol=1e-5)
    assert result.nfev < 40
    with pytest.raises(ValueError, match="order of x0's keys is in doubt"):
        jaxes.minimize(lambda x: both(x)[0], x0, jac=lambda x: np.ones(6))


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: -rosen_der(x),
        lambda x: 2 * rosen_der(x),
        lambda x: rosen_der(x) * [1, 1, 0, 1],
        lambda x: rosen_der(x) + 1,
        lambda x: rosen_der(x)[::-1],
        np.zeros_like,
    ],
)
def test_a_wrong_gradient_is_warned_of_and_the_search_still_gets_there(wrong):
    with pytest.warns(RuntimeWarning, match="jac does not fit"):
        result = jaxes.minimize(lambda x: 5 + rosen(x), [0.3, 0.5, -0.2, 0.7], jac=wrong)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.success


def test_a_wrong_jacobian_gives_no_wrong_errors():
    time = np.linspace(0, 3, 30)
    y = 2 * np.exp(-time) + np.random.default_rng(0).normal(0, 0.02, 30)

    def misfit(x):
        return x[0] * np.exp(-x[1] * time) - y

    def forgetful(x):
        return np.column_stack([np.exp(-x[1] * time), -time * np.exp(-x[1] * time)])

    with pytest.warns(RuntimeWarning, match="jac does not fit"):
        fit = jaxes.minimize(misfit, [1.0, 2.0], residuals=True, jac=forgetful)
    right = jaxes.minimize(misfit, [1.0, 2.0], residuals=True)
    np.testing.assert_allclose([fit.x, fit.x_error], [right.x, right.x_error], rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "gradient"),
    [
        (lambda x: abs(x - 1).sum(), lambda x: np.sign(x - 1)),
        (lambda x: float(f"{7 + rosen(x):.6g}"), rosen_der),
        (lambda x: 1e9 + rosen(x), rosen_der),
        (lambda x: rosen(x) if x[0] < 1.01 else np.nan, rosen_der),
        (lambda x: np.sum((x - 1) ** 4), lambda x: 4 * (x - 1) ** 3),
    ],
)
def test_kinks_digits_and_failures_raise_no_false_alarm(function, gradient):
    np.testing.assert_allclose(jaxes.minimize(function, [0.3, 0.5, -0.2], jac=gradient).x, 1, atol=0.02)


def test_a_budget_is_spent_on_other_optima():
    def both(x):
        return np.sum(x**2 - 10 * np.cos(2 * np.pi * x)) + 30, 2 * x + 20 * np.pi * np.sin(2 * np.pi * x)

    result = jaxes.minimize(both, [3.1, -2.2, 4.0], lower=-5, upper=6, jac=True, max_evals=4000)
    assert result.nfev == 4000
    assert result.fun < 1e-9
