"""Whether the user's derivatives fit the values.

Between two near points, the change of the value is their distance times the mean of their slopes.
"""

from typing import NamedTuple

from jax import Array

from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.support.stored_names import stored_as

# A mismatch must show on the first length, and again on the second beside it, where no kink is likely to be.
_LENGTHS = 1e-2, 1e-5
_TOLERANCE, _SUSPICIOUS_STEPS = 0.1, 3


@stored_as("x value gradient")
class Sounding(NamedTuple):
    x: Array
    value: Array
    gradient: Array


def _has_few_digits(value: Array) -> Array:
    whole = value / 10 ** (xp.floor(xp.log10(abs(value))) - 8)
    return (abs(whole - xp.round(whole)) < 1e-4) | (value.astype(xp.float32) == value)


def mismatch(first: Sounding, second: Sounding) -> Array:
    move, change = second.x - first.x, second.value - first.value
    terms = (first.gradient + second.gradient) / 2 * move
    coarse = _has_few_digits(first.value) & _has_few_digits(second.value)
    noise = xp.where(coarse, 3e-5, 1e-11) * xp.maximum(abs(first.value), abs(second.value))
    size = xp.maximum(xp.linalg.norm(terms), abs(change))
    return (abs(change - terms.sum()) > _TOLERANCE * size + noise) & (second.value < xp.inf)


@stored_as("last trial turn suspicion audits wrong")
class Audit(NamedTuple):
    last: Sounding
    trial: Array
    turn: Array  # 0 while none is under way.
    suspicion: Array  # The steps in a row that have shown a mismatch.
    audits: Array
    wrong: Array

    @classmethod
    def blank(cls, x: Array) -> "Audit":
        zero = xp.int32(0)
        return cls(Sounding(x, xp.zeros_like(x[0]), x), x, zero, zero, zero, zero > 0)

    def watched(self, first: Sounding, second: Sounding) -> "Audit":
        """After a step of a descent. On long ones, a mismatch proves nothing."""
        return self._replace(suspicion=(self.suspicion + 1) * mismatch(first, second))

    @property
    def is_suspicious(self) -> Array:
        """Each audit that finds nothing makes the next one rarer."""
        return self.suspicion >= _SUSPICIOUS_STEPS * (1 + self.audits)

    def begun(self, key: Array, at: Sounding, sides: tuple[Array, Array], turn: int = 1) -> "Audit":
        draws = 2 * random.uniform(key, at.x.shape, at.x.dtype) - 1
        move = _LENGTHS[turn - 1] * (draws + xp.sign(draws)) / 2 * xp.maximum(abs(at.x) * 1e-3, 1)
        outside = (at.x + move < sides[0]) | (at.x + move > sides[1])
        trial = xp.clip(at.x + xp.where(outside, -move, move), *sides)
        return self._replace(last=at, trial=trial, turn=xp.int32(turn), suspicion=0 * self.suspicion)

    def told(self, key: Array, found: Sounding, sides: tuple[Array, Array]) -> "Audit":
        differs = mismatch(self.last, found)
        over = self._replace(turn=0 * self.turn, audits=self.audits + 1, wrong=differs)
        return lazy.branch(differs & (self.turn == 1), lambda: self.begun(key, found, sides, 2), lambda: over)
