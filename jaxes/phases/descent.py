"""BFGS from finite differences, in rounds of points that may be evaluated together.

Like CMA-ES, it holds a factor F, and FᵀF estimates the inverse Hessian. Differences are taken along the rows
of F. The curvature along each is then near 1, so one length suits all, however ill-conditioned the problem.
Bounds need no care, since in search coordinates an optimum on a bound is a smooth one.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core.outcome import Outcome
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, nonzero
from jaxes.phases.line_search import Line
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_VALUE, _SLOPES, _LINE, _ENDED = range(4)
# BFGS soon corrects steps that are too long, but not those too short. So F starts this much too large.
_BOLDNESS = 3.0
# After a failure, differences are central and this much longer, in case the values have few digits.
_COARSER, _MOST_FAILURES = 300.0, 2
# It gives up if it would need this many more steps, at its present pace, to reach the best value known.
_HOPE = 20
_STEPS, _STEPS_PER_VARIABLE = 100, 20
_BRIEF_STEPS = 8


@stored_as(
    "stage point value factor slopes step line radius gain steps failures coarseness stationary "
    "bracketed allowance outset"
)
class Descent(NamedTuple):
    stage: Array
    point: Array
    value: Array
    factor: Array
    slopes: Array  # Along the rows of the factor, as is
    step: Array  # the last step.
    line: Line
    radius: Array  # The longest first trial of a line.
    gain: Array  # Per step, lately.
    steps: Array
    failures: Array  # In a row.
    coarseness: Array
    stationary: Array  # Whether it has ended with nothing left to gain.
    bracketed: Array  # Whether the last differences all led upwards.
    allowance: Array  # Of steps.
    outset: Array  # The first value.

    @classmethod
    def at(cls, point: Array, lengths: Array, brief: Array) -> "Descent":
        zeros, none = xp.zeros_like(point), xp.int32(0)
        zero, line = zeros[0], Line.start(zeros[0], zeros[0], zeros[0])
        allowance = xp.where(brief, xp.int32(_BRIEF_STEPS), _STEPS + _STEPS_PER_VARIABLE * len(point))
        return cls(
            *(none, point, zero + xp.inf, xp.diag(lengths), zeros, zeros, line),
            *(zero + 1, zero, none, none, zero + 1, line.ended, line.ended, allowance, zero),
        )

    @property
    def ended(self) -> Array:
        return self.stage == _ENDED

    @property
    def size(self) -> Array:
        """Of the next round."""
        return xp.where(self.stage == _SLOPES, len(self.point) << (self.coarseness > 1).astype(xp.int32), 1)

    def _precision(self, region: Region) -> Any:
        eps = xp.finfo(self.point.dtype).eps
        return eps if region.precision is None else xp.maximum(region.precision, eps)

    def _differences(self, region: Region) -> Array:
        eps, lengths = self._precision(region), xp.abs(self.factor).max(axis=1)
        usual = xp.where(self.steps == 0, 4 * eps**0.5, 2 * xp.sqrt(eps * xp.abs(self.value)))
        shortest = eps**0.7 * (1 + xp.abs(self.point).max()) / lengths
        return xp.minimum(self.coarseness * xp.maximum(usual, shortest), xp.maximum(0.1 / lengths, shortest))

    def _along(self, place: Array) -> Array:
        return self.point - place * matmul(self.slopes, self.factor)

    def propose(self, region: Region, rows: int) -> Array:
        """It needs two rows for each variable."""

        def beside() -> Array:
            offsets = self._differences(region)[:, None] * self.factor
            return self.point[None] + xp.concatenate([offsets, -offsets])

        def single() -> Array:
            point = xp.where(self.stage == _LINE, self._along(self.line.trial), self.point)
            return point[None].repeat(rows, axis=0)

        return lazy.branch(self.stage == _SLOPES, beside, single)

    def update(self, region: Region, outcome: Outcome, best: Array) -> "Descent":
        values = outcome.value
        stage = xp.where(values[0] < xp.inf, xp.int32(_SLOPES), _ENDED)
        return lazy.branch(
            self.stage == _VALUE,
            lambda: self._replace(stage=stage, value=values[0], outset=values[0]),
            lambda: lazy.branch(
                self.stage == _SLOPES,
                lambda: self._measured(region, values),
                lambda: self._searched(region, values[0], best),
            ),
        )

    def _failed(self) -> "Descent":
        stage = xp.where(self.failures + 1 < _MOST_FAILURES, xp.int32(_SLOPES), _ENDED)
        return self._replace(
            stage=stage,
            step=xp.zeros_like(self.step),
            failures=self.failures + 1,
            coarseness=self.coarseness * _COARSER,
        )

    def _measured(self, region: Region, values: Array) -> "Descent":
        dim, lengths = len(self.point), self._differences(region)
        up, down = (values[:dim] - self.value) / lengths, (self.value - values[dim:]) / lengths
        slopes = xp.where(xp.isfinite(up), xp.where(xp.isfinite(down), (up + down) / 2, up), down)
        slopes = xp.where(xp.isfinite(slopes), slopes, 0)

        # The update in product form. Before it, a factor that has proved too small grows as a whole.
        change, step = slopes - self.slopes, self.step
        curving = xp.sum(change * step)
        convex = curving > 1e-6 * xp.linalg.norm(change) * xp.linalg.norm(step)
        growth = xp.where(convex, xp.clip((xp.sum(step**2) / xp.sum(change**2)) ** 0.25, 1, 10), 1)
        turn = step / (growth * xp.sqrt(curving) * xp.linalg.norm(step)) - change / curving
        turn = xp.where(convex, turn, 0)
        growth = xp.where(self.steps == 0, xp.sqrt(_BOLDNESS / nonzero(_length(slopes))), growth)
        factor = growth * (self.factor + xp.outer(turn, matmul(step, self.factor)))
        slopes = growth * (slopes + turn * xp.sum(step * slopes))

        square = xp.sum(slopes**2)
        trial = xp.minimum(1, self.radius / xp.abs(matmul(slopes, factor)).max())
        trial = xp.where(self.steps == 0, trial, xp.minimum(trial, 4 * self.gain / square))
        noise = 8 * self._precision(region) * xp.abs(self.value)
        stationary = (square < noise) & (self.gain < 1e6 * noise) & (self.steps > 0)
        planned = self._replace(
            stage=xp.where(stationary, xp.int32(_ENDED), _LINE),
            factor=factor,
            slopes=slopes,
            line=Line.start(self.value, -square, trial),
            stationary=stationary,
        )
        new = lazy.either(stationary | ((square > 0) & (square < xp.inf)), planned, self._failed())
        return new._replace(bracketed=xp.all((values > self.value) & (values < xp.inf)))

    def _searched(self, region: Region, value: Array, best: Array) -> "Descent":
        line = self.line.after(value)
        return lazy.branch(
            line.ended, lambda: self._moved(region, line, best), lambda: self._replace(line=line)
        )

    def _moved(self, region: Region, line: Line, best: Array) -> "Descent":
        place, point = line.places[1], self._along(line.places[1])
        moved, gain = xp.abs(point - self.point).max(), self.value - line.values[1]
        negligible = moved < self._precision(region) ** 0.7 * (1 + xp.abs(point).max())
        outclassed = (self.steps > 1) & (line.values[1] - best > _HOPE * xp.maximum(self.gain / 4, gain))
        over = negligible | outclassed | (self.steps >= self.allowance)
        advanced = self._replace(
            stage=xp.where(over, xp.int32(_ENDED), _SLOPES),
            point=point,
            value=line.values[1],
            step=-place * self.slopes,
            radius=xp.maximum(self.radius / 2, 3 * moved),
            gain=xp.maximum(self.gain / 4, gain),
            steps=self.steps + 1,
            stationary=negligible & (self.failures == 0),
            failures=xp.int32(0),
        )
        # The scale that the factor took from useless slopes is of no use either.
        unscaled = self.factor / xp.where(self.steps == 0, xp.abs(self.factor).max(), 1)
        return lazy.branch(place > 0, lambda: advanced, self._replace(factor=unscaled)._failed)


def _length(vector: Array) -> Array:
    """Without overflow."""
    largest = nonzero(xp.abs(vector).max())
    return largest * xp.linalg.norm(vector / largest)
