"""Facts about step sizes that all strategies share."""

import math

import jax.numpy as jnp
from jax import Array


def expected_norm(dim: int) -> float:
    """E‖N(0, I)‖."""
    return math.sqrt(2) * math.exp(math.lgamma((dim + 1) / 2) - math.lgamma(dim / 2))


def keep_finite(sigma: Array) -> Array:
    """Hold a step size where it can recover, and its square is finite, however long a loop runs."""
    limits = jnp.finfo(sigma.dtype)
    return jnp.clip(sigma, limits.tiny, limits.max**0.4)
