"""The user's objective: called from Python, or traced into a compiled loop."""

import collections
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import random
from jaxes.core.pytree import Pytree, static
from jaxes.core.space import Space
from jaxes.problems.problem import Problem
from jaxes.runners import captures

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


def is_compiled(objective: Any) -> bool:
    return isinstance(unwrap(objective)[0], Problem | jax.stages.Wrapped)


def _not_a_number(description: str) -> TypeError:
    return TypeError(f"objective must return one real number, not {description}.")


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


class Traced(Pytree):
    """An objective for compiled loops. A problem's arrays are leaves, so another instance reuses the code."""

    function: Callable[..., Any] | None = static()
    takes_key: bool = static()
    problem: Problem | None

    def at(self, space: Space, x: Array, key: Array) -> Array:
        function = self.function or self.problem
        assert function is not None
        value = function(space.unflatten(x), *[key] * self.takes_key)
        if not isinstance(value, Array) or not _is_real(value.dtype):
            raise _not_a_number(f"dtype {value.dtype}" if isinstance(value, Array) else type(value).__name__)
        if value.size != 1:
            raise _not_a_number(f"an array of shape {value.shape}; sum or average it")
        return value.reshape(()).astype(x.dtype)

    def rows(self, space: Space, x: Array, key: Array, count: Array | None = None) -> Array:
        """Evaluate every row of `x`, or with `count` only the first so many."""

        def row(index: Array) -> Array:
            return self.at(space, x[index], random.fold(key, index))

        def every() -> Array:
            keys = jax.vmap(random.fold, (None, 0))(key, jnp.arange(len(x)))
            return jax.vmap(self.at, (None, 0, 0))(space, x, keys)

        def some() -> Array:
            values = jnp.full(len(x), jnp.nan, x.dtype)
            return jax.lax.fori_loop(0, count, lambda index, done: done.at[index].set(row(index)), values)

        if len(x) == 1:  # Without vmap, a `cond` in the objective runs one branch.
            return row(jnp.zeros((), int))[None]
        return every() if count is None else jax.lax.cond(count == len(x), every, some)


_traces: collections.OrderedDict[Any, tuple[list[Any], Any]] = collections.OrderedDict()


def trace(objective: Any, space: Space, instead: str) -> Traced:
    """Check that the objective can be compiled; `instead` is the advice if it cannot."""
    function, takes_key = unwrap(objective)
    if isinstance(function, Problem):
        if takes_key:
            raise TypeError("a built-in problem takes no key; pass it without jaxes.noisy.")
        return Traced(function=None, takes_key=False, problem=function)

    # A bound method is a new object at each lookup, so its parts name it.
    name = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    reads, compiled = _traces.pop(name, (None, None))
    if reads != captures.fingerprint(function):
        compiled = jax.jit(lambda *arguments: function(*arguments))
    traced = Traced(function=compiled, takes_key=takes_key, problem=None)

    before = captures.random_states(function)
    x = jax.ShapeDtypeStruct((space.dim,), space._region.dtype)
    try:
        jax.eval_shape(lambda x: traced.at(space, x, random.from_words(jnp.zeros(2, jnp.uint32))), x)
    except (TypeError, ValueError, IndexError) as error:
        if not _needs_values(error):
            raise
        cause = str(error.__cause__ or error).splitlines()[0].rstrip(".")
        raise TypeError(f"objective cannot be traced by JAX ({cause}); {instead}") from error
    if captures.random_states(function) != before:
        warnings.warn(
            "objective drew NumPy or Python random numbers while it was traced, and every evaluation will "
            "reuse them; for fresh noise, take a key: jaxes.noisy(lambda x, key: ...).",
            stacklevel=4,
        )
    _traces[name] = captures.fingerprint(function), compiled
    if len(_traces) > KEPT:
        _traces.popitem(last=False)
    return traced


def _needs_values(error: BaseException) -> bool:
    """Whether an error arose because the function was given a tracer in place of an array."""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    return "JAX arrays are immutable" in str(error) or bool(
        error.__cause__ and _needs_values(error.__cause__)
    )


def call_rows(objective: Any, space: Space, x: np.ndarray, keys: Any) -> np.ndarray:
    """Call a plain Python objective on each row. It gets a copy, which it may keep or change."""
    function, takes_key = unwrap(objective)
    values = np.empty(len(x))
    for index, row in enumerate(x):
        point = jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf[()], space.unflatten(row.copy()))
        values[index] = _number(function(point, keys[index]) if takes_key else function(point))
    return values


def _number(value: Any) -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, np.ndarray | np.generic | Array) and _is_real(value.dtype):
        if value.size != 1:
            raise _not_a_number(f"an array of shape {value.shape}; sum or average it")
        return float(value.reshape(()))
    if not hasattr(value, "__float__") or np.iscomplexobj(value) or isinstance(value, str | np.ndarray):
        raise _not_a_number(f"{value!r}" + "; return NaN for a failed evaluation" * (value is None))
    try:
        return float(value)
    except OverflowError:  # An integer beyond the range of floats.
        return np.inf
