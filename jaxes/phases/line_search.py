"""A search along a line, by parabolas, from a point whose value and slope are known.

It is fairly exact, since each of its steps costs one evaluation and the next slope costs one per variable.
"""

from typing import NamedTuple

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.support.stored_names import stored_as

# It ends once the next trial promises less than this share of the gain so far.
_WORTHWHILE = 0.02
_MOST_TRIALS, _MOST_FAILURES = 10, 6


def parabola(places: Array, values: Array) -> tuple[Array, Array]:
    """The vertex of that through three rising places, and how far it lies below the middle value.

    Both are NaN unless it opens upwards.
    """
    left, right = places[1] - places[0], places[2] - places[1]
    before, after = (values[1] - values[0]) / left, (values[2] - values[1]) / right
    bend = (after - before) / (left + right)
    shift = -(before + bend * left) / (2 * xp.where(bend > 0, bend, xp.nan))
    return places[1] + shift, bend * shift**2


@stored_as("trial places values origin slope trials ended")
class Line(NamedTuple):
    trial: Array  # The place to evaluate next.
    places: Array  # The best so far, between its neighbours; +inf while none lies beyond it.
    values: Array
    origin: Array  # The value at 0, and
    slope: Array  # the slope there.
    trials: Array
    ended: Array

    @classmethod
    def start(cls, value: Array, slope: Array, trial: Array) -> "Line":
        places = xp.array([0, 0, xp.inf], value.dtype)
        return cls(trial, places, places + value, value, slope, xp.int32(0), xp.zeros((), bool))

    def after(self, value: Array) -> "Line":
        known = xp.array([self.places, self.values]).T
        (low, best, high), new = known, xp.array([self.trial, value])
        better, beyond = value < best[1], self.trial > best[0]
        low = xp.where(better & beyond, best, xp.where(better | beyond, low, new))
        high = xp.where(better & ~beyond, best, xp.where(beyond & ~better, new, high))
        places, values = xp.array([low, xp.where(better, new, best), high]).T

        # Until the best lies between two others, the slope stands in for a third point.
        found, bracketed = places[1] > 0, places[2] < xp.inf
        far, rise = xp.where(found, places[1], places[2]), xp.where(found, values[1], values[2])
        bend = (rise - self.origin - self.slope * far) / far**2
        by_slope = xp.where(bend > 0, -self.slope / (2 * bend), xp.inf)
        shorter = xp.where(rise < xp.inf, xp.clip(by_slope, 0.01 * far, 0.5 * far), 0.1 * far)
        longer = xp.clip(by_slope, 0.5 * far, 6 * far)
        vertex, depth = parabola(places, values)
        trial = xp.where(found, xp.where(bracketed, vertex, longer), shorter)
        promise = xp.where(bracketed, depth, xp.where(bend > 0, bend * (by_slope - far) ** 2, xp.inf))
        trials = self.trials + 1
        goes_on = xp.where(
            found,
            (promise > _WORTHWHILE * (self.origin - values[1])) & (trials < _MOST_TRIALS),
            trials < _MOST_FAILURES,
        )
        return self._replace(trial=trial, places=places, values=values, trials=trials, ended=~goes_on)
