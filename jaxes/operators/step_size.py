"""Facts about step sizes that all strategies share."""

import math

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.space.region import Region


def expected_norm(dim: int) -> float:
    """E‖N(0, I)‖."""
    return math.sqrt(2) * math.exp(math.lgamma((dim + 1) / 2) - math.lgamma(dim / 2))


def keep_finite(sigma: Array) -> Array:
    """Hold a step size where it can recover, and its square is finite, however long a loop runs."""
    limits = xp.finfo(sigma.dtype)
    return xp.clip(sigma, limits.tiny, limits.max**0.4)


def limited(sigma: Array, region: Region, per_variable: bool) -> Array:
    """Finite step sizes within what the bounds can use. Variables are on the last axis."""
    sigma = keep_finite(sigma)
    if region.max_step is None:
        return sigma
    most = region.max_step if per_variable else region.max_step.max()
    return xp.minimum(sigma, xp.broadcast_to(most, sigma.shape))
