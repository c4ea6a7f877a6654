"""The user's objective: called from Python, or traced into a compiled loop."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import checks, random
from jaxes.core.pytree import Pytree, static
from jaxes.core.space import Space
from jaxes.core.values import as_number, check_array
from jaxes.problems.problem import Problem
from jaxes.runners import captures, precision, recording

# Compiled code is kept for this many objectives.
KEPT = 32


@dataclasses.dataclass(frozen=True)
class _Noisy:
    function: Callable[[Any, Array], Any]

    def __call__(self, x: Any, key: Array) -> Any:
        return self.function(x, key)


def noisy(function: Callable[[Any, Array], Any]) -> Callable[[Any, Array], Any]:
    """Mark `function(x, key)` as an objective that wants a fresh JAX key for each evaluation."""
    _check_callable(function)
    return function if isinstance(function, _Noisy) else _Noisy(function)


def _check_callable(objective: Any) -> None:
    if not callable(objective):
        mend = f"; for a built-in one, use jaxes.problems.get({objective!r})" * isinstance(objective, str)
        raise TypeError(f"objective must be a function of one point, not {objective!r}{mend}.")


def unwrap(objective: Any) -> tuple[Callable[..., Any], bool]:
    """The function itself, and whether it takes a key."""
    _check_callable(objective)
    return (objective.function, True) if isinstance(objective, _Noisy) else (objective, False)


class UsersError(Exception):
    """Carries an exception of the user's code past ours.

    Generators and context managers would turn some kinds into others, such as `StopIteration`.
    """

    def __init__(self, error: BaseException) -> None:
        self.error = error


def call_users(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        raise UsersError(error) from None


def is_compiled(objective: Any) -> bool:
    return isinstance(unwrap(objective)[0], Problem | jax.stages.Wrapped)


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


def trace(objective: Any, space: Space, instead: str) -> Traced:
    """Trace the objective, unless it has been and is unchanged. `instead` is the advice if that fails."""
    function, takes_key = unwrap(objective)
    if isinstance(function, Problem):
        if takes_key:
            raise TypeError("a built-in problem takes no key; pass it without jaxes.noisy.")
        return Traced(function=None, problem=function._afresh())

    # A bound method is a new object at each lookup, so its parts name it.
    identity = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    name = identity, takes_key, space._layout, space._region.dtype
    reads, traced = _traces.pop(name, (None, None))
    if traced is None or reads != captures.fingerprint(function):
        before = captures.random_states(function)
        traced = Traced(
            function=_record(function, takes_key, space, instead), problem=None, takes_key=takes_key
        )
        if captures.random_states(function) != before:
            checks.warn(
                "objective drew NumPy or Python random numbers while it was traced, and every evaluation "
                "will reuse them; for fresh noise, take a key: jaxes.noisy(lambda x, key: ...)."
            )
        reads = captures.fingerprint(function)
    _traces[name] = reads or [], traced
    if len(_traces) > KEPT:
        _traces.popitem(last=False)
    return traced


def _record(function: Callable[..., Any], takes_key: bool, space: Space, instead: str) -> Any:
    """Run the Python code once; every compiled loop replays what it did."""

    def flat(x: Array, key: Array) -> Array:
        try:
            value = function(space.unflatten(x), *[key] * takes_key)
        except (TypeError, ValueError, IndexError, KeyboardInterrupt):  # These may be JAX's.
            raise
        except BaseException as error:
            raise UsersError(error) from None
        if not isinstance(value, Array):
            return jnp.asarray(as_number(value), x.dtype)
        check_array(value)
        returned[:] = [value.dtype]
        return value.reshape(()).astype(x.dtype)

    x, returned = jax.ShapeDtypeStruct((space.dim,), space._region.dtype), list[np.dtype]()
    key = jax.eval_shape(random.from_words, np.zeros(2, np.uint32))
    try:
        replay = recording.record(flat, x, key)
    except (TypeError, ValueError, IndexError) as error:
        cause = (str(error.__cause__ or error).splitlines() or [""])[0].rstrip(".")
        if _needs_values(error):
            raise TypeError(f"objective cannot be traced by JAX ({cause}); {instead}") from error
        if isinstance(error, TypeError) and x.dtype == np.float64 and precision.is_clash(error):
            raise TypeError(f"objective mixes precisions: {precision.CLASH} JAX says: {error}") from error
        if any(space._layout.labels):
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
