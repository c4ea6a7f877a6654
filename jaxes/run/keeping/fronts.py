"""The front of a run with several objectives, and what it was at earlier moments."""

from typing import Any, NamedTuple

import numpy as np

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import scattered
from jaxes.operators.pareto import ParetoArchive
from jaxes.support.stored_names import stored_as

MOST_POINTS = 100
MOMENTS = 16  # They are a factor of √2 apart, and the latest take the places of the first.


@stored_as("archive x past counts")
class Kept(NamedTuple):
    archive: ParetoArchive
    x: Any  # A row for each of its slots.
    past: Any  # Its values, at each moment; and
    counts: Any  # the evaluations by then, or 0.

    @classmethod
    def empty(cls, count: int, size: int, dtypes: tuple[Any, Any]) -> "Kept":
        """`dtypes` are those of the points and of the values."""
        archive = ParetoArchive.empty(count, MOST_POINTS, dtypes[1])
        past = xp.broadcast_to(archive.values, (MOMENTS, *archive.values.shape))
        return cls(archive, xp.zeros((MOST_POINTS + 1, size), dtypes[0]), past, xp.zeros(MOMENTS, int))

    def offered(self, x: Any, values: Any) -> "Kept":
        """Rows of points and of their signed values, which are +inf unless they are feasible."""

        frame = self.archive.frame(values)

        def offer(carry: Any) -> Any:
            row, archive, points = carry
            archive, slot = archive.offered(values[row], MOST_POINTS, frame)
            return row + 1, archive, scattered(points, slot[None], x[row][None])

        _, archive, points = lazy.repeated(len(x), offer, (xp.int32(0), self.archive, self.x))
        return self._replace(archive=archive, x=points)

    def noted(self, nfev: Any, running: Any) -> "Kept":
        moment = xp.ceil(2 * xp.log2(xp.maximum(nfev, 1).astype(np.float32)) - 1e-4).astype(xp.int32)
        place = xp.where(running, moment % MOMENTS, MOMENTS)[None]
        return self._replace(
            past=scattered(self.past, place, self.archive.values[None]),
            counts=scattered(self.counts, place, nfev[None]),
        )

    def in_order(self, signs: Any) -> tuple[Any, Any]:
        """For runs on any leading axes: the points and values by the first objective, and then NaN."""
        order = xp.argsort(self.archive.values[..., 0, :], axis=-1)[..., :MOST_POINTS, None]
        x, values = (xp.take_along_axis(part, order, axis=-2) for part in (self.x, self.archive.values.mT))
        live = values[..., :1] < xp.inf
        return xp.where(live, x, xp.nan), xp.where(
            live, values * xp.broadcast_to(signs, values.shape), xp.nan
        )
