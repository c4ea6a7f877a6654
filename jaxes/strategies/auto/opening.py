"""How `auto` opens a run that is stepped in NumPy, before it hands over to the search that it wraps.

- Where evaluations are few, a Gaussian process looks all over.
- A trust region takes up x0, or the best point of that process.
- Where neither is called for, a look at two values shows whether they have few digits. If so,
  differences would measure nothing, and the trust region goes first after all.
"""

from typing import Any

import numpy as np

from jaxes.core import capabilities
from jaxes.core.capabilities import Recommendation, Recommends, Relays, RunsInNumPy, TakesGuests
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Feedback, Replacements
from jaxes.numerics import random
from jaxes.numerics.arrays import xp
from jaxes.phases.trust.resolution import has_few_digits
from jaxes.phases.trust.search import FIRST_RADIUS, Purpose, TrustRegion
from jaxes.space.region import Found, Region
from jaxes.strategies.auto.opened import Champion, Opened, OpeningState, Slip, Stage, Turn
from jaxes.strategies.auto.portfolio import Portfolio
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static

_DIFFERENCE = 1e-7
_FEW_DIGITS, _ASSUMED_PRECISION, _WORST_PRECISION = 1e-10, 5e-6, 1e-3
_PATIENCE = 100  # A round waits for a late point until this many others are back.
# The trust region follows the process after so many evaluations, or once that has narrowed to this radius.
_BEFORE_POLISH, _BEFORE_POLISH_PER_VARIABLE, _NARROW = 40, 3, 2.0**-5
_NOTABLE = 0.1  # Steps of the trust region that are shorter tell the process nothing.
# A search in generations follows the process only with so many evaluations left, and with this step size.
_WORTH_A_START, _FIRST_STEP = 100, 0.3
_GUEST = -1  # The turn of a point that was never asked for.


