"""Where another descent begins."""

import math

from jax import Array

from jaxes.numerics import random
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.strategies.descents.verdicts import NUDGES, Optimum

_WIDEST = 100.0  # A wider box, in units of sigma0, says nothing of where to look.
_LOG_FACTOR, _DECADES = 1.5, 3
_LONGEST_NUDGE, _SHRINKING = 2.0, 0.6


def another_start(key: Array, best: Optimum, region: Region) -> Array:
    """Half of them keep some variables of the best point, as one of several peaks may be right."""
    (lower, upper), dim = region.sides, region.dim
    draws = random.uniform(key, (2 * dim + 2,), xp.float32).astype(best.x.dtype)
    shares, chances, keeps, by_ratio = draws[:dim], draws[dim:-2], draws[-2] < 0.5, draws[-1]
    start = xp.clip(region.fold(region.low[None] / 2 + region.high[None] / 2)[0], lower, upper)

    # A guess may be off by a factor, unless it is zero or its step says that it is a place.
    signed = 2 * shares - 1
    sized = (abs(start) > 1) & (abs(start) < 8)
    reach = _LOG_FACTOR * (0.3 + by_ratio)
    x = xp.where(sized, start * xp.exp(reach * signed), start + 3 * reach * signed)
    x = xp.where(x < lower, 2 * lower - x, xp.where(x > upper, 2 * upper - x, x))

    boxed = upper - lower <= _WIDEST
    x = xp.where(boxed, lower + shares * (upper - lower), x)
    least = xp.maximum(lower, upper * 10.0**-_DECADES)
    spans = boxed & (lower >= 0) & (upper > 50 * lower) & (by_ratio < 0.2)
    x = xp.where(spans, least * xp.exp(shares * xp.log(upper / least)), x)
    kept = keeps & (best.value < xp.inf) & (chances > xp.maximum(0.5, chances.min()))
    return xp.clip(xp.where(kept, best.x, x), lower, upper)


def nudged(best: Optimum, number: Array, region: Region) -> Array:
    """Each blind variable in turn moves by ever shorter lengths, to either side."""
    chosen = best.blind & (xp.cumsum(best.blind) == 1 + number // NUDGES)
    length = _LONGEST_NUDGE * xp.exp(math.log(_SHRINKING) * (number % NUDGES // 2).astype(best.x.dtype))
    return xp.clip(best.x + chosen * xp.where(number % 2 == 0, length, -length), *region.sides)
