"""The points through which the models go."""

from typing import NamedTuple

import numpy as np

from jaxes.support.stored_names import stored_as

_MOST_POINTS = 100
# A value would spoil a model if it lies above all others by so many times their range.
_WILD = 30.0


@stored_as("points values size center")
class Neighbors(NamedTuple):
    points: np.ndarray
    values: np.ndarray  # The objective's, and then the constraints'.
    size: int
    center: int

    @classmethod
    def none(cls, dim: int, count: int) -> "Neighbors":
        """With room for a cubic in few variables."""
        rows = min(5 * (dim + 1) * (dim + 2) // 4 + 2, _MOST_POINTS)
        return cls(np.zeros((rows, dim)), np.zeros((rows, 1 + count)), 0, 0)

    @property
    def point(self) -> np.ndarray:
        return self.points[self.center]

    @property
    def here(self) -> np.ndarray:
        return self.values[self.center]

    @property
    def known(self) -> np.ndarray:
        return self.values[: self.size]

    def admits(self, values: np.ndarray) -> bool:
        if self.size <= self.points.shape[1]:
            return bool(np.isfinite(values).all())
        tops, ranges = self.known.max(axis=0), np.ptp(self.known, axis=0)
        wild = (values - np.append(tops[0], np.maximum(tops[1:], 0)) > _WILD * ranges) & (ranges > 0)
        return bool(np.isfinite(values).all() and not wild.any())

    def steps(self, inverse_axes: np.ndarray) -> np.ndarray:
        return (self.points[: self.size] - self.point[None]) @ inverse_axes.T

    def added(
        self, point: np.ndarray, values: np.ndarray, leads: bool, inverse_axes: np.ndarray
    ) -> "Neighbors":
        """If there is no room, the most distant goes. One that `leads` becomes the centre."""
        full = self.size == len(self.points)
        place = int(np.sum(self.steps(inverse_axes) ** 2, axis=1).argmax() if full else self.size)
        points, rows = self.points.copy(), self.values.copy()
        points[place], rows[place] = point, values
        return Neighbors(points, rows, self.size + (not full), place if leads else self.center)
