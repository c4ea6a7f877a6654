"""A changed objective is always seen, and an unchanged one compiles nothing again."""

import functools
import gc
import sys
import tracemalloc
import weakref
from types import SimpleNamespace
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxes
from jaxes.numerics.traces import callbacks, jaxprs, trace_caches
from jaxes.objectives.objective import Objective
from jaxes.objectives.tracing import trace
from jaxes.space.layout import Layout

GOAL = 1.0
held = SimpleNamespace(array=np.ones(1), table=pandas.DataFrame({"y": [1.0]}), index=np.array([1]), path=None)


def add_goal(carry, _):
    return carry + GOAL, None


@jax.custom_batching.custom_vmap
def by_rule(x):
    return x


by_rule.def_vmap(lambda size, batched, x: (x - GOAL, True))
slope = jax.grad(lambda x: jnp.sum((x - GOAL) ** 2) / 2)
compiled_helper = jax.jit(lambda x: x - held.array)
inlined = jax.jit(lambda x: x - GOAL, inline=True)
bound = jax.jit(functools.partial(jnp.subtract, held.array))


def less_goal(x):
    return x - GOAL


def by_callback(x):
    goal = GOAL
    return jax.pure_callback(lambda x: x - goal, x, x, vmap_method="expand_dims")


DISTANCES = {
    "global": lambda x: x - GOAL,
    "array": lambda x: x - held.array,
    "index": lambda x: x - jnp.arange(9.0)[held.index],
    "table": lambda x: x - held.table["y"].to_numpy(),
    "file": lambda x: x - np.loadtxt(held.path),
    "scan": lambda x: x - jax.lax.scan(add_goal, 0.0, None, length=1)[0],
    "grad": slope,
    "jit": compiled_helper,
    "inlined jit": inlined,
    "bound array": bound,
    "converted closure": lambda x: jax.closure_convert(less_goal, x)[0](x),
    "callback": by_callback,
    "batching rule": by_rule,
}


def traced(function):
    return trace(Objective(function), Layout.of("x0", [0.0]), np.dtype(np.float32), "")


@pytest.mark.parametrize("name", DISTANCES)
def test_a_change_is_seen_whatever_the_objective_reads(name, monkeypatch, tmp_path, compilations):
    def found(goal):
        monkeypatch.setitem(globals(), "GOAL", float(goal))
        held.array[0], held.table["y"], held.index[0], held.path = (
            goal,
            [float(goal)],
            goal,
            tmp_path / "goal",
        )
        np.savetxt(held.path, [goal])
        return jaxes.sweep(lambda x: jnp.sum(DISTANCES[name](x) ** 2), [0.0], seeds=2, dtype="float32").x

    np.testing.assert_allclose(found(1), 1, rtol=1e-4)
    with compilations() as compiled:
        np.testing.assert_allclose(found(1), 1, rtol=1e-4)
    assert not compiled
    np.testing.assert_allclose(found(2), 2, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"jit": True}])
def test_minimize_sees_a_change_within_a_jit_function(options, compilations):
    def found(goal):
        held.array[0] = goal
        return jaxes.minimize(objective, [0.0], strategy="one-plus-one", **options).x

    objective = jax.jit(lambda x: jnp.sum(compiled_helper(x) ** 2))
    assert found(1) == pytest.approx(1)
    with compilations() as compiled:
        assert found(1) == pytest.approx(1)
    assert not compiled
    assert found(2) == pytest.approx(2)


def added_by(way, array):
    """The array lies deeper than jaxes looks for what a function reads."""
    hidden = functools.reduce(lambda inner, _: lambda: inner(), range(9), lambda: array)

    def added(x):
        return x + hidden()

    def step(x, _):
        return added(x), None

    return {
        "scan": lambda x: jax.lax.scan(step, x, length=1)[0],
        "cond": lambda x: jax.lax.cond(x[0] > 0, added, added, x),
        "checkpoint": jax.checkpoint(added),
        "inlined jit": jax.jit(added, inline=True),
    }[way]


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("way", ["scan", "cond", "checkpoint", "inlined jit"])
@pytest.mark.slow
def test_float64_data_that_changes_in_place_is_seen_in_float32(way, shape, monkeypatch):
    array, clear = np.ones(shape), mock.Mock(wraps=jax.clear_caches)
    function = added_by(way, array)
    monkeypatch.setattr(jax, "clear_caches", clear)
    for value, changed in ((1, True), (2, True), (2, False), (2, False), (3, True)):
        array[...] = value
        clear.reset_mock()
        assert traced(function).outcome_at(jnp.zeros(1)).value == value
        assert changed or not clear.called


