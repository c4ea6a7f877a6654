"""The first step of each variable, where no `sigma0` is given.

A guess such as (50, 1e-5, 1e-11) tells each variable's size. A random start or a network's weights tell
only one size for all, since some entries are small by chance. The entries themselves show which it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.numerics.arrays import is_traced, mixed

# This many entries are enough to see whether they were drawn from one distribution.
_CROWD, _MANY = 8, 10**5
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


def _typed(values: Any) -> Any:
    """For each. The margin is float32's rounding."""
    digits = values / 10 ** (mixed.floor(mixed.log10(abs(values))) + 1 - _TYPED_DIGITS)
    return abs(digits - mixed.round(digits)) <= max(1e-7, 8 * np.finfo(values.dtype).eps) * abs(digits)


def _drawn_alike(values: Any, among: Any) -> Any:
    """Whether those `among` them, none zero, could be draws from one distribution that reaches down to zero.

    Such draws lie on average one natural logarithm below any quantile of their sizes.
    """
    if len(values) >= _MANY:  # A sample will do.
        among = among & ((among.cumsum() - 1) % (1 + 2 * (among.sum() // _MANY)) == 0)
    if not is_traced(values):
        values, among = values[among], among[among]
    sizes, count = mixed.sort(abs(values) * among)[::-1], among.sum()
    both_signs = 5 * mixed.minimum((among & (values > 0)).sum(), (among & (values < 0)).sum()) >= count
    upper = count // 4 * (count >= _CROWD)
    # In noise about zero, a stray tiny entry means nothing.
    end = count - mixed.maximum(1, count // 10) * (both_signs & (count >= _CROWD))
    rank, number = np.arange(len(sizes)), end - upper - 1
    depth = mixed.where((rank > upper) & (rank < end), mixed.log(sizes[upper]) - mixed.log(sizes), 0).sum()
    return (depth <= mixed.where(both_signs, 2 * number + 3, 1.3 * number + 1.7)) & (
        sizes[0] / 30 <= sizes[upper]
    )


def _sizes_of_mixed(values: Any) -> Any:
    """Each nonzero number's own size, or that of a crowd that it belongs to."""
    if len(values) < 2 * _CROWD:
        return abs(values)
    order = mixed.argsort(-abs(values))
    values = values[order]
    runs = mixed.concatenate([np.zeros(1, bool), abs(values[:-1]) / 10 > abs(values[1:])]).cumsum()
    fixed = jax.lax.stop_gradient(values) if is_traced(values) else values

    def marked(number: Any, crowds: Any) -> Any:
        own = (runs == number) & (fixed != 0)
        if not is_traced(own) and own.sum() < 2 * _CROWD:
            return crowds
        return crowds | (own & (own.sum() >= 2 * _CROWD) & _drawn_alike(fixed, own))

    crowds = np.zeros(len(values), bool)
    if is_traced(runs):
        crowds = jax.lax.fori_loop(0, runs[-1] + 1, marked, crowds)
    for number in () if is_traced(runs) else range(runs[-1] + 1):
        crowds = marked(number, crowds)
    return abs(mixed.where(crowds, values[mixed.searchsorted(runs, runs)], values))[mixed.argsort(order)]


def _sizes(x0: Any, leaf_sizes: Sequence[int]) -> Any:
    """How large each variable is likely to be. `leaf_sizes` are those of the pytree's arrays."""
    largest, nonzero = abs(x0).max(), x0 != 0
    if not is_traced(x0) and not largest:
        return np.full(len(x0), _UNKNOWN)
    of_zero, few = (
        mixed.where(largest > 0, mixed.minimum(largest, _UNKNOWN), _UNKNOWN),
        nonzero.sum() < _CROWD,
    )
    alike = _drawn_alike(x0, nonzero)
    if is_traced(x0) or (alike and few):
        alike &= ~(few & (_typed(x0) | ~nonzero).all())
    common = mixed.where(nonzero | ~few, largest, of_zero)
    if not is_traced(x0) and alike:
        return common
    sizes, ends = mixed.where(nonzero, _sizes_of_mixed(x0), of_zero), np.cumsum(leaf_sizes)[:-1].tolist()
    leaves = mixed.split(sizes, ends)
    for place, values in enumerate(mixed.split(x0, ends)):
        if len(values) >= _CROWD and (is_traced(values) or np.count_nonzero(values) >= _CROWD):
            crowd = ((values != 0).sum() >= _CROWD) & _drawn_alike(values, values != 0)
            leaves[place] = mixed.where(crowd, abs(values).max(), leaves[place])
    return mixed.where(alike, common, mixed.concatenate(leaves))


def from_x0(
    x0: np.ndarray, leaf_sizes: Sequence[int], lower: np.ndarray, upper: np.ndarray, dtype: np.dtype
) -> Steps:
    """A quarter of each variable's box, if that says anything; else a quarter of its size."""
    # A fixed variable says nothing of the others. A number near underflow stands for zero.
    x0 = mixed.where((lower < upper) & (mixed.abs(x0) > np.finfo(dtype).tiny ** 0.8), x0, 0)
    sizes = _sizes(x0, leaf_sizes)
    common = mixed.maximum(abs(x0).max(), _UNKNOWN)
    quarter = upper / 4 - lower / 4
    # A zero has no size of its own by which its box could look too wide.
    expected = mixed.where(x0 == 0, 10 * common, sizes) / 4
    wide = quarter / _LOOSE > expected
    wide = mixed.where((wide & mixed.isfinite(quarter)).any(), quarter / _TIGHT > expected, wide)
    first = mixed.where(wide, sizes / 4, quarter)
    return Steps(first, mixed.where(quarter / _LOOSE**2 > common, common / 4, quarter))


def from_range(
    low: np.ndarray, high: np.ndarray, lower: np.ndarray, upper: np.ndarray, any_box: bool
) -> Steps:
    """A quarter of the box, or else of a problem's range. Unless `any_box` will do, a loose one is none."""
    quarter, own = (upper / 2 - lower / 2) / 2, (high - low) / 4
    first = mixed.where(mixed.isfinite(quarter) & (any_box | (quarter / _LOOSE <= own)), quarter, own)
    return Steps(first, first)


def of_format_1(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Steps:
    """What runs that are stored in format version 1 began with."""
    quarter = (upper / 2 - lower / 2) / 2
    first = np.where(np.isfinite(quarter), quarter, np.abs(x0).max() / 4 or 1.0)
    return Steps(first, first)
