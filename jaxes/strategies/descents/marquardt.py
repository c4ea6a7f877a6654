"""Levenberg-Marquardt in a box, with Moré's scaling (1978) and Nielsen's rule for the damping (1999)."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core.outcome import Slopes
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import nonzero, row_products, solve_small
from jaxes.support.stored_names import stored_as

Sides = tuple[Array, Array]
_FIRST_DAMPING, _QUICKEST_FALL = 0.3, 0.1
# A step of sigma0 is damped as if it changed the value by this share, however little it does. Without that, a
# variable that hardly acts would fly off.
_INERTIA = 0.05
_TOWARDS_A_BOUND, _NEAR_A_BOUND = 0.8, 1e-2
_STEPS, _STEPS_PER_VARIABLE = 100, 50


@stored_as("x value slopes scales damping growth trial promise gain steps ended settled")
class Marquardt(NamedTuple):
    x: Array
    value: Array  # +inf until x has been evaluated.
    slopes: Slopes
    scales: Array
    damping: Array
    growth: Array  # Of the damping, at the next failure.
    trial: Array
    promise: Array  # What the trial would gain if the residuals were linear.
    gain: Array  # Of the last step that was taken.
    steps: Array
    ended: Array
    settled: Array  # Whether it has ended with nothing left to gain.

    @classmethod
    def at(cls, x: Array) -> "Marquardt":
        zero, no, zeros = xp.zeros((), x.dtype), xp.zeros((), bool), xp.zeros_like(x)
        slopes, inf = Slopes(zeros, xp.zeros((len(x), len(x)), x.dtype), zero, zero), zero + xp.inf
        return cls(x, inf, slopes, zeros, zero + _FIRST_DAMPING, zero + 2, x, inf, inf, xp.int32(0), no, no)

    @property
    def is_exact(self) -> Array:
        """Once it has settled: whether all that is left of the residuals is rounding."""
        return (self.promise >= self.value / 2) | (self.value <= self._rounding)

    @property
    def _rounding(self) -> Array:
        terms = xp.sum(xp.diagonal(self.slopes.curvature) * xp.square(self.x))
        return xp.square(10 * xp.finfo(self.x.dtype).eps) * terms

    def takes(self, value: Array) -> Array:
        """Whether a trial with this value becomes its point, so that it needs the slopes there."""
        return value < self.value

    def told(self, value: Array, slopes: Slopes, sides: Sides, target: Any) -> "Marquardt":
        taken, first = self.takes(value) & xp.isfinite(slopes.curvature).all(), self.value == xp.inf
        ratio = (self.value - value) / nonzero(self.promise)
        fall = xp.where(first, 1, xp.clip(1 - (2 * xp.minimum(ratio, 1) - 1) ** 3, _QUICKEST_FALL, 2))
        scales = xp.maximum(self.scales / 4, xp.diagonal(slopes.curvature))
        moved = self._replace(
            x=self.trial,
            value=value,
            slopes=slopes,
            scales=scales,
            damping=self.damping * fall,
            growth=xp.full_like(self.growth, 4),
            gain=self.value - value,
        )
        stayed = self._replace(damping=xp.maximum(self.damping, 1e-9) * self.growth, growth=2 * self.growth)
        return lazy.either(taken, moved, stayed)._planned(sides, taken, target)

    def _planned(self, sides: Sides, taken: Array, target: Any) -> "Marquardt":
        (lower, upper), x, (gradient, curvature, *_) = sides, self.x, self.slopes
        eps = xp.finfo(x.dtype).eps
        free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        # In these units, the damping is the same for all variables.
        weights = self.scales + _INERTIA * self.value / xp.maximum(xp.square(x / 4), 1)
        units = xp.where(free, 1 / xp.sqrt(nonzero(weights)), 0)
        damping = xp.maximum(self.damping, 10 * eps)
        matrix = units[:, None] * curvature * units[None] + damping * xp.eye(len(x), dtype=x.dtype)
        step = units * solve_small(xp.concatenate([matrix, (units * gradient)[:, None] / -2], axis=1))
        # On a bound, as at a height of zero, other variables may lose their effect. So it is neared first.
        ends = [
            xp.where(abs(x - side) < _NEAR_A_BOUND, side, x + _TOWARDS_A_BOUND * (side - x)) for side in sides
        ]
        trial = xp.clip(x + step, *ends)

        def promised(step: Array) -> Array:
            return -xp.sum(step * (gradient + row_products(curvature, step)))

        scale = xp.minimum(self.value, self.value - target)
        slight = (promised(step) <= eps**0.62 * scale) | xp.all(abs(step) <= 4 * eps * abs(x))
        exact = self.value <= self._rounding
        # A heavy damping may hide a long valley, unless a lighter one has just failed.
        doubted = slight & taken & (damping > eps**0.5)
        settled = ((slight & ~doubted) | exact) & (self.value < xp.inf)
        hopeless = ~(xp.isfinite(trial).all() & (self.value < xp.inf))
        tired = self.steps >= _STEPS + _STEPS_PER_VARIABLE * len(x)
        return self._replace(
            damping=xp.where(doubted, eps**0.6, damping).astype(x.dtype),
            trial=trial,
            promise=promised(trial - x),
            steps=self.steps + 1,
            ended=settled | hopeless | tired,
            settled=settled,
        )
