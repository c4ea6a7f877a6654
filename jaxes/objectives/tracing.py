"""The user's objective, traced once for all compiled loops."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics import jaxprs, random, runs_last
from jaxes.objectives import closures, precision
from jaxes.objectives.arguments import Arguments, ways_to_trace
from jaxes.objectives.objective import Objective, UsersError
from jaxes.problems.problem import Problem, afresh
from jaxes.programs.compiling import KEPT
from jaxes.space.layout import Layout
from jaxes.support import checks
from jaxes.support.pytree import Pytree, static
from jaxes.support.trees import dict_orders, in_order
from jaxes.support.values import as_number, check_array, check_batch


def is_compiled(objective: Objective) -> bool:
    return isinstance(objective.function, Problem | jax.stages.Wrapped)


class Traced(Pytree):
    """An objective for compiled loops. Its arrays are leaves, so that new values reuse the compiled code."""

    # Of a flat point, a key, and the leaves of the data set and of `args`.
    function: Callable[..., list[Array]] | None = static()
    problem: Problem | None = None
    args: Any = ()
    data_set: Any = None
    takes_key: bool = static(default=False)
    batch_size: int | None = static(default=None)  # If it is vectorized.
    outcome_shape: tuple[int, ...] = static(default=())

    def on(self, data_set: Any) -> "Traced":
        return dataclasses.replace(self, data_set=data_set)

    def _at(self, x: Array, key: Array) -> Array:
        if self.function is not None:
            return self.function(x, key, *jax.tree.leaves((self.data_set, self.args)))[0]
        assert self.problem is not None
        return self.problem(x)

    def is_plain(self, size: int, dtype: Any) -> bool:
        """Whether it is simple arithmetic, which can be done with the runs on the last axis."""
        x, key = (
            jax.ShapeDtypeStruct((size,), dtype),
            jax.eval_shape(random.from_words, np.zeros(2, np.uint32)),
        )
        return runs_last.is_plain(jax.make_jaxpr(self._at)(x, key))

    def rows(self, x: Array, key: Array, count: Array | None = None, first: Any = 0) -> Array:
        """Evaluate every row of `x`, or with `count` only the first so many. Keys count from `first`."""

        def row(index: Array) -> Array:
            return self._at(x[index], random.fold(key, first + index))

        def every() -> Array:
            return jax.vmap(self._at)(x, row_keys(key, len(x), first))

        def some() -> Array:
            values = jnp.full((len(x), *self.outcome_shape), jnp.nan, x.dtype)
            return jax.lax.fori_loop(0, count, lambda index, done: done.at[index].set(row(index)), values)

        if self.batch_size:
            return self._at(x, random.fold(key, first))
        if len(x) == 1:  # Without vmap, a `cond` in the objective runs one branch.
            return row(jnp.zeros((), int))[None]
        return every() if count is None else jax.lax.cond(count == len(x), every, some)


def row_keys(key: Array, count: int, first: Any = 0) -> Array:
    return jax.vmap(random.fold, (None, 0))(key, first + jnp.arange(count))


class _NeedsValues(TypeError):
    """The function was given a tracer where only a number or a NumPy array will do."""


# What each trace read, and the function that replays it.
_traces: collections.OrderedDict[Any, tuple[list[Any], Any]] = collections.OrderedDict()


def trace(
    objective: Objective,
    layout: Layout,
    dtype: np.dtype,
    instead: str,
    data_set: Any = None,
    batch_size: int = 1,
) -> Traced:
    """Trace the objective, unless it has been and is unchanged.

    `instead` is the advice if that fails, and `data_set` holds the shapes of one.
    """
    function = objective.function
    if isinstance(function, Problem):
        if objective.takes_key:
            raise TypeError("a built-in problem takes no key; pass it without jaxes.noisy.")
        if objective.args or data_set is not None:
            raise TypeError("a built-in problem takes no args or data; wrap it in a function of your own.")
        if not objective.count:
            return Traced(function=None, problem=afresh(function))

    x = jax.ShapeDtypeStruct((*[batch_size] * objective.vectorized, layout.size), dtype)
    # A bound method is a new object at each lookup, so its parts name it.
    identity = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    shared = (
        identity,
        objective.takes_key,
        objective.count,
        layout,
        x,
        jax.tree.structure(data_set),
        dict_orders(data_set),
        *jax.tree.leaves(data_set),
    )
    ways = {
        (*shared, way.tree, way.orders, way.places, *map(jax.typeof, way.traced)): way
        for way in ways_to_trace(objective.args)
    }
    names = list(ways)
    for name in names[next((i for i, name in enumerate(names) if name in _traces), 0) :]:
        try:
            replay = _kept(
                name, objective, ways[name], lambda way: _record(objective, layout, x, data_set, way, instead)
            )
            break
        except (TypeError, ValueError, IndexError) as error:
            if name == names[-1] and isinstance(error, _NeedsValues):
                raise TypeError(*error.args) from error.__cause__
            if name == names[-1]:
                raise
    return Traced(
        function=replay,
        args=ways[name].traced,
        takes_key=objective.takes_key,
        batch_size=batch_size if objective.vectorized else None,
        outcome_shape=(1 + objective.count,) * bool(objective.count),
    )


def _kept(name: Any, objective: Objective, way: Arguments, record: Callable[[Arguments], Any]) -> Any:
    code = [*objective.parts(), *way.fixed]
    reads, replay = _traces.pop(name, (None, None))
    if replay is None or reads != closures.fingerprint(*code):
        before, replay = closures.random_states(*code), record(way)
        if closures.random_states(*code) != before:
            checks.warn(
                "objective drew NumPy or Python random numbers while it was traced, and every evaluation "
                "will reuse them; for fresh noise, take a key: jaxes.noisy(lambda x, key: ...)."
            )
        reads = closures.fingerprint(*code)
    _traces[name] = reads or [], replay
    if len(_traces) > KEPT:
        _traces.popitem(last=False)
    return replay


def _record(objective: Objective, layout: Layout, x: Any, data_set: Any, way: Arguments, instead: str) -> Any:
    """Run the Python code once; every compiled loop replays what it did."""
    returned, orders = list[np.dtype](), dict_orders(data_set)

    def flat(x: Array, key: Array, data_set: Any, traced: list[Any]) -> Array:
        try:
            value, constraints = dataclasses.replace(objective, args=way.with_traced(traced)).at(
                layout.unflatten(x), key, in_order(data_set, orders), jnp, x.shape[:-1]
            )
        except (TypeError, ValueError, IndexError, KeyboardInterrupt):  # These may be JAX's.
            raise
        except BaseException as error:
            raise UsersError(error) from None
        if objective.vectorized:
            check_batch(value := jnp.asarray(value), len(x))
        elif isinstance(value, Array):
            check_array(value)
        else:
            value = jnp.asarray(as_number(value), x.dtype)
        returned[:] = [value.dtype]
        value = value.reshape(x.shape[:-1]).astype(x.dtype)
        return (
            value
            if constraints is None
            else jnp.concatenate([value[..., None], constraints.astype(x.dtype)], -1)
        )

    key = jax.eval_shape(random.from_words, np.zeros(2, np.uint32))
    try:
        replay = jaxprs.record(flat, x, key, data_set, way.traced)
    except (TypeError, ValueError, IndexError) as error:
        cause = (str(error.__cause__ or error).splitlines() or [""])[0].rstrip(".")
        if _needs_values(error):
            raise _NeedsValues(f"objective cannot be traced by JAX ({cause}); {instead}") from error
        if isinstance(error, TypeError) and x.dtype == np.float64 and precision.is_clash(error):
            raise TypeError(f"objective mixes precisions: {precision.CLASH} JAX says: {error}") from error
        if any(layout.labels):
            error.add_note("A compiled objective gets an array for a Series; for labels, pass x0.to_dict().")
        raise
    if x.dtype == np.float64 and returned and returned[0] in (np.float32, np.float16, jnp.bfloat16):
        precision.warn_of(returned[0])
    return replay


def _needs_values(error: BaseException) -> bool:
    """Whether an error arose because the function was given a tracer in place of an array."""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    if "JAX arrays are immutable" in str(error) or "Tracer'" in str(error):
        return True
    return error.__cause__ is not None and _needs_values(error.__cause__)
