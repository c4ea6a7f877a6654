"""The forms of `constraints`, as one vector that is feasible where no entry is above zero.

Importing this does not load JAX. `xp` is NumPy, or `jax.numpy` under tracing.
"""

import dataclasses
import math
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST = 10**6


def tolerance(limit: np.ndarray) -> np.ndarray:
    """Within which an equality holds."""
    size = np.abs(limit)
    # A small limit is in small units, where 1e-6 might allow anything. A tiny one is a zero, badly rounded.
    return np.minimum(1e-6 * np.maximum(size, 1), np.where(size < 1e-14, np.inf, 1e-4 * size))


def violation_of(constraints: np.ndarray) -> np.ndarray:
    """On the host, along the last axis. NaN is infeasible."""
    return np.where(np.isnan(constraints), np.inf, constraints).max(axis=-1, initial=0)  # type: ignore[no-any-return]


def _copied(x: Any) -> Any:
    """A point with containers and arrays of its own, which a function may change."""
    if type(x) is dict:
        return {key: _copied(item) for key, item in x.items()}
    if type(x) in (list, tuple):
        return type(x)(map(_copied, x))
    if isinstance(x, np.ndarray) or hasattr(x, "iloc"):
        return x.copy()
    jax = sys.modules.get("jax")
    if jax is None or jax.tree_util.all_leaves([x]):
        return x
    return jax.tree.map(_copied, x, is_leaf=lambda node: node is not x)


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= function(x) <= upper."""

    function: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = 0.0
    takes_rest: bool = True  # Whether it gets the data set and `args`, as SciPy's do not.

    def parts(self) -> list[Any]:
        own = isinstance(self.function, _Linear | _Bound)
        return [
            *(vars(self.function).values() if own else [self.function]),
            self.lower,
            self.upper,
            self.takes_rest,
        ]

    def excess(self, xp: Any, x: Any, rest: tuple[Any, ...], leading: tuple[int, ...]) -> Any:
        values = as_vector(xp, self.function(_copied(x), *rest * self.takes_rest), leading)
        try:
            lower, upper = (np.broadcast_to(side, values.shape[-1:]) for side in (self.lower, self.upper))
        except ValueError:
            shapes = f"{np.shape(self.lower)} and {np.shape(self.upper)}"
            raise ValueError(
                f"a constraint gives {values.shape[-1]} numbers, but its limits have the shapes {shapes}."
            ) from None
        room = np.where(lower == upper, tolerance(upper), 0)
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        shape = (1,) * len(leading) + (-1,)
        floor, ceiling = (lower - room)[below].reshape(shape), (upper + room)[above].reshape(shape)
        return xp.concatenate([values[..., above] - ceiling, floor - values[..., below]], axis=-1)


def _has_comparison(values: Any) -> bool:
    """Among numbers, it would turn into 1 where it holds, and so into its opposite."""
    if isinstance(values, list | tuple):
        return any(map(_has_comparison, values))
    return isinstance(values, bool) or getattr(getattr(values, "dtype", None), "kind", None) == "b"


def as_vector(xp: Any, values: Any, leading: tuple[int, ...]) -> Any:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        values = np.ma.filled(values.astype(float), np.nan)
    array = xp.asarray(values) if values is not None else np.asarray(None)
    if (compares := _has_comparison(values)) or array.dtype.kind not in "iuf":
        mend = "how far each is from holding, not whether it does" if compares else "real numbers"
        raise TypeError(
            f"constraints must give numbers, at most 0 where they hold, not {values!r}; return {mend}."
        )
    if array.shape[: len(leading)] != leading:
        raise ValueError(
            f"with vectorized=True, constraints must give a row for each of the {leading[0]} points, "
            f"not shape {array.shape}."
        )
    return array.reshape(*leading, array.size // math.prod(leading))


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    matrix: np.ndarray

    def __call__(self, x: Any) -> Any:
        if getattr(x, "shape", ())[-1:] != self.matrix.shape[1:]:
            raise ValueError(
                f"a LinearConstraint has {self.matrix.shape[1]} columns, so x0 must be one array as long."
            )
        if isinstance(x, jax.Array):  # Whatever precision the objective has: else a broken limit may pass.
            return jnp.matmul(x, self.matrix.T, precision="highest")
        return x @ self.matrix.T


@dataclasses.dataclass(frozen=True, eq=False)
class _Bound:
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args)


def _read_one(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if (
        isinstance(given, Mapping)
        and str(given.get("type")).lower() in ("eq", "ineq")
        and callable(given.get("fun"))
    ):
        upper = 0 if given["type"].lower() == "eq" else np.inf
        return Constraint(_Bound(given["fun"], tuple(given.get("args", ()))), 0, upper, takes_rest=False)
    if hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        if np.any(np.greater(given.lb, given.ub)):
            raise ValueError("a constraint has lb above ub; swap them.")
        if any(np.isnan(np.asarray(side, float)).any() for side in (given.lb, given.ub)):
            raise ValueError("a constraint has NaN or None in lb or ub; use -inf and inf for no limit.")
        if np.any(getattr(given, "keep_feasible", False)):
            from jaxes.support.checks import warn

            warn("jaxes ignores keep_feasible, and evaluates infeasible points too; return NaN for those.")
        if hasattr(given, "fun"):
            return Constraint(given.fun, given.lb, given.ub, takes_rest=False)
        matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
        return Constraint(_Linear(np.asarray(matrix, float)), given.lb, given.ub, takes_rest=False)
    if not callable(given):
        raise TypeError(
            "constraints must be a function, one of SciPy's constraints, a list of these, or the count "
            f"of those that the objective returns, not {given!r}."
        )
    return Constraint(given)


def read_constraints(given: Any) -> tuple[tuple[Constraint, ...], int]:
    """Those that are functions, and the count of those that the objective returns."""
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        if not 0 <= int(given) <= _MOST:
            raise ValueError(f"constraints must be a count of at least 0 and at most {_MOST:,}, not {given}.")
        return (), int(given)
    return tuple(
        map(_read_one, () if given is None else given if isinstance(given, list | tuple) else [given])
    ), 0
