"""A check on a point at which a search has settled: does a step in any one variable improve on it?

A variable whose first step was far too short has had no visible effect, and so was never searched. Its
probes lengthen until they show one. Those of any other variable end at the first, short one, so the
objective never sees a wild value of a variable that matters.
"""

from typing import NamedTuple

from jax import Array

from jaxes.core.outcome import Outcome
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_FIRST_LENGTH, _GROWTH = 0.01, 30.0


@stored_as("center value margin length lowest helpful")
class Probes(NamedTuple):
    center: Array
    value: Array  # At the centre, and
    margin: Array  # the least difference from it that counts.
    length: Array  # Per variable: that of its next probes, or 0 once it is done;
    lowest: Array  # the value that a probe must beat;
    helpful: Array  # the length of the best probe that did, or 0.

    @classmethod
    def around(cls, center: Array, value: Array, margin: Array, wanted: Array) -> "Probes":
        zeros = xp.zeros_like(center)
        length = xp.where(wanted, zeros + _FIRST_LENGTH, 0)
        return cls(center, value, margin, length, zeros + value - margin, zeros)

    @property
    def size(self) -> Array:
        return 2 * xp.sum(self.length > 0)

    @property
    def ended(self) -> Array:
        return ~xp.any(self.length > 0)

    @property
    def improved(self) -> Array:
        return xp.any(self.helpful > 0)

    def _steps(self, count: int) -> tuple[Array, Array, Array]:
        """For each of `count` rows: its variable, as a mask; its step; and whether it has the full length.

        Rows go in pairs, up and down. Those that are left over try shorter steps.
        """
        row, waiting = xp.arange(count), self.length > 0
        turn, place = xp.divmod(row // 2, xp.maximum(waiting.sum(), 1))
        own = waiting[None] & (xp.cumsum(waiting)[None] - 1 == place[:, None])
        share = xp.where(row % 2, -1, 1) * xp.power(xp.asarray(0.2, self.length.dtype), turn)
        return own, own * self.length[None] * share[:, None], (turn == 0) & (row < count - count % 2)

    def propose(self, region: Region, rows: int) -> Array:
        return self.center[None] + self._steps(rows)[1]

    def update(self, region: Region, outcome: Outcome, best: Array) -> "Probes":
        fitness, reach = outcome.value, region.reach
        own, steps, full = self._steps(len(fitness))
        values = xp.where(own & full[:, None], fitness[:, None], xp.nan)
        tried = xp.any(own & full[:, None], axis=0)
        better = xp.any(values < self.lowest[None], axis=0)
        visible = xp.any(xp.abs(values - self.value) > self.margin, axis=0)
        longer = (better | ~visible) & (self.length < reach)
        length = xp.where(longer, xp.minimum(self.length * _GROWTH, reach), 0)

        values = xp.where(own, fitness[:, None], xp.inf)
        step = xp.take_along_axis(xp.abs(steps), values.argmin(axis=0)[None], axis=0)[0]
        return self._replace(
            length=xp.where(tried, length, self.length),
            lowest=xp.minimum(values.min(axis=0), self.lowest),
            helpful=xp.where(values.min(axis=0) < self.lowest, step, self.helpful),
        )