def test_so_is_data_that_the_users_own_jit_has_converted():
    array = np.ones(1)
    (own := jax.jit(lambda x: x + array))(jnp.zeros(1))
    array[0] = 2
    assert traced(lambda x: x + array).outcome_at(jnp.zeros(1)).value == 2
    del own


def test_a_solver_with_callbacks_and_derivative_rules_of_its_own_is_recognised():
    def decay(x):
        term = diffrax.ODETerm(lambda time, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, 1.0, args=x[0]).ys[0]

    def recording():
        return callbacks.relaying(lambda: traced(decay).function)

    first = recording()
    assert recording() == first


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: x[0] * 0.0, lambda x: x[0] * -0.0),
        (lambda x: x[0] * 1.0, lambda x: x[0] * np.nextafter(np.float32(1), np.float32(2))),
        (lambda x: (x[0] + 1) - x[0], lambda x: x[0] - (x[0] + 1)),
        (lambda x: x[0] ** 2, lambda x: x[0] ** 3),
        (
            lambda x: x[0] + jax.random.normal(jax.random.key(0)),
            lambda x: x[0] + jax.random.normal(jax.random.key(1)),
        ),
    ],
)
def test_the_least_difference_makes_another_recording(first, second):
    assert traced(first).function == traced(first).function != traced(second).function


def test_a_whole_number_is_not_taken_for_the_variable_that_has_it_as_its_place():
    whole = jax.ShapeDtypeStruct((), np.int32)
    by_variable = jaxprs.record(lambda a, b: jax.lax.mul(a, b), whole, whole)[0]
    assert by_variable != jaxprs.record(lambda a, b: jax.lax.mul(a, np.int32(1)), whole, whole)[0]


def test_only_a_trace_in_which_jax_ran_none_of_the_users_code_is_built_on(monkeypatch):
    monkeypatch.setattr(trace_caches, "_reusable", [])
    for _ in range(2):
        traced(lambda x: jnp.sum(jnp.where(x > 0, less_goal(x), 0) ** 2))
        assert len(trace_caches._reusable) == (sys.gettrace() is None)
    traced(inlined)
    assert not trace_caches._reusable


def test_jaxs_settings_are_heeded():
    usual = traced(lambda x: x @ x).function
    with jax.default_matmul_precision("highest"):
        assert traced(lambda x: x @ x).function != usual


def test_calls_that_overlap_keep_their_own_callbacks():
    def run(goal, **options):
        def objective(x):
            return jnp.sum(jax.pure_callback(lambda x: x - goal, x, x) ** 2)

        options |= {"strategy": "one-plus-one", "jit": True, "dtype": "float32", "target": 1e-9}
        return jaxes.minimize(objective, [0.0], **options)

    inner = []
    outer = run(1.0, callback=lambda _: inner or inner.append(run(5.0, record=True)))
    assert [outer.x[0], inner[0].x[0]] == pytest.approx([1, 5], rel=1e-4)


def test_data_that_the_objective_does_not_read_is_not_copied(tmp_path):
    large = np.memmap(tmp_path / "large", float, "w+", shape=10**7)
    tracemalloc.start()
    try:
        traced(lambda x: jnp.sum(x - np.asarray(large[:1])))
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 10
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_what_jax_keeps_of_earlier_traces_is_bounded(monkeypatch):
    def kept_after(values):
        for data[0] in values:
            traced(objective)
        gc.collect()
        return tracemalloc.get_traced_memory()[0] / data.nbytes

    data, clear = np.ones(10**6, np.float32), mock.Mock(wraps=jax.clear_caches)
    objective = jax.jit(lambda x: jnp.sum(x[0] * data))
    monkeypatch.setattr(trace_caches, "_MOST_BYTES", 2.5 * data.nbytes)
    monkeypatch.setattr(trace_caches, "_BYTES_PER_EQUATION", 0)
    monkeypatch.setattr(trace_caches, "_arrays", weakref.WeakValueDictionary())
    monkeypatch.setattr(jax, "clear_caches", clear)
    tracemalloc.start()
    try:
        assert kept_after([1] * 8) < 2
        assert not clear.called
        assert kept_after(range(12)) < 6
    finally:
        tracemalloc.stop()
