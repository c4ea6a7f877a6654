import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import task_and_job
from jax import lax

import jaxes
from jaxes.numerics import backend
from jaxes.numerics.backend import materialized, vectorized_elementwise
from jaxes.numerics.lazy import when
from jaxes.objectives.objective import Objective
from jaxes.objectives.tracing import trace
from jaxes.programs import compiling
from jaxes.run import memory
from jaxes.space.layout import Layout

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
        if not compiling.hazards(backend.equations_of(jax.make_jaxpr(function)(x))).wide_vectors
    ]
    assert len(safe) > 25
    wide, narrow = (
        jax.jit(lambda x: [function(x) for function in safe], compiler_options=compiling.options(checked))(x)
        for checked in (compiling.Hazards(), None)
    )
    np.testing.assert_allclose(wide, narrow, rtol=1e3 * np.finfo(dtype).eps, atol=10 * np.finfo(dtype).eps)


@pytest.mark.optimized
def test_an_objective_with_arctangents_gets_its_true_values():
    objective = jax.jit(lambda x: jnp.sum(jnp.arctan(x - 1) ** 2))
    for driver, options in ((jaxes.sweep, {"seeds": 2}), (jaxes.minimize, {})):
        runs = driver(objective, np.zeros(32), strategy="one-plus-one", max_evals=200, **options)
        np.testing.assert_allclose(runs.fun, np.sum(np.arctan(runs.x - 1) ** 2, axis=-1), rtol=1e-12)


@pytest.mark.parametrize(("shape", "long"), [((1000, 10), False), ((10, 1000), True)])
def test_the_largest_sum_decides_how_sums_are_compiled(shape, long):
    program = jax.make_jaxpr(lambda x: x.sum(axis=1).sum())(np.ones(shape))
    assert compiling.hazards(backend.equations_of(program)).fused_sums == long


def test_a_trace_is_read_once_and_again_when_the_objective_changes():
    def size(objective):
        return memory.footprint(job, trace(Objective(objective), job.layout, job.region.dtype, ""), algorithm)

    def objective(x):
        return jnp.sum(jnp.outer(x, jnp.arange(width)))

    (_, job, algorithm), width = task_and_job(objective, np.zeros(2), np.float32, strategy="one-plus-one"), 10
    small = size(objective)
    assert size(objective) is small
    width = 10**5
    assert size(objective).scratch == 2 * 4 * width > small.scratch


def test_cutting_kernels_changes_no_value():
    x = np.arange(24.0, dtype=np.float32).reshape(2, 3, 4)
    np.testing.assert_array_equal(jax.jit(jax.vmap(materialized, 1, 1))(x), x)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(vectorized_elementwise(jnp.square)), 2, 2)(x), x**2)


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


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
@pytest.mark.parametrize("used_before", [False, True])
def test_numpy_data_serves_a_float64_driver_and_the_users_float32_code(wrap, used_before):
    data, layout = np.full(2, 0.1), Layout.of("x0", np.zeros(2))
    objective = wrap(lambda x: jnp.sum(x + data))
    if used_before:
        objective(jnp.zeros(2))
    with jax.enable_x64():
        traced = trace(Objective(objective), layout, np.dtype(float), "")
        assert jax.jit(lambda x: traced.rows(x, jax.random.key(0)).value)(np.zeros((1, 2))).tolist() == [0.2]
    assert objective(jnp.zeros(2)) == jax.jit(objective)(jnp.zeros(2)) == np.float32(0.2)


def test_a_problem_serves_both_precisions():
    problem = jaxes.problems.get("sphere", 2, shift=True)
    single = jax.jit(lambda x: problem(x))
    assert single(jnp.zeros(2)).dtype == np.float32
    assert problem(np.zeros(2)) == pytest.approx(problem.x_opt @ problem.x_opt, rel=1e-15)
    assert jaxes.sweep(problem, seeds=2, target=1e-20).success.all()
