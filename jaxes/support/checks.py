"""Argument checks whose errors name the argument and the mend."""

import difflib
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.support.values import flag as flag


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line of the user's that called into jaxes."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxes.", "scipy.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(word: object, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known name, if any, and all of them."""
    names = list(known)
    lowered = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), lowered, n=1, cutoff=0.5)
    listed = f"choose from {', '.join(names)}" if names else "there is none to choose"
    return f"did you mean {lowered[nearest[0]]!r}? ({listed})" if nearest else f"{listed}."


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a name, not {value!r}; choose from {', '.join(names)}.")
    if value not in names:
        raise ValueError(f"unknown {name} {value!r}; {suggest(value, names)}")
    return str(value)


def options(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for option in given:
        if option not in names:
            raise TypeError(f"{owner} has no option {option!r}; {suggest(option, names)}")


def _real(name: str, value: Any, kind: str) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be known before compiling; pass it as a Python number, not traced.")
    if (
        isinstance(value, np.ndarray | jax.Array)
        and value.ndim == 0
        and jnp.issubdtype(value.dtype, np.number)
    ):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {kind}, not {value!r}.")
    return value


def whole(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`; 1e4 counts as one."""
    value = _real(name, value, "a whole number")
    if not math.isfinite(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    value = _real(name, value, "a number")
    if not (math.isfinite(value) and least <= value <= most):
        limits = [f" of at least {least:g}"] * (least > -math.inf) + [f" up to {most:g}"] * (most < math.inf)
        raise ValueError(f"{name} must be a finite number{''.join(limits)}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def tunable(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> Any:
    """A numeric option of a strategy, which may be traced or be an array to `vmap` over."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, np.ndarray | jax.Array) and value.ndim > 0:
        for element in np.asarray(value).ravel():
            number(name, element, least, most)
        return value
    return number(name, value, least, most)


def float_dtype(dtype: Any) -> np.dtype:
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}.")
    return chosen


def seed(name: str, value: Any) -> int:
    if whole(name, value, 0) >= 2**63:
        raise ValueError(f"{name} must be below 2**63, not {value}.")
    return int(value)


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # It has no signature.
        pass
    return True


def numbers_by_name(source: str, given: Any, taken: Iterable[str]) -> dict[str, Any]:
    """What a user's function has returned for the history, whose entries `taken` are not free."""
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
        found = (
            f"one with the keys {list(given)}"
            if isinstance(given, Mapping)
            else "an array"
            if hasattr(given, "shape")
            else type(given).__name__
        )
        raise TypeError(f"{source} must return a dict of numbers by name, not {found}.")
    for name, value in given.items():
        if name in taken:
            raise ValueError(f"{source} returned {name!r}, which the history has for itself; rename it.")
        shape = getattr(value, "shape", None) if hasattr(value, "dtype") else None
        dtype = np.dtype(object) if shape is None else value.dtype
        real = any(jnp.issubdtype(dtype, kind) for kind in (bool, np.integer, np.floating))
        if not (isinstance(value, int | float) or (real and not shape)):
            found = f"shape {shape}" if shape else type(value).__name__
            raise ValueError(f"{source} returned {found} for {name!r}; each entry must be one number.")
    return dict(given)
