"""Checks on the data that users give to a problem."""

from typing import Any

import numpy as np


def table(name: str, value: Any, *shape: int | str) -> np.ndarray:
    """Finite numbers of the given shape, in which a word stands for any length above zero."""
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    expected = f"({', '.join(map(str, shape))}{',' * (len(shape) == 1)})"
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers with shape {expected}.")
    if array.ndim != len(shape) or not all(
        have > 0 if isinstance(want, str) else have == want
        for have, want in zip(array.shape, shape, strict=True)
    ):
        raise ValueError(f"{name} has shape {array.shape}; it must have shape {expected}.")
    _refuse(name, array, ~np.isfinite(array), "a finite number")
    return array.astype(np.float64)


def flags(name: str, value: Any, *shape: int | str) -> np.ndarray:
    array = table(name, value, *shape)
    _refuse(name, array, ~np.isin(array, (0, 1)), "True or False")
    return array.astype(bool)


def indices(name: str, value: Any, below: int, *shape: int | str) -> np.ndarray:
    array = table(name, value, *shape)
    _refuse(name, array, ~np.isin(array, np.arange(below)), f"a whole number from 0 to {below - 1}")
    return array.astype(np.int32)


def _refuse(name: str, array: np.ndarray, wrong: np.ndarray, what: str) -> None:
    if wrong.any():
        index = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name}{index} is {array[tuple(index)]:g}; it must be {what}.")


def together(**given: Any) -> bool:
    """Whether the options are given, which they must be all or not at all."""
    missing = [name for name, value in given.items() if value is None]
    if 0 < len(missing) < len(given):
        raise ValueError(f"{', '.join(given)} go together; give {' and '.join(missing)} too.")
    return not missing
