"""What keeps CMA-ES moving on integers (after Marty et al., "LB+IC-CMA-ES", 2024).

Rounding alone lets a deviation shrink until no candidate has another value, for good. So each has a floor.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.space.region import Region

# In units of the distance to the next whole number.
_HIGHEST_FLOOR = 0.2


def least_deviation(mean: Array, mu_eff: Any, region: Region) -> Array:
    """Zero for a real variable."""
    return jnp.minimum(_HIGHEST_FLOOR, mu_eff / region.dim) * region.unit_lengths(mean)


def centering(mean: Array, points: Array, region: Region) -> Array:
    """For each row, the way to the middle of its whole number, where that is not the mean's.

    A candidate that has only just crossed to a better value then pulls the mean as a typical one would.
    """
    both = jnp.concatenate([mean[None], points])
    folded = region.fold(both)
    whole = region.rounded(folded)
    # Beyond a bound the axis runs backwards.
    direction = jax.jvp(region.mirror, (both,), (jnp.ones_like(both),))[1]
    return jnp.where(whole[1:] != whole[:1], ((whole - folded) * direction)[1:], 0)
