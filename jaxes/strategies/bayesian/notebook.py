"""The points that a Gaussian process knows, or waits for."""

from typing import NamedTuple

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import at_least, scattered
from jaxes.support.stored_names import stored_as

EMPTY, PENDING, DONE = range(3)


@stored_as("rows outputs status")
class Notebook(NamedTuple):
    """It fills from the front."""

    rows: Array  # Search coordinates within the box, and then the number of each choice's option.
    # The value, and then the constraints. Each is +inf if it failed, and a constraint -inf if all that is
    # known is that it holds.
    outputs: Array
    status: Array

    @classmethod
    def holding(cls, capacity: int, rows: Array, outputs: Array) -> "Notebook":
        rows, outputs = rows[:capacity], outputs[:capacity]
        padding = (0, capacity - len(rows)), (0, 0)
        status = xp.where(xp.arange(capacity) < len(rows), xp.int32(DONE), EMPTY)
        return cls(xp.pad(rows, padding), xp.pad(outputs, padding), status)

    def used(self) -> "Notebook":
        """Without the empty rows, where shapes may vary."""
        count = xp.maximum(xp.sum(self.status != EMPTY), 1)
        return Notebook(*(at_least(count, part) for part in self))

    @property
    def valued(self) -> Array:
        return (self.status == DONE) & (self.outputs[:, 0] < xp.inf)

    @property
    def violations(self) -> Array:
        return xp.sum(xp.maximum(self.outputs[:, 1:], 0), axis=1)

    def leader(self, values: Array) -> Array:
        """The row with the least violation, and then the least of `values`."""
        violations = xp.where(self.valued, self.violations, xp.inf)
        return xp.argmin(xp.where(self.valued & (violations == violations.min()), values, xp.inf))

    def awaiting(self, row: Array) -> "Notebook":
        """With the nearest pending row moved there, as its point may have been replaced."""
        gaps = xp.where(self.status == PENDING, xp.abs(self.rows - row[None]).max(axis=1), xp.inf)
        place = xp.where(gaps.min() < xp.inf, gaps.argmin(), len(gaps))
        return self._replace(rows=scattered(self.rows, place[None], row[None]))

    def written(self, row: Array, outputs: Array, status: int, distances: Array) -> "Notebook":
        """A result takes the place of its pending row. If all is full, the most distant row goes."""
        awaited = (self.status == PENDING) & xp.all(self.rows == row[None], axis=1) & (status == DONE)
        free = awaited | ((self.status == EMPTY) & ~xp.any(awaited))
        place = xp.where(xp.any(free), xp.argmax(free), xp.argmax(distances))[None]
        new = row, outputs, xp.int32(status)
        return Notebook(*(scattered(old, place, part[None]) for old, part in zip(self, new, strict=True)))
