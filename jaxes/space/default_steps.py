"""The first step of each variable, where no `sigma0` is given.

A guess such as (50, 1e-5, 1e-11) tells each variable's size. A random start or a network's weights tell
only one size for all, since some entries are small by chance. The entries themselves show which it is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# This many entries are enough to see whether they were drawn from one distribution.
_CROWD = 8
# Numbers with no more digits than this were typed, and so are meant as they stand.
_TYPED_DIGITS = 4
# A box this many times a variable's size stands for "no bounds". Once one does, the others must be tight.
_LOOSE, _TIGHT = 1e4, 30.0
# A step is a quarter of a size. This is the size of a variable of which nothing is known.
_UNKNOWN = 4.0


class Steps(NamedTuple):
    """Per variable, in the user's units."""

    first: np.ndarray
    reach: np.ndarray  # The longest step that might be right, should `first` be too short.


def _typed(values: np.ndarray) -> bool:
    # The margin is float32's rounding.
    return all(math.isclose(float(f"{value:.{_TYPED_DIGITS}g}"), value, rel_tol=1e-7) for value in values)


def _drawn_alike(values: np.ndarray) -> bool:
    """Whether these nonzero numbers could be draws from one distribution that reaches down to zero.

    Such draws lie on average one natural logarithm below any quantile of their sizes.
    """
    values = values[:: 1 + 2 * (len(values) // 10**5)]  # A sample will do.
    sizes = np.sort(np.abs(values))[::-1]
    both_signs = min(np.mean(values > 0), np.mean(values < 0)) >= 0.2
    upper = len(sizes) // 4 if len(sizes) >= _CROWD else 0
    depths = np.log(sizes[upper]) - np.log(sizes[upper + 1 :])
    if both_signs and len(sizes) >= _CROWD:  # Noise about zero, in which a stray tiny entry means nothing.
        depths = depths[: len(depths) - max(1, len(sizes) // 10)]
    allowed = 2 * len(depths) + 3 if both_signs else 1.3 * len(depths) + 1.7
    return bool(depths.sum() <= allowed and sizes[0] / 30 <= sizes[upper])


def _sizes_of_mixed(values: np.ndarray) -> np.ndarray:
    """Each nonzero number's own size, or that of a crowd that it belongs to."""
    order = np.argsort(-np.abs(values))
    sizes = np.abs(values[order])
    for run in np.split(np.arange(len(sizes)), np.flatnonzero(sizes[:-1] / 10 > sizes[1:]) + 1):
        if len(run) >= 2 * _CROWD and _drawn_alike(values[order[run]]):
            sizes[run] = sizes[run[0]]
    return sizes[np.argsort(order)]


def _sizes(x0: np.ndarray, leaves: Sequence[np.ndarray]) -> np.ndarray:
    """How large each variable is likely to be. `leaves` holds the indices of each of the pytree's arrays."""
    largest, nonzero = np.abs(x0).max(), x0 != 0
    if not largest:
        return np.full(len(x0), _UNKNOWN)
    sizes, few = np.full(len(x0), min(largest, _UNKNOWN)), nonzero.sum() < _CROWD
    if _drawn_alike(x0[nonzero]) and not (few and _typed(x0[nonzero])):
        return np.where(nonzero | (not few), largest, sizes)
    sizes[nonzero] = _sizes_of_mixed(x0[nonzero])
    for leaf in leaves:
        values = x0[leaf][nonzero[leaf]]
        if len(values) >= _CROWD and _drawn_alike(values):
            sizes[leaf] = np.abs(values).max()
    return sizes


def from_x0(
    x0: np.ndarray, leaf_sizes: Sequence[int], lower: np.ndarray, upper: np.ndarray, dtype: np.dtype
) -> Steps:
    """A quarter of each variable's box, if that says anything; else a quarter of its size."""
    # A fixed variable says nothing of the others. A number near underflow stands for zero.
    x0 = np.where((lower < upper) & (np.abs(x0) > np.finfo(dtype).tiny ** 0.8), x0, 0)
    sizes = _sizes(x0, np.split(np.arange(len(x0)), np.cumsum(leaf_sizes)[:-1]))
    common = max(np.abs(x0).max(), _UNKNOWN)
    quarter = upper / 4 - lower / 4
    # A zero has no size of its own by which its box could look too wide.
    expected = np.where(x0 == 0, 10 * common, sizes) / 4
    wide = quarter / _LOOSE > expected
    if np.isfinite(quarter[wide]).any():
        wide = quarter / _TIGHT > expected
    first = np.where(wide, sizes / 4, quarter)
    return Steps(first, np.where(quarter / _LOOSE**2 > common, common / 4, quarter))


def from_range(
    low: np.ndarray, high: np.ndarray, lower: np.ndarray, upper: np.ndarray, any_box: bool
) -> Steps:
    """A quarter of the box, or else of a problem's range. Unless `any_box` will do, a loose one is none."""
    quarter, own = (upper / 2 - lower / 2) / 2, (high - low) / 4
    first = np.where(np.isfinite(quarter) & (any_box | (quarter / _LOOSE <= own)), quarter, own)
    return Steps(first, first)


def of_format_1(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Steps:
    """What runs that are stored in format version 1 began with."""
    quarter = (upper / 2 - lower / 2) / 2
    first = np.where(np.isfinite(quarter), quarter, np.abs(x0).max() / 4 or 1.0)
    return Steps(first, first)
