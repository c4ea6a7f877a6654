"""A search of one variable at a time over its whole range, for an optimum that no local step leads to.

It finds a peak that a fit has missed, or the right one of a frequency's many optima. A trial goes to the
vertex of a promising parabola, or else halves the interval where a better value would need the least
curvature (Brent-STEP; Baudiš and Pošík, 2015).

Three points first show whether the variables' effects add up. If they do, one pass over all is worth its
cost. If not, it goes on only while it helps.
"""

from typing import NamedTuple

from jax import Array

from jaxes.core.outcome import Outcome
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.phases.line_search import parabola
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_TRIALS, _FEWEST = 48, 10  # For a line; the fewest are for one that looks convex.
# As shares of the range, and of the values' typical height above the best.
_FINEST, _TELLING = 1e-4, 1e-3
# The lines that it may scan in vain; each that helps earns as many more.
_PATIENCE = 3
_TESTS, _ADDITIVE = 3, 0.02


@stored_as("center value low high variable places values trials trial patience left helped additive")
class Scan(NamedTuple):
    center: Array
    value: Array
    low: Array
    high: Array
    variable: Array
    places: Array  # Rising, from 0 at `low` to 1 at `high`; then +inf.
    values: Array
    trials: Array  # On this line. It is negative during the test.
    trial: Array
    patience: Array
    left: Array  # Lines to go.
    helped: Array
    additive: Array

    @classmethod
    def through(
        cls, center: Array, value: Array, ends: tuple[Array, Array], variable: Array, eager: Array
    ) -> "Scan":
        """Unless it is `eager`, it ends at once where the variables interact."""
        low, high, no = xp.minimum(ends[0], center), xp.maximum(ends[1], center), xp.zeros((), bool)
        rows = xp.zeros(_TRIALS + 1, center.dtype)
        return cls(
            *(center, value, low, high, variable, rows, rows, xp.int32(-_TESTS), rows[0]),
            *(xp.int32(_PATIENCE) * eager, xp.int32(len(center)), no, no),
        )

    @property
    def size(self) -> int:
        return 1

    @property
    def ended(self) -> Array:
        return (self.trials >= 0) & (((self.patience <= 0) & ~self.additive) | (self.left <= 0))

    def _on_line(self, place: Array) -> Array:
        own = xp.arange(len(self.center)) == self.variable
        return xp.where(own, self.low + place * (self.high - self.low), self.center)

    def propose(self, region: Region, rows: int) -> Array:
        # The test moves the even variables, then the odd ones, then all.
        moved = (xp.arange(len(self.center)) % 2 == self.trials + _TESTS) | (self.trials == -1)
        farther = xp.where(self.high - self.center > self.center - self.low, self.high, self.low)
        tested = self.center + moved * 0.3 * (farther - self.center)
        return xp.where(self.trials < 0, tested, self._on_line(self.trial))[None].repeat(rows, axis=0)

    def update(self, region: Region, outcome: Outcome, best: Array) -> "Scan":
        value = outcome.value[0]
        return lazy.branch(self.trials < 0, lambda: self._tested(value), lambda: self._tried(value))

    def _tested(self, value: Array) -> "Scan":
        rises = xp.concatenate([(value - self.value)[None], self.values[:-1]])
        both, odd, even = rises[:_TESTS]
        additive = xp.abs(both - odd - even) <= _ADDITIVE * xp.minimum(xp.abs(odd), xp.abs(even))
        going = self._replace(values=rises, trials=self.trials + 1, additive=additive & (both != 0))
        return lazy.either(going.trials == 0, going._at_line(), going)

    def _at_line(self) -> "Scan":
        first, place = (
            xp.arange(_TRIALS + 1) == 0,
            ((self.center - self.low) / (self.high - self.low))[self.variable],
        )
        return self._replace(
            places=xp.where(first, place, xp.inf),
            values=xp.where(first, self.value, xp.inf),
            trials=xp.int32(0),
            trial=xp.zeros_like(place),
        )

    def _tried(self, value: Array) -> "Scan":
        index, slot = xp.arange(_TRIALS + 1), xp.sum(self.places <= self.trial)
        places, values = (
            xp.where(index < slot, old, xp.where(index == slot, new, old[index - 1]))
            for old, new in ((self.places, self.trial), (self.values, value))
        )
        trials, best, finite = self.trials + 1, values.min(), values < xp.inf
        heights = xp.where(finite, values - best, xp.where(finite, values - best, 0).max())
        # A mean that the steep sides of a bowl hardly sway.
        typical = (
            xp.square(xp.sum(xp.where(finite, heights, 0) ** 0.25) / xp.sum(finite, dtype=best.dtype)) ** 2
        )
        margin, widths = _TELLING * typical, places[1:] - places[:-1]

        roots = xp.sqrt(heights + margin)
        difficulty = xp.where(
            (widths > _FINEST) & (widths < xp.inf), (roots[:-1] + roots[1:]) / widths, xp.inf
        )
        easiest = xp.argmin(difficulty)
        triples = [xp.array([row[:-2], row[1:-1], row[2:]]) for row in (places, heights)]
        vertices, depths = parabola(*triples)
        dips = (heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:]) & (places[2:] < xp.inf)
        promises = xp.where(
            dips & (xp.abs(vertices - places[1:-1]) > _FINEST), heights[1:-1] - depths, xp.inf
        )
        by_parabola = (promises.min() < -margin) & (trials % 6 > 0)
        trial = xp.where(by_parabola, vertices[promises.argmin()], places[easiest] + widths[easiest] / 2)
        going = self._replace(
            places=places, values=values, trials=trials, trial=xp.where(trials == 1, 1, trial)
        )
        slopes = (values[1 : _FEWEST + 1] - values[:_FEWEST]) / widths[:_FEWEST]
        convex = (trials == _FEWEST) & xp.all(slopes[1:] > slopes[:-1])
        return lazy.branch((trials == _TRIALS) | convex, lambda: going._next_line(margin), lambda: going)

    def _next_line(self, margin: Array) -> "Scan":
        places, values, best = self.places, self.values, self.values.min()
        helps = best < self.value - 0.01 * margin
        return self._replace(
            center=xp.where(best < self.value, self._on_line(places[values.argmin()]), self.center),
            value=best,
            variable=(self.variable + 1) % len(self.center),
            patience=self.patience + xp.where(helps, xp.int32(_PATIENCE), -1),
            left=self.left - 1,
            helped=self.helped | helps,
        )._at_line()
