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

# Of `Slopes.pattern`. Noise stays below the first in 98 of 100 fits, and below the second in 999 of 1,000.
# Unless some point has reached the third, the residuals may be in no order, or too few to tell.
_NOISE, _PATTERN, _TELLING = 11.7, 18.5, 24.0
# A variable whose error, given all others, is above this share of sigma0 may have been fitted to the noise.
_VAGUE = 0.1
NUDGES = 30  # For each variable without a slope.
_SAME = 1e-3  # Ends that differ by this share of the value count as one.
# A descent is given up once it lags by so many times what a step gains.
_HOPELESS, _FEWEST_STEPS = 30.0, 4


class Caution(NamedTuple):
    """The descents that must end at the best optimum, and the fewest in all."""

    clear: tuple[int, int]  # Where the residuals look like noise, and every variable is well determined;
    likely: tuple[int, int]  # where they might be noise; and
    otherwise: tuple[int, int]
    unanimous: int  # So many are enough if all have ended there.
    most: int  # Descents, after which CMA-ES takes a turn; and
    evolutions: int  # the turns, after which the run ends in any case.


@stored_as("x value slopes settled exact varied")
class Optimum(NamedTuple):
    x: Array
    value: Array
    slopes: Slopes
    settled: Array
    exact: Array
    varied: Array  # Whether any value has been another.

    @property
    def blind(self) -> Array:
        """Of a fit: the variables that have no slope at all, as the place of a jump has none."""
        return (xp.diagonal(self.slopes.curvature) == 0) & (self.value < xp.inf)


@stored_as("best hits descents turn nudges evolved pattern converged")
class Findings(NamedTuple):
    best: Optimum
    hits: Array
    descents: Array
    turn: Array  # Descents since CMA-ES last began.
    nudges: Array  # Trials of the best point's blind variables, since it was found.
    evolved: Array
    pattern: Array  # The strongest so far.
    converged: Array

    @classmethod
    def blank(cls, descent: Any) -> "Findings":
        no, zero = xp.zeros((), bool), xp.int32(0)
        best = Optimum(descent.x, descent.value, descent.slopes, no, no, no)
        return cls(best, zero, zero, zero, zero, zero, xp.zeros_like(descent.value), no)

    def having_seen(self, slopes: Slopes) -> "Findings":
        return (
            self if slopes.pattern is None else self._replace(pattern=xp.fmax(self.pattern, slopes.pattern))
        )

    @property
    def is_nudging(self) -> Array:
        """Whether the next descent begins beside the best point, and goes on only if that is better."""
        if self.best.slopes.curvature is None:
            return self.nudges < 0
        return (self.nudges < NUDGES * self.best.blind.sum()) & ~self.best.exact

    def leaves_no_hope(self, descent: Any) -> Array:
        lag, pace = descent.value - self.best.value, xp.maximum(descent.gain, descent.promise)
        crawls = (descent.steps >= _FEWEST_STEPS) & (lag > _HOPELESS * pace) & (lag > _SAME * self.best.value)
        arrived = (abs(lag) < _SAME * self.best.value) & (lag > 0) & (descent.promise < 2 * lag)
        return crawls | (arrived & self.best.settled) | (self.is_nudging & (lag >= 0))

    def after(self, descent: Any, squares: bool) -> "Findings":
        old, value = self.best, descent.value
        same = abs(value - old.value) <= _SAME * abs(value) * (1 if squares else 1e-5)
        same &= value < xp.inf
        exact = descent.settled & descent.is_exact if squares else old.exact
        new = Optimum(descent.x, value, descent.slopes, descent.settled, exact, old.varied)
        leads, moved = value < old.value, descent.gain < xp.inf
        varied = old.varied | moved | exact | (~same & (xp.maximum(value, old.value) < xp.inf))
        return self._replace(
            best=lazy.either(leads, new, old)._replace(varied=varied),
            hits=xp.where(leads & ~same, 1, self.hits + (same & ~self.is_nudging)).astype(xp.int32),
            descents=self.descents + ~self.is_nudging,
            turn=self.turn + ~self.is_nudging,
            nudges=(self.nudges + self.is_nudging) * (same | ~leads),
            converged=self.converged & (same | ~leads),
        )

    def is_sure(self, caution: Caution) -> Array:
        best = self.best

        def enough(hits: int, descents: int) -> Array:
            return (self.hits >= hits) & (self.descents >= descents)

        sure, (_, curvature, pattern, count) = enough(*caution.otherwise), best.slopes
        if curvature is None:
            return sure & best.settled & best.varied
        sure |= (self.hits >= caution.unanimous) & (self.hits == self.descents)
        sharp = xp.all(xp.diagonal(curvature) * _VAGUE**2 * count > best.value)
        clear = (pattern < _NOISE) & sharp & enough(*caution.clear)
        likely = (pattern < _PATTERN) & (enough(*caution.likely) | (self.descents >= 2 * caution.likely[1]))
        sure = (sure & ~best.blind.any()) | ((self.pattern > _TELLING) & (clear | likely))
        return best.exact | (best.settled & sure & ~self.is_nudging)

    def is_tired(self, caution: Caution) -> Array:
        """Of descents. After a run of CMA-ES, one polishes its best point."""
        return ((self.turn >= caution.most) | ((self.evolved % 2 == 1) & (self.turn >= 1))) & ~self.is_nudging

    def evolving(self) -> "Findings":
        return self._replace(turn=0 * self.turn, evolved=self.evolved + 1)
