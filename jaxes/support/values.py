"""What an objective may return, and the flags that say so. Importing this does not load JAX."""

import math
from typing import Any

import numpy as np


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _not_a_number(description: str) -> TypeError:
    return TypeError(f"objective must return one real number, not {description}.")


def check_array(value: Any) -> None:
    """A NumPy or JAX array, which may be traced."""
    if not (isinstance(value.dtype, np.dtype) and np.can_cast(value.dtype, np.longdouble)):
        raise _not_a_number(f"an array of dtype {value.dtype}")
    if value.size != 1:
        raise _not_a_number(f"an array of shape {value.shape}; sum or average it, or pass residuals=True")


def as_number(value: Any) -> float:
    if isinstance(value, float):
        return value
    if hasattr(value, "__array_namespace__") or isinstance(value, np.generic):
        check_array(value)
        return float(value.reshape(()))
    if not hasattr(value, "__float__"):
        mend = "; for a pair (value, more), pass has_aux=True, and for two values objectives=2" * (
            isinstance(value, tuple) and len(value) == 2
        )
        raise _not_a_number(
            "None; return NaN for a failed evaluation" if value is None else type(value).__name__ + mend
        )
    try:
        return float(value)
    except OverflowError:  # An integer beyond the range of floats.
        return math.inf


def check_aux_rows(leaves: list[Any], count: int) -> None:
    if any(getattr(leaf, "shape", ())[:1] != (count,) for leaf in leaves):
        raise ValueError(
            f"with vectorized=True, each leaf of aux must be an array of {count} rows, one for each point."
        )


def check_batch(values: Any, count: int) -> None:
    if values.shape != (count,):
        raise ValueError(
            f"with vectorized=True the objective must return shape {(count,)}, one value for each row, "
            f"but it returned shape {values.shape}."
        )
    if not np.can_cast(values.dtype, np.longdouble):
        raise TypeError(f"objective must return real numbers, not an array of dtype {values.dtype}.")


def as_residuals(xp: Any, value: Any, leading: tuple[int, ...]) -> Any:
    """One vector for each row, from an array or from containers of them. A complex residual counts as two."""
    nested = (
        isinstance(value, list | tuple)
        and not leading
        and any(np.ndim(item) for item in (*value[:1], *value[-1:]))
    )
    if isinstance(value, dict) or nested:
        parts = value.values() if isinstance(value, dict) else value
        return xp.concatenate([as_residuals(xp, part, leading) for part in parts], axis=-1)
    try:
        array = xp.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iufc" or not array.size or array.shape[: len(leading)] != leading:
        rows = f", in {leading[0]} rows" if leading else ""
        raise TypeError(
            f"with residuals=True, objective must return an array of numbers{rows}, not {value!r:.200}."
        )
    array = (np.ma.filled(value, 0) if np.ma.isMaskedArray(value) else array).reshape(*leading, -1)
    array = xp.concatenate([array.real, array.imag], axis=-1) if array.dtype.kind == "c" else array
    return array.astype(float) if xp is np else array * 1.0


def as_objectives(xp: Any, value: Any, count: int, leading: tuple[int, ...], counted: bool) -> Any:
    """With an axis of objectives last. Unless they are `counted` here, a single point may have any number."""
    try:
        parts = isinstance(value, tuple | list) and (not leading or isinstance(value, tuple))
        array = (
            xp.stack([xp.asarray(part).reshape(leading) for part in value], axis=-1)
            if parts
            else xp.asarray(value)
        )
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.shape[: len(leading)] != leading:
        rows = f" for each of {leading[0]} points" if leading else ""
        raise TypeError(
            f"with objectives={count}, objective must return {count} numbers{rows}, not {value!r:.200}."
        )
    array = array.reshape(*leading, -1)
    if counted or leading:
        require_objectives(array.shape[-1], count)
    return array.astype(float) if xp is np else array * 1.0


def require_objectives(found: int, count: int) -> None:
    if found != count:
        raise ValueError(
            f"objective returned {found} value{'s' * (found != 1)}, but objectives={count}; return as "
            "many from every evaluation, with NaN for a failure."
        )