class Opening(Opened, Relays, RunsInNumPy, TakesGuests):
    process: Any  # A `ProcessSearch`. It is asked for points only if the run is `expensive`.
    expensive: bool = static()
    reals: tuple[int, ...] = static()  # The coordinates that the trust region moves; none if there is none.
    first: Stage = static()
    budget: Any = 0

    def successor(self, state: OpeningState) -> Opened | None:
        return Opened(base=self.base) if state.stage == Stage.BASE else None

    def start(self, key: Any, region: Region) -> OpeningState:
        row = (process := self.process.start(key, region)).drawn
        drawn = self.process.in_units(row, region)[None]
        x = with_x0_first(drawn, self.process.x0, xp.bool_(True), region)[0]
        local = TrustRegion.at(row[list(self.reals)], self.process.count) if self.reals else None
        return OpeningState(
            *(self.base.start(key, region), process if self.expensive else None, local, self.first, Turn()),
            *(Champion(row, x, np.inf, np.inf, np.False_), row, np.inf, np.full(2, np.inf), 0.0),
            *(row, 0, np.zeros(2, int), np.False_),
        )

    def _sides(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = region.sides
        return np.asarray(lower)[list(self.reals)], np.asarray(upper)[list(self.reals)]

    def _row_at(self, state: OpeningState, point: np.ndarray) -> np.ndarray:
        row = state.anchor.copy()
        row[list(self.reals)] = point
        return row

    def _round_size(self, state: OpeningState) -> int:
        """The first round of the trust region begins with its start."""
        return 1 if state.stage == Stage.LOOK else state.local.size + (not state.local.rounds)

    def _offer(self, key: Any, state: OpeningState, region: Region) -> Any:
        turn, draws = state.turn, random.normal(key, (region.dim,), np.float64)
        if state.stage == Stage.LOCAL:
            if (place := turn.issued - (not state.local.rounds)) < 0:
                return state.anchor
            return self._row_at(
                state, state.local.offer(place, self._sides(region), draws[: len(self.reals)])
            )
        if not state.asked:
            return state.anchor
        # A value with few digits may be that of a round x0. One with many may come from rounded parts.
        near = turn.number and not turn.issued and not has_few_digits(state.outset)
        step = draws / np.linalg.norm(draws) * (_DIFFERENCE if near else 1.0)
        return region.fold(region.unfold(state.anchor[None]) + step[None])[0]

    def propose(self, key: Any, state: OpeningState, region: Region) -> tuple[Any, Slip, OpeningState]:
        points, slip, later = super().propose(key, state, region)
        if state.stage == Stage.BASE:
            return points, slip, later
        if state.stage == Stage.GLOBAL:
            _, (row,), process = self.process.propose(key, state.process, region)
            state = state._replace(process=process)
        else:
            row, turn = self._offer(key, state, region), state.turn
            slip = slip._replace(awaited=turn.issued < self._round_size(state))
            state = state._replace(turn=turn._replace(issued=turn.issued + 1))
        return points, slip._replace(row=row, size=1), state._replace(drawn=row, asked=state.asked + 1)

    def memo_for_guest(self, state: OpeningState) -> Slip | None:
        return None if state.stage == Stage.BASE else Slip(None, state.drawn, Stage.GLOBAL, _GUEST, False, 1)

    def replaced(self, state: OpeningState, region: Region, memo: Slip, new: Replacements) -> Slip:
        if memo.stage == Stage.BASE:
            return super().replaced(state, region, memo, new)  # type: ignore[no-any-return]
        return memo._replace(row=self.process.rows_of(new, region)[0])

    def decode(self, state: OpeningState, region: Region, points: Any) -> Any:
        if state.stage == Stage.BASE:
            return super().decode(state, region, points)
        return self._in_units(state, state.drawn, region)[None].repeat(len(points), axis=0)

    def decode_center(self, state: OpeningState, region: Region, center: Any) -> Any:
        return (
            super().decode_center(state, region, center)
            if state.stage == Stage.BASE
            else self._answer(state).x
        )

    def _in_units(self, state: OpeningState, row: np.ndarray, region: Region) -> Any:
        """The way from x0 to its row and back would round it."""
        return state.best.x if np.array_equal(row, state.best.row) else self.process.in_units(row, region)

    def _answer(self, state: OpeningState) -> Champion:
        return state.best

    def learn(self, key: Any, state: Any, region: Region, memo: Slip, feedback: Feedback) -> OpeningState:
        if state.stage == Stage.BASE:
            return super().learn(key, state, region, memo, feedback)
        value, limits = feedback.outcome.value[:1], feedback.outcome.constraints
        outputs = np.append(value, () if limits is None else limits[0])
        state = self._counted(state, region, memo, outputs)
        if self.expensive and (memo.stage == Stage.GLOBAL or state.local.radius > _NOTABLE):
            process = state.process
            if memo.stage == Stage.GLOBAL and memo.turn != _GUEST:
                process = process._replace(notebook=process.notebook.awaiting(memo.row))
            told = self.process.told(process, region, memo.row, outputs, feedback.target)
            if memo.turn == _GUEST:  # It was no attempt, and so is no miss.
                told = self.process.with_radius(told._replace(misses=process.misses), region, process.radius)
            state = state._replace(process=told)
        if state.stage == Stage.GLOBAL:
            return self._after_global(key, state, region)
        turn, awaited = state.turn, bool(memo.awaited and memo.turn == state.turn.number)
        state = state._replace(turn=turn._replace(back=turn.back + awaited, age=turn.age + 1))
        over = state.turn.back == self._round_size(state) or turn.age > _PATIENCE
        if state.stage == Stage.LOOK:
            return self._looked(key, state, region, outputs[0] if awaited else np.inf) if over else state
        if np.array_equal(self._row_at(state, point := memo.row[list(self.reals)]), memo.row):
            state = state._replace(local=state.local.told(point, outputs, awaited))
        return self._after_round(key, state, region) if over else state

    def _counted(self, state: OpeningState, region: Region, memo: Slip, outputs: np.ndarray) -> OpeningState:
        best, violation, value = state.best, np.maximum(outputs[1:], 0).sum(), outputs[0]
        # The look leaves the start to the search that follows.
        looks = state.stage == Stage.LOOK and memo.turn != _GUEST
        wanted = value < np.inf and (not looks or np.array_equal(memo.row, state.anchor))
        if wanted and (violation, value) < (best.violation, best.value):
            settled = best.settled & (value > best.value - state.margin)
            best = Champion(memo.row, self._in_units(state, memo.row, region), violation, value, settled)
        return state._replace(
            best=best, counts=state.counts + (memo.stage == np.array([Stage.LOCAL, Stage.GLOBAL]))
        )

    def _looked(self, key: Any, state: OpeningState, region: Region, value: float) -> OpeningState:
        if value < np.inf and not state.turn.number:
            return _in_stage(state._replace(outset=value), Stage.LOOK)
        if value < np.inf and (
            value == state.outset or (has_few_digits(state.outset) and has_few_digits(value))
        ):
            state = state._replace(precision=_ASSUMED_PRECISION)
            if self.reals:
                return _in_stage(state, Stage.LOCAL)
        return self._handed_over(key, state, region)

    def _after_round(self, key: Any, state: OpeningState, region: Region) -> OpeningState:
        local, best = state.local.advanced(self._sides(region)), state.best
        state = _in_stage(state._replace(local=local), Stage.LOCAL)
        if not local.ended:
            return state
        # Within the tolerance of an equality, another point may be a little better.
        here, room = local.samples.here, max(10 * local.noise[0], 1e-5 * abs(best.value))
        settled = np.bool(local.move.purpose == Purpose.SETTLED and here[0] <= best.value + room)
        # Among few digits, a slight slope may have been lost.
        doubted = local.precision > _FEW_DIGITS and _has_gained(state)
        state = state._replace(
            best=best._replace(settled=settled),
            polished=np.array([best.violation, best.value]),
            precision=min(float(local.precision), _WORST_PRECISION),
        )
        if doubted:
            return self._from_the_best(state, FIRST_RADIUS)
        if not self.expensive:
            return self._handed_over(key, state, region)
        process = state.process
        if local.samples.size and local.radius <= _NOTABLE:
            process = self.process.told(
                process, region, self._row_at(state, local.samples.point), here, -np.inf
            )
        state = state._replace(process=self.process.with_radius(process, region, np.float64(1)))
        return self._after_global(key, _in_stage(state, Stage.GLOBAL), region)

    def _from_the_best(self, state: OpeningState, radius: float) -> OpeningState:
        local = TrustRegion.at(state.best.row[list(self.reals)], self.process.count, radius)
        return _in_stage(state._replace(local=local, anchor=state.best.row), Stage.LOCAL)

    def _after_global(self, key: Any, state: OpeningState, region: Region) -> OpeningState:
        process, best, dim = state.process, state.best, len(self.reals)
        leader, narrow, left = process.leader, process.radius <= _NARROW, self.budget - state.asked
        if (leader.violation, leader.value) < (best.violation, best.value):  # It is of a warm start.
            best = Champion(leader.row, leader.x, leader.violation, leader.value, np.False_)
        state = state._replace(
            best=best, process=self.process.with_radius(process, region, np.float64(1)) if narrow else process
        )
        due = narrow or state.counts[1] >= _BEFORE_POLISH + _BEFORE_POLISH_PER_VARIABLE * len(best.row)
        if dim and due and _has_gained(state) and left >= 3 * dim + 10:
            return self._from_the_best(state, FIRST_RADIUS / 3)
        worthwhile = isinstance(self.base, Portfolio) or left >= _WORTH_A_START
        over = state.counts[1] >= self.process.samples
        return self._handed_over(key, state, region) if over and worthwhile else state

    def _handed_over(self, key: Any, state: OpeningState, region: Region) -> OpeningState:
        best, is_portfolio, region = (
            self._answer(state),
            isinstance(self.base, Portfolio),
            self._within(state, region),
        )
        point = region.unfold(best.row[None, : region.dim])[0]
        step = _FIRST_STEP if self.expensive and not is_portfolio else 1.0
        found = Found(best.x, best.value, step, best.settled, state.asked)
        inner = self.base.start(key, region._replace(low=point, high=point, found=found))
        if is_portfolio:  # It would begin by evaluating that point.
            points, memo, inner = self.base.propose(key, inner, region)
            values = xp.where(np.arange(len(points)) == 0, best.value, np.inf)
            inner = self.base.learn(key, inner, region, memo, Feedback(values, Outcome(values), -np.inf))
        return _in_stage(state._replace(inner=inner), Stage.BASE)


def _has_gained(state: OpeningState) -> bool:
    """Clearly, since the trust region last ended."""
    violation, value = state.best.violation, state.best.value
    return bool(value < np.inf and (violation, value + 10 * state.margin) < tuple(state.polished))


def _in_stage(state: OpeningState, stage: Stage) -> OpeningState:
    return state._replace(stage=stage, turn=Turn(state.turn.number + 1))


class NoisyOpening(Opening, Recommends):
    def successor(self, state: OpeningState) -> Opened | None:
        return super().successor(state) if state.inner.recent < np.inf else None

    def _answer(self, state: OpeningState) -> Champion:
        return state.best._replace(row=state.process.leader.row, x=state.process.leader.x)

    def recommendation(self, state: OpeningState) -> Recommendation:
        """That of the process stands until the wrapped search has values of its own."""
        later = capabilities.recommendation(self.base, state.inner)
        return later if later.value < np.inf else self.process.recommendation(state.process)

    def verdict(self, state: OpeningState) -> Any:
        return super().verdict(state) if state.stage == Stage.BASE else self.process.verdict(state.process)
