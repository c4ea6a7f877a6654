import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxes
from jaxes.core.kernels import flat, once
from jaxes.core.lazy import when
from jaxes.runners import compiling, memory

REAL = "acos acosh asin asinh atan atanh cbrt digamma erf erf_inv erfc exp2 lgamma"
BOTH = "abs cos cosh exp expm1 log log1p logistic rsqrt sin sinh sqrt tan tanh"
FUNCTIONS = {
    **{name: getattr(lax, name) for name in f"{REAL} {BOTH}".split()},
    **{f"complex {name}": lambda x, name=name: getattr(lax, name)(x + 0.5j).real for name in BOTH.split()},
    "atan2": lambda x: jnp.arctan2(x, 1.0) + jnp.arctan2(x, 1 - x),
    "pow": lambda x: jnp.abs(x) ** x + x % 0.3 + jnp.round(x),
}


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.full)])
def test_wide_vectors_are_used_only_where_they_are_right(dtype, x64):
    x = np.linspace(-1.9, 1.9, 256, dtype=dtype)
    safe = [
        function
        for function in FUNCTIONS.values()
        if not compiling.hazards(memory._equations(jax.make_jaxpr(function)(x).jaxpr)).wide_vectors
    ]
    assert len(safe) > 25
    wide, narrow = (
        jax.jit(lambda x: [function(x) for function in safe], compiler_options=compiling.options(flag))(x)
        for flag in (True, False)
    )
    np.testing.assert_allclose(wide, narrow, rtol=1e3 * np.finfo(dtype).eps, atol=10 * np.finfo(dtype).eps)


@pytest.mark.optimized
def test_an_objective_with_arctangents_gets_its_true_values():
    objective = jax.jit(lambda x: jnp.sum(jnp.arctan(x - 1) ** 2))
    for driver, options in ((jaxes.sweep, {"seeds": 2}), (jaxes.minimize, {})):
        runs = driver(objective, np.zeros(32), strategy="one-plus-one", max_evals=200, **options)
        np.testing.assert_allclose(runs.fun, np.sum(np.arctan(runs.x - 1) ** 2, axis=-1), rtol=1e-12)


def test_cutting_kernels_changes_no_value():
    x = np.arange(24.0, dtype=np.float32).reshape(2, 3, 4)
    np.testing.assert_array_equal(jax.jit(jax.vmap(once, 1, 1))(x), x)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(flat(jnp.square)), 2, 2)(x), x**2)


def test_work_that_is_due_in_no_run_of_a_batch_is_skipped():
    calls = []

    def double(value):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * value

    run = jax.jit(jax.vmap(jax.vmap(lambda due, value: when(due, double, value))))
    for due, count in (([[0, 0], [0, 0]], 0), ([[0, 0], [1, 0]], 1)):
        np.testing.assert_array_equal(run(np.array(due, bool), np.ones((2, 2))), np.add(due, 1))
        jax.effects_barrier()
        assert len(calls) == count
