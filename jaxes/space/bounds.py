"""Box bounds, as a smooth fold of the unbounded search coordinates onto the box.

The fold is the identity inside the box but for a margin at each bound. There it is a parabola, so an
optimum on the bound becomes a smooth minimum, and beyond that it mirrors. All lengths are in units
of sigma0.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics.arrays import is_traced, mixed, xp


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
        return cls(
            lower, upper, *(mixed.where(mixed.isfinite(way), mixed.maximum(way, 0.2), 0.2) for way in room)
        )

    def mirror(self, points: Array) -> Array:
        """Of all rows that fold to the same values as `points`, those next to the box."""
        return self._reflected(points)[0]

    def direction(self, points: Array) -> Array:
        """The slope of `mirror`: -1 where an axis runs backwards."""
        return self._reflected(points)[1]

    def _reflected(self, points: Array) -> tuple[Array, Array]:
        floor, ceiling = (self.lower - self.lower_margin)[None], (self.upper + self.upper_margin)[None]
        period = xp.minimum(2 * (ceiling - floor), xp.finfo(points.dtype).max)
        # Measured from the nearer turning point, so that a far bound costs no precision.
        under = points < floor
        beyond = xp.where(under, floor - points, points - ceiling)
        beyond = beyond - period * xp.round(beyond * (1 / period))
        over, distance, one = points > ceiling, xp.abs(beyond), xp.ones_like(points)
        mirrored = xp.where(under, floor + distance, xp.where(over, ceiling - distance, points))
        return mirrored, xp.where((under | over) & (beyond >= 0), -one, one)

    def _is_identity(self, points: Array) -> bool:
        """On the host, it pays to look."""
        inner = self.lower + self.lower_margin, self.upper - self.upper_margin
        return bool(((points >= inner[0]) & (points <= inner[1])).all())

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The first and second of `fold`."""
        (lower, upper, below, above), (mirrored, direction) = self, self._reflected(point[None])
        low, high = mirrored[0] < lower + below, mirrored[0] > upper - above
        bend = xp.where(low, 0.5 / below, xp.where(high, -0.5 / above, 0))
        slope = xp.where(low | high, bend * (mirrored[0] - xp.where(low, lower - below, upper + above)), 1)
        return direction[0] * slope, bend

    def fold(self, points: Array) -> Array:
        if xp.is_numpy and self._is_identity(points):
            return points
        points = self.mirror(points)
        lower, upper, below, above = (part[None] for part in self)
        near_lower = lower + below * xp.square((points - (lower - below)) * (0.5 / below))
        near_upper = upper - above * xp.square((points - (upper + above)) * (0.5 / above))
        return xp.where(
            points < lower + below, near_lower, xp.where(points > upper - above, near_upper, points)
        )

    def unfold(self, value: np.ndarray) -> np.ndarray:
        """The point next to the box that `fold` maps to `value`."""
        lower, upper, below, above = self
        near_lower = lower + below * (2 * mixed.sqrt(mixed.clip((value - lower) / below, 0, 1)) - 1)
        near_upper = upper - above * (2 * mixed.sqrt(mixed.clip((upper - value) / above, 0, 1)) - 1)
        return mixed.where(
            value < lower + below, near_lower, mixed.where(value > upper - above, near_upper, value)
        )


def round_down(value: Any, dtype: np.dtype) -> np.ndarray:
    """The largest number of `dtype` that is not above `value`."""
    if is_traced(value):  # Or the one below it. Unlike `nextafter`, this has a derivative.
        rounded = value.astype(dtype)
        return mixed.where(rounded > value, rounded - abs(rounded) * np.finfo(dtype).eps, rounded)
    exact = np.asarray(value, np.float64)
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
        return mixed.where(rounded > exact, np.nextafter(rounded, dtype.type(-np.inf)), rounded)


def representable(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Finite bounds in `dtype`, rounded inwards; the nearest number where the box holds none."""
    limits = np.finfo(dtype)
    lower, upper = mixed.clip(lower, limits.min, limits.max), mixed.clip(upper, limits.min, limits.max)
    # XLA reads a subnormal number as zero, which would lie outside such a bound.
    low = -round_down(-mixed.where((lower > 0) & (lower < limits.tiny), limits.tiny, lower), dtype)
    high = round_down(mixed.where((upper < 0) & (upper > -limits.tiny), -limits.tiny, upper), dtype)
    nearest = lower.astype(dtype)
    return mixed.where(low > high, nearest, low), mixed.where(low > high, nearest, high)
