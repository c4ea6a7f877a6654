"""A search of one variable at a time over its whole range, for an optimum that no local step leads to.

It finds a peak that a fit has missed, or the right one of a frequency's many optima. A trial goes to the
vertex of a promising parabola, or else halves the interval where a better value would need the least
curvature (Brent-STEP; Baudiš and Pošík, 2015). It gives up soon where the variables interact too much.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxes.numerics.arrays import xp
from jax import Array

from jaxes.local.line_search import parabola
from jaxes.numerics import lazy
from jaxes.support.stored_names import stored_as

import os
T = lambda n, d: type(d)(os.environ.get(n, d))
_TRIALS = T('TRIALS',48)
# As shares of the range, and of the values' typical height above the best.
_FINEST, _TELLING = T('FINE',1e-4), T('TELL',1e-3)
# The lines that it may scan in vain; each that helps earns as many more.
_PATIENCE = 3


@stored_as("center value low high variable places values count trial patience left helped")
class Scan(NamedTuple):
    center: Array
    value: Array
    low: Array
    high: Array
    variable: Array
    places: Array  # Rising, from 0 at `low` to 1 at `high`; then +inf.
    values: Array
    count: Array
    trial: Array
    patience: Array
    left: Array  # Lines to go until none has helped since its last turn.
    helped: Array

    @classmethod
    def through(cls, center: Array, value: Array, low: Array, high: Array, variable: Array) -> "Scan":
        low, high = xp.minimum(low, center), xp.maximum(high, center)
        first = xp.arange(_TRIALS + 1) == 0
        places = xp.where(first, ((center - low) / (high - low))[variable], xp.inf)
        return cls(
            *(center, value, low, high, variable, places, xp.where(first, value, xp.inf), xp.int32(0)),
            *(xp.zeros_like(value), xp.int32(_PATIENCE), xp.int32(len(center)), xp.zeros((), bool)),
        )

    @property
    def ended(self) -> Array:
        return (self.patience <= 0) | (self.left <= 0)

    def point(self, place: Array) -> Array:
        own = xp.arange(len(self.center)) == self.variable
        return xp.where(own, self.low + place * (self.high - self.low), self.center)

    def after(self, value: Array) -> "Scan":
        index, slot = xp.arange(_TRIALS + 1), xp.sum(self.places <= self.trial)
        places, values = (
            xp.where(index < slot, old, xp.where(index == slot, new, old[index - 1]))
            for old, new in ((self.places, self.trial), (self.values, value))
        )
        count, best, finite = self.count + 1, values.min(), values < xp.inf
        heights = xp.where(finite, values - best, xp.where(finite, values - best, 0).max())
        # A mean that the steep sides of a bowl hardly sway.
        typical = xp.square(xp.sum(xp.where(finite, heights, 0) ** 0.25) / xp.sum(finite, dtype=best.dtype)) ** 2
        margin, widths = _TELLING * typical, places[1:] - places[:-1]

        roots = xp.sqrt(heights + margin)
        difficulty = xp.where((widths > _FINEST) & (widths < xp.inf), (roots[:-1] + roots[1:]) / widths, xp.inf)
        easiest = xp.argmin(difficulty)
        triples = [xp.array([row[:-2], row[1:-1], row[2:]]) for row in (places, heights)]
        vertices, depths = parabola(*triples)
        dips = (heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:]) & (places[2:] < xp.inf)
        promises = xp.where(dips & (xp.abs(vertices - places[1:-1]) > _FINEST), heights[1:-1] - depths, xp.inf)
        by_parabola = (promises.min() < -margin) & (count % 6 > 0)
        trial = xp.where(by_parabola, vertices[promises.argmin()], places[easiest] + widths[easiest] / 2)
        going = self._replace(places=places, values=values, count=count, trial=xp.where(count == 1, 1, trial))
        return lazy.branch(count == _TRIALS, lambda: going._next_line(margin), lambda: going)

    def _next_line(self, margin: Array) -> "Scan":
        places, values, best = self.places, self.values, self.values.min()
        center = xp.where(best < self.value, self.point(places[values.argmin()]), self.center)
        helps = best < self.value - 0.01 * margin
        following = Scan.through(center, best, self.low, self.high, (self.variable + 1) % len(center))
        return following._replace(
            patience=self.patience + xp.where(helps, xp.int32(_PATIENCE), -1),
            left=xp.where(helps, len(center), self.left) - 1,
            helped=self.helped | helps,
        )
