"""What keeps CMA-ES moving on integers (after Marty et al., "LB+IC-CMA-ES", 2024).

Rounding alone lets a deviation shrink until no candidate has another value, for good. So each has a floor.
"""

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.random import normal_quantile
from jaxes.space.region import Region

# At their floors, the integers leave this share of the candidates unchanged.
_UNCHANGED = 0.9
# A mean rests while its deviation is below this many floors. It then goes this share of the way to the middle
# of its whole number in each generation.
_RESTING, _PULL = 1.5, 0.7


def least_deviation(mean: Array, region: Region) -> Array:
    """Zero for a real variable."""
    changing = 1 - _UNCHANGED ** (1 / xp.sum(region.integer, dtype=mean.dtype))
    return 0.5 / normal_quantile(1 - changing / 2) * region.unit_lengths(mean)


def pull(mean: Array, deviation: Array, region: Region) -> Array:
    """Within a whole number nothing guides the mean, and near its edge half the candidates are wasted."""
    folded, direction = region.fold(mean[None]), _direction(mean[None], region)
    resting = deviation < _RESTING * least_deviation(mean, region)
    return xp.where(resting, _PULL * ((region.rounded(folded) - folded) * direction)[0], 0)


def _direction(points: Array, region: Region) -> Array:
    """Beyond a bound, the axis runs backwards."""
    return xp.ones_like(points) if region.box is None else region.box.direction(points)


def centering(mean: Array, points: Array, region: Region) -> Array:
    """For each row, the way to the middle of its whole number, where that is not the mean's.

    A candidate that has only just crossed to a better value then pulls the mean as a typical one would.
    """
    both = xp.concatenate([mean[None], points])
    folded = region.fold(both)
    whole = region.rounded(folded)
    return xp.where(whole[1:] != whole[:1], ((whole - folded) * _direction(both, region))[1:], 0)
