"""What the descents have found, and whether that is enough.

The usual sign of a global optimum is that several descents end there. A fit has a better one: at a false
optimum the residuals follow a pattern, and at the true one they look like noise.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core.outcome import Slopes
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.support.stored_names import stored_as

# Of `Slopes.pattern`. Noise stays below the first in 99 of 100 fits. Unless some point has gone beyond the
# second, the residuals may be in no order, or too few to tell.
_NOISE, _TELLING = 9.2, 18.0
_SAME = 1e-3  # Ends that differ by this share of the value count as one.
# A descent is given up once it lags by so many times what a step gains.
_HOPELESS, _FEWEST_STEPS = 30.0, 4


class Caution(NamedTuple):
    """The descents that must end at the best optimum, and the fewest in all."""

    like_noise: tuple[int, int]
    otherwise: tuple[int, int]
    most: int  # Descents, after which CMA-ES takes a turn; and
    evolutions: int  # the turns, after which the run ends in any case.


@stored_as("x value slopes settled exact blind varied")
class Optimum(NamedTuple):
    x: Array
    value: Array
    slopes: Slopes
    settled: Array
    exact: Array
    blind: Array  # Whether some variable has no slope at all there, as the place of a jump has none.
    varied: Array  # Whether any value has been another.


@stored_as("best hits descents turn evolved pattern converged")
class Findings(NamedTuple):
    best: Optimum
    hits: Array
    descents: Array
    turn: Array  # Descents since CMA-ES last began.
    evolved: Array
    pattern: Array  # The strongest so far.
    converged: Array

    @classmethod
    def blank(cls, descent: Any) -> "Findings":
        no, zero = xp.zeros((), bool), xp.int32(0)
        best = Optimum(descent.x, descent.value, descent.slopes, no, no, no, no)
        return cls(best, zero, zero, zero, zero, xp.zeros_like(descent.value), no)

    def having_seen(self, slopes: Slopes) -> "Findings":
        return (
            self if slopes.pattern is None else self._replace(pattern=xp.fmax(self.pattern, slopes.pattern))
        )

    def leaves_no_hope(self, descent: Any) -> Array:
        lag, pace = descent.value - self.best.value, xp.maximum(descent.gain, descent.promise)
        crawls = (descent.steps >= _FEWEST_STEPS) & (lag > _HOPELESS * pace) & (lag > _SAME * self.best.value)
        arrived = (abs(lag) < _SAME * self.best.value) & (lag > 0) & (descent.promise < 2 * lag)
        return crawls | (arrived & self.best.settled)

    def after(self, descent: Any, squares: bool) -> "Findings":
        old, value = self.best, descent.value
        same = abs(value - old.value) <= _SAME * abs(value) * (1 if squares else 1e-5)
        same &= value < xp.inf
        exact = descent.settled & descent.is_exact if squares else old.exact
        blind = xp.any(xp.diagonal(descent.slopes.curvature) == 0) if squares else descent.steps <= 1
        new = Optimum(descent.x, value, descent.slopes, descent.settled, exact, blind, old.varied)
        leads, moved = value < old.value, descent.gain < xp.inf
        varied = old.varied | moved | exact | (~same & (xp.maximum(value, old.value) < xp.inf))
        return self._replace(
            best=lazy.either(leads, new, old)._replace(varied=varied),
            hits=xp.where(leads & ~same, 1, self.hits + same).astype(xp.int32),
            descents=self.descents + 1,
            turn=self.turn + 1,
            converged=self.converged & (same | ~leads),
        )

    def is_sure(self, caution: Caution) -> Array:
        best = self.best

        def enough(hits: int, descents: int) -> Array:
            return (self.hits >= hits) & (self.descents >= descents)

        sure = enough(*caution.otherwise)
        if best.slopes.pattern is not None:
            like_noise = (best.slopes.pattern < _NOISE) & (self.pattern > _TELLING)
            sure |= like_noise & (enough(*caution.like_noise) | (self.descents >= caution.otherwise[1]))
        return best.exact | (best.settled & ~best.blind & sure)

    def is_tired(self, caution: Caution) -> Array:
        """Of descents. After a run of CMA-ES, one polishes its best point."""
        return (self.turn >= caution.most) | ((self.evolved % 2 == 1) & (self.turn >= 1))

    def evolving(self) -> "Findings":
        return self._replace(turn=0 * self.turn, evolved=self.evolved + 1)
