"""The user's objective, traced once for all compiled loops."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics import jaxprs, random
from jaxes.numerics.compiling import KEPT
from jaxes.objectives import closures, precision
from jaxes.objectives.objective import Objective, UsersError
from jaxes.problems.problem import Problem, afresh
from jaxes.space.layout import Layout
from jaxes.support import checks
from jaxes.support.pytree import Pytree, static
from jaxes.support.values import as_number, check_array


def is_compiled(objective: Objective) -> bool:
    return isinstance(objective.function, Problem | jax.stages.Wrapped)


class Traced(Pytree):
    """An objective for compiled loops.

    A problem's arrays are leaves, so that another instance of it reuses the compiled code.
    """

    function: Callable[[Array, Array], list[Array]] | None = static()  # Of a flat point and a key.
    problem: Problem | None
    takes_key: bool = static(default=False)

    def _at(self, x: Array, key: Array) -> Array:
        if self.function is not None:
            return self.function(x, key)[0]
        assert self.problem is not None
        return self.problem(x)

    def rows(self, x: Array, key: Array, count: Array | None = None, first: Any = 0) -> Array:
        """Evaluate every row of `x`, or with `count` only the first so many. Keys count from `first`."""

        def row(index: Array) -> Array:
            return self._at(x[index], random.fold(key, first + index))

        def every() -> Array:
            return jax.vmap(self._at)(x, row_keys(key, len(x), first))

        def some() -> Array:
            values = jnp.full(len(x), jnp.nan, x.dtype)
            return jax.lax.fori_loop(0, count, lambda index, done: done.at[index].set(row(index)), values)

        if len(x) == 1:  # Without vmap, a `cond` in the objective runs one branch.
            return row(jnp.zeros((), int))[None]
        return every() if count is None else jax.lax.cond(count == len(x), every, some)


def row_keys(key: Array, count: int, first: Any = 0) -> Array:
    return jax.vmap(random.fold, (None, 0))(key, first + jnp.arange(count))


_traces: collections.OrderedDict[Any, tuple[list[Any], Traced]] = collections.OrderedDict()


def trace(objective: Objective, layout: Layout, dtype: np.dtype, instead: str) -> Traced:
    """Trace the objective, unless it has been and is unchanged. `instead` is the advice if that fails."""
    function, takes_key = objective.function, objective.takes_key
    if isinstance(function, Problem):
        if takes_key:
            raise TypeError("a built-in problem takes no key; pass it without jaxes.noisy.")
        return Traced(function=None, problem=afresh(function))

    # A bound method is a new object at each lookup, so its parts name it.
    identity = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    name = identity, takes_key, layout, dtype
    reads, traced = _traces.pop(name, (None, None))
    if traced is None or reads != closures.fingerprint(function):
        before = closures.random_states(function)
        traced = Traced(
            function=_record(objective, layout, dtype, instead), problem=None, takes_key=takes_key
        )
        if closures.random_states(function) != before:
            checks.warn(
                "objective drew NumPy or Python random numbers while it was traced, and every evaluation "
                "will reuse them; for fresh noise, take a key: jaxes.noisy(lambda x, key: ...)."
            )
        reads = closures.fingerprint(function)
    _traces[name] = reads or [], traced
    if len(_traces) > KEPT:
        _traces.popitem(last=False)
    return traced


def _record(objective: Objective, layout: Layout, dtype: np.dtype, instead: str) -> Any:
    """Run the Python code once; every compiled loop replays what it did."""

    def flat(x: Array, key: Array) -> Array:
        try:
            value = objective(layout.unflatten(x), key)
        except (TypeError, ValueError, IndexError, KeyboardInterrupt):  # These may be JAX's.
            raise
        except BaseException as error:
            raise UsersError(error) from None
        if not isinstance(value, Array):
            return jnp.asarray(as_number(value), x.dtype)
        check_array(value)
        returned[:] = [value.dtype]
        return value.reshape(()).astype(x.dtype)

    x, returned = jax.ShapeDtypeStruct((layout.size,), dtype), list[np.dtype]()
    key = jax.eval_shape(random.from_words, np.zeros(2, np.uint32))
    try:
        replay = jaxprs.record(flat, x, key)
    except (TypeError, ValueError, IndexError) as error:
        cause = (str(error.__cause__ or error).splitlines() or [""])[0].rstrip(".")
        if _needs_values(error):
            raise TypeError(f"objective cannot be traced by JAX ({cause}); {instead}") from error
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
