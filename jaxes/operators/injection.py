"""Points that a Gaussian search has not drawn itself (Hansen, "Injecting external solutions into CMA-ES").

Such a point stands for a draw in its direction, of no more than a plausible length. Where it ranks too low to
be a parent, the draw that it has replaced stays. That one has nothing to do with the value, so a negative
weight on it shrinks no direction more than another.
"""

import math

from jax import Array

from jaxes.core.strategy import Replacements
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, nonzero, whitening
from jaxes.numerics.ranking import ranks
from jaxes.operators.gaussian import Gaussian
from jaxes.space.region import Region


def longest_draw(dim: int) -> float:
    return math.sqrt(dim) + 2 / (1 + 2 / dim)


def clipped(z: Array, dim: int) -> Array:
    """Each row. Its squares may overflow."""
    largest = nonzero(xp.abs(z := xp.nan_to_num(z)).max(axis=1, keepdims=True))
    length = nonzero(xp.linalg.norm(z / largest, axis=1, keepdims=True))
    return xp.where(largest * length > longest_draw(dim), z / largest * (longest_draw(dim) / length), z)


def offsets(points: Array, mean: Array, region: Region) -> Array:
    return region.beside(points, mean[None]) - mean[None]


def draws(own: Gaussian, points: Array, region: Region) -> Array:
    """The z of each, clipped."""
    y = offsets(points, own.mean, region) / own.sigma
    if own.factor.ndim == 1:
        return clipped(y / own.factor[None], region.dim)
    # So long a step is clipped in any case, and the products must stay finite.
    y = xp.nan_to_num(y) / xp.maximum(xp.abs(xp.nan_to_num(y)).max(axis=1, keepdims=True) / 1e15, 1)
    basis = whitening(own.factor)
    return clipped(matmul(matmul(y, basis), matmul(own.factor, basis).T), region.dim)


def among_parents(new: Replacements, parents: int | None = None) -> Array:
    """As a column: the replaced rows that rank among the first `parents`, by default half of all."""
    return (new.rows & (ranks(new.fitness) < (parents or len(new.rows) // 2)) & (new.fitness < xp.inf))[
        :, None
    ]


def singly(own: Gaussian, z: Array, new: Replacements, latest: Array, region: Region) -> Array:
    """`z` for a search that is told point by point. A parent beats most of the `latest` values."""
    good = 2 * xp.sum(new.fitness[:, None] < latest[None], axis=1) > len(latest)
    return xp.where((new.rows & good)[:, None], draws(own, new.points, region), z)
