"""In NumPy: `Descents` on a function that gives only its residuals. The slopes come from differences.

A round is a trial and the points beside it. These wait until the trial has been taken, unless more are asked
for while it is out: then there are workers to spare.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxes.core.capabilities import Asynchronous, Decodes, Ragged, RunsInNumPy
from jaxes.core.outcome import Slopes
from jaxes.core.strategy import Feedback, Wrapper
from jaxes.numerics import random
from jaxes.space.region import Region
from jaxes.strategies.descents.evolution import popsize
from jaxes.strategies.descents.search import Descents
from jaxes.support.stored_names import stored_as

_SHORTEST, _LONGEST, _AIM = 1e-7, 1e-2, 5e-4  # Relative steps, and the error that they aim at.
_USABLE, _LOST = 0.05, 0.3  # Errors of a difference.
_STRETCH, _MOST_STRETCH = 1e3, 1e9
_FAINT = 1e-14  # A change of the residuals, relative to their length.


@stored_as("inner points values residuals size issued back round length stretch error flipped")
class DifferencesState(NamedTuple):
    inner: Any
    points: Any
    values: Any  # NaN until each is back.
    residuals: Any  # It has no columns until their number is known.
    size: Any
    issued: Any
    back: Any
    round: Any
    length: Any  # The relative step.
    stretch: Any  # For each variable whose step has had no effect.
    error: Any  # Of a difference, relatively; NaN until it has been measured.
    flipped: Any  # Whether the steps go the other way, after a failure.


@stored_as("round row count")
class Stub(NamedTuple):
    round: Any
    row: Any
    size: Any


class Differences(Wrapper, Asynchronous, Decodes, Ragged, RunsInNumPy):
    name: ClassVar[str] = "auto"

    base: Descents

    def inner(self) -> Descents:
        return self.base

    def candidate_count(self, memo: Stub) -> Any:
        return memo.size

    def start(self, key: Any, region: Region) -> DifferencesState:
        rows = max(region.dim + 2, popsize(region.dim))
        length = max(_SHORTEST, float(np.finfo(region.dtype).eps) ** 0.5)
        blank = np.zeros((rows, region.dim)), np.zeros(rows), np.zeros((rows, 0)), 0, 0, 0, 0
        state = DifferencesState(
            self.base.start(key, region), *blank, length, np.ones(region.dim), np.nan, np.False_
        )
        return self._with_round(state, region)

    def _with_round(self, state: DifferencesState, region: Region, again: bool = False) -> DifferencesState:
        """`again`, it keeps the trial's result."""
        inner, (lower, upper) = state.inner, region.sides
        if inner.evolving:
            points = inner.evolution.points
        else:
            x, least = inner.descent.trial, 1e-2 if state.length < 1e-5 else 0.3
            steps = np.maximum(state.length * np.clip(abs(x), least, 4) * state.stretch, abs(x) * 1e-11)
            steps = np.minimum(steps, (upper - lower) / 4) * (-1 if state.flipped else 1)
            steps = np.where((x + steps > upper) | (x + steps < lower), -steps, steps)
            # The last point should give a mix of the others' changes. Its shares suit no grid of digits.
            mixed = x + steps * (0.6 + 0.3 * np.cos(np.arange(len(x))))
            points = np.vstack([x, x + np.diag(steps), *[mixed] * bool(np.isnan(state.error))])
        values = np.full_like(state.values, np.nan)
        values[: int(again)] = state.values[: int(again)]
        return state._replace(
            points=np.vstack([points, state.points[len(points) :]]),
            values=values,
            size=len(points),
            issued=int(again),
            back=int(again),
            round=state.round + 1,
        )

    def propose(self, key: Any, state: DifferencesState, region: Region) -> tuple[Any, Stub, Any]:
        row, size = min(state.issued, state.size - 1), int(state.issued < state.size)
        return (
            state.points[row][None],
            Stub(state.round, row, size),
            state._replace(issued=state.issued + size),
        )

    def decode(self, state: DifferencesState, region: Region, points: Any) -> Any:
        return self.base.in_units(points, region, np.bool(state.round == 1 and state.issued == 1))

    def learn(self, key: Any, state: Any, region: Region, memo: Stub, feedback: Feedback) -> DifferencesState:
        if memo.round != state.round:
            return state
        value, values, residuals = feedback.fitness[0], state.values.copy(), state.residuals
        values[memo.row] = value
        if value < np.inf and not state.inner.evolving:
            (own,) = feedback.outcome.residuals
            residuals = residuals.copy() if residuals.size else np.zeros((len(values), len(own)))
            residuals[memo.row] = own
        state = state._replace(values=values, residuals=residuals, back=state.back + 1)

        inner = state.inner
        if inner.evolving and state.back == state.size:
            for row, own in enumerate(values[: state.size]):
                inner = self.base.told(
                    random.fold(key, row), inner, region, own, inner.descent.slopes, feedback.target
                )
            return self._with_round(state._replace(inner=inner), region)
        if inner.evolving or np.isnan(values[0]):
            return state
        if not inner.descent.takes(values[0]):
            return self._told(key, state, region, inner.descent.slopes, feedback.target)
        return self._differenced(key, state, region, feedback.target) if state.back == state.size else state

    def _told(self, key: Any, state: Any, region: Region, slopes: Slopes, target: Any) -> DifferencesState:
        inner = self.base.told(key, state.inner, region, state.values[0], slopes, target)
        return self._with_round(state._replace(inner=inner, flipped=np.False_), region)

    def _differenced(self, key: Any, state: Any, region: Region, target: Any) -> DifferencesState:
        failed, dim = state.values[1 : state.size] == np.inf, region.dim
        if failed[:dim].any() and not state.flipped:
            return self._with_round(state._replace(flipped=np.True_), region, again=True)
        changes = np.where(failed[:, None], 0, state.residuals[1 : state.size] - state.residuals[:1])
        moves = state.points[1 : state.size] - state.points[:1]
        jacobian, sizes = (changes[:dim] / np.diagonal(moves)[:, None]).T, np.linalg.norm(changes, axis=1)
        if len(changes) > dim and not failed.any():
            error = np.linalg.norm(changes[dim] - jacobian @ moves[dim]) / sizes.max() if sizes.any() else 1.0
            factor = _STRETCH if error > _LOST else max(error / _AIM, 1)
            longer = state._replace(length=min(state.length * factor, _LONGEST))
            if error > _USABLE and state.length < _LONGEST:
                return self._with_round(longer, region, again=True)
            # Where nothing changes, nothing has been learned of the digits.
            state = (
                longer._replace(error=min(error, _AIM)) if sizes.any() else state._replace(length=_SHORTEST)
            )
        most = min(_MOST_STRETCH, 10 / state.length)
        # The small residuals show such a change, but it may be lost in the rounding of the large ones.
        faint = (sizes[:dim] > 0) & (sizes[:dim] < _FAINT * np.sqrt(state.values[0])) & (state.stretch < most)
        if faint.any():
            stretch = np.where(faint, np.minimum(state.stretch * _STRETCH, most), state.stretch)
            return self._with_round(state._replace(stretch=stretch), region, again=True)
        unseen, ample = sizes[:dim] == 0, sizes[:dim] > 10 * state.length * np.sqrt(state.values[0])
        stretch = np.where(unseen, state.stretch * _STRETCH, state.stretch / np.where(ample, _STRETCH, 1))
        state = state._replace(stretch=np.clip(stretch, 1, most))
        return self._told(key, state, region, Slopes.of(np, state.residuals[0], jacobian), target)
