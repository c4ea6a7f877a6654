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
        raise _not_a_number(f"an array of shape {value.shape}; sum or average it")


def as_number(value: Any) -> float:
    if isinstance(value, float):
        return value
    if hasattr(value, "__array_namespace__") or isinstance(value, np.generic):
        check_array(value)
        return float(value.reshape(()))
    if not hasattr(value, "__float__"):
        mend = "; for a pair (value, more), pass has_aux=True" * (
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
