"""Box bounds, as a smooth fold of the unbounded search coordinates onto the box.

The fold is the identity inside the box but for a margin at each bound. There it is a parabola, so an
optimum on the bound becomes a smooth minimum, and beyond that it mirrors. All lengths are in units
of sigma0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Box(NamedTuple):
    lower: Any
    upper: Any
    lower_margin: Any
    upper_margin: Any

    @classmethod
    def around(cls, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Box":
        """A margin is a fifth of sigma0 or a tenth of the way from the start, whichever is more.

        A run that travels far arrives with large steps. To those a narrow margin is a sharp ridge,
        on which a single step size collapses.
        """
        room = (start / 10 - lower / 10, upper / 10 - start / 10)
        return cls(lower, upper, *(np.where(np.isfinite(way), np.maximum(way, 0.2), 0.2) for way in room))

    def mirror(self, points: Array) -> Array:
        """Of all rows that fold to the same values as `points`, those next to the box."""
        floor, ceiling = (self.lower - self.lower_margin)[None], (self.upper + self.upper_margin)[None]
        period = jnp.minimum(2 * (ceiling - floor), jnp.finfo(points.dtype).max)
        # Measured from the nearer turning point, so that a far bound costs no precision.
        under = points < floor
        beyond = jnp.where(under, floor - points, points - ceiling)
        beyond = jnp.abs(beyond - period * jnp.round(beyond * (1 / period)))
        return jnp.where(under, floor + beyond, jnp.where(points > ceiling, ceiling - beyond, points))

    def fold(self, points: Array) -> Array:
        points = self.mirror(points)
        lower, upper, below, above = (part[None] for part in self)
        near_lower = lower + below * jnp.square((points - (lower - below)) * (0.5 / below))
        near_upper = upper - above * jnp.square((points - (upper + above)) * (0.5 / above))
        return jnp.where(
            points < lower + below, near_lower, jnp.where(points > upper - above, near_upper, points)
        )

    def unfold(self, value: np.ndarray) -> np.ndarray:
        """The point next to the box that `fold` maps to `value`."""
        lower, upper, below, above = self
        near_lower = lower + below * (2 * np.sqrt(np.clip((value - lower) / below, 0, 1)) - 1)
        near_upper = upper - above * (2 * np.sqrt(np.clip((upper - value) / above, 0, 1)) - 1)
        return np.where(value < lower + below, near_lower, np.where(value > upper - above, near_upper, value))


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
