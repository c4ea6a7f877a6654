"""Box bounds, as a smooth fold of the unbounded search coordinates onto the box.

The fold is the identity inside the box but for a margin at each bound. There it is a parabola, so an
optimum on the bound becomes a smooth minimum, and beyond that it mirrors. All lengths are in units
of sigma0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

MARGIN = 0.2


def fold(point: Array, lower: Array, upper: Array) -> Array:
    floor, ceiling = lower - MARGIN, upper + MARGIN
    period = jnp.minimum(2 * (ceiling - floor), jnp.finfo(point.dtype).max)
    # Measured from the nearer turning point, so that a far bound costs no precision.
    beyond = jnp.maximum(jnp.maximum(floor - point, point - ceiling), 0)
    beyond = jnp.abs(beyond - period * jnp.round(beyond / period))
    point = jnp.where(point < floor, floor + beyond, jnp.where(point > ceiling, ceiling - beyond, point))
    near_lower = lower + jnp.square(point - floor) / (4 * MARGIN)
    near_upper = upper - jnp.square(point - ceiling) / (4 * MARGIN)
    return jnp.where(point < lower + MARGIN, near_lower, jnp.where(point > upper - MARGIN, near_upper, point))


def unfold(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The point next to the box that `fold` maps to `value`."""
    near_lower = lower - MARGIN + np.sqrt(4 * MARGIN * np.clip(value - lower, 0, MARGIN))
    near_upper = upper + MARGIN - np.sqrt(4 * MARGIN * np.clip(upper - value, 0, MARGIN))
    return np.where(value < lower + MARGIN, near_lower, np.where(value > upper - MARGIN, near_upper, value))


def round_down(value: Any, dtype: np.dtype) -> np.ndarray:
    """The largest number of `dtype` that is not above `value`."""
    exact = np.asarray(value, np.float64)
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
        return np.where(rounded > exact, np.nextafter(rounded, dtype.type(-np.inf)), rounded)


def representable(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Finite bounds in `dtype`, rounded inwards; the nearest number where the box holds none."""
    limits = np.finfo(dtype)
    lower, upper = np.clip(lower, limits.min, limits.max), np.clip(upper, limits.min, limits.max)
    # XLA reads a subnormal number as zero, which would lie outside such a bound.
    low = -round_down(-np.where((lower > 0) & (lower < limits.tiny), limits.tiny, lower), dtype)
    high = round_down(np.where((upper < 0) & (upper > -limits.tiny), -limits.tiny, upper), dtype)
    nearest = lower.astype(dtype)
    return np.where(low > high, nearest, low), np.where(low > high, nearest, high)
