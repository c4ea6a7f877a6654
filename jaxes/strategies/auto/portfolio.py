"""What `auto` runs on real and integer variables: CMA-ES, and phases that go before it.

A phase has the first claim on a worker. Any worker that it cannot use gets a point of CMA-ES.
`agenda.py` decides which phase and which run come next.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxes.core import stopping
from jaxes.core.capabilities import Decodes, HasCenter, ManagesRuns, Modelled, Ragged, RunsInNumPy, Sparing
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Feedback, Replacements, Wrapper
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import take
from jaxes.operators import injection
from jaxes.operators.population import one_by_one
from jaxes.phases.scheduler import NONE
from jaxes.space.region import Region
from jaxes.strategies.auto import agenda
from jaxes.strategies.auto.agenda import DESCENT, PROBES, Agenda, Best, PortfolioState
from jaxes.strategies.auto.cma_endings import RUNS, Runs
from jaxes.strategies.auto.cma_runs import RUN, SPARING_RUN, Draws, GrowingCMA
from jaxes.strategies.cma.lq_cmaes import latest_values
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

# The first descent pauses for this many random points, which show whether it is only crawling.
_PAUSE = 6
_SAME, _PRECISE = 1e-7, 1e-4  # In units of sigma0, and of a run's steps.
# A round of a phase waits for a late point until this many others are back, and more per worker.
_PATIENCE, _PATIENCE_PER_WORKER = 100, 30
_AGENDA = 12  # A key stream that no strategy uses.


@stored_as("draws run round row")
class Tickets(NamedTuple):
    draws: Draws
    run: Array
    round: Array  # -1 for points of CMA-ES.
    row: Array  # In that round.


class Portfolio(Wrapper, Modelled, ManagesRuns, Decodes, HasCenter, Ragged, RunsInNumPy, Sparing):
    name: ClassVar[str] = "auto"

    max_restarts: Any
    batches: bool = static(default=False)  # Whether an ask may give several points.
    x0: Any = None  # In the user's units.
    run: GrowingCMA = static(default=RUN)

    def sparing(self, dim: int) -> Self:
        return dataclasses.replace(self, run=SPARING_RUN)

    def inner(self) -> Runs:
        return RUNS

    def batch_size(self, dim: int) -> int:
        return RUN.offer_size(dim) if self.batches else 1

    def candidate_count(self, memo: Tickets) -> Array:
        return xp.sum(memo.draws.valid, dtype=xp.int32)

    def start(self, key: Array, region: Region) -> PortfolioState:
        runs, zero = RUNS.start(key, region), xp.int32(0)
        x, unknown = runs.inner.gaussian.mean, runs.record
        return PortfolioState(
            inner=runs,
            schedule=agenda.first_schedule(x, region),
            best=Best(x, unknown, zero, zero > 0),
            agenda=Agenda.empty(region.dtype),
            asked=zero,
            out=zero,
            nearby=zero > 0,
            wide_runs=zero,
            returns=zero,
            descents=zero + 1,
            stretch=xp.ones_like(x),
            margin=xp.zeros_like(unknown),
            probed=unknown,
            ended=zero,
            verdict=zero,
        )

    def propose(self, key: Array, state: Any, region: Region) -> tuple[Array, Tickets, PortfolioState]:
        run, own, size = state.inner.inner, state.schedule.round, self.batch_size(region.dim)
        # A batch is told as a whole, so where points are evaluated at once, each goes by itself.
        most = xp.where((state.out > 0) | (run.delay > 0.5), xp.int32(1), size)
        pauses = (state.schedule.phases.descent.steps == 2) & (run.told + state.out < _PAUSE)
        most = xp.where(pauses, xp.minimum(most, _PAUSE - run.told), most)
        count, rows = xp.minimum(state.schedule.waiting * ~pauses, most), xp.arange(size, dtype=xp.int32)

        def of_phase() -> Any:
            points = take(own.points, xp.minimum(own.issued + rows, len(own.points) - 1))
            return Draws(xp.zeros_like(points), points, rows < count, rows < 0, 0 * rows, 0 * rows), run

        draws, drawn = lazy.branch(count > 0, of_phase, lambda: self.run.drawn(key, run, region, size, most))
        number = xp.where(count > 0, own.number, -1)
        tickets = Tickets(draws, state.inner.restarts + 0 * rows, number + 0 * rows, own.issued + rows)
        state = state._replace(
            inner=state.inner._replace(inner=drawn),
            schedule=state.schedule._replace(round=own._replace(issued=own.issued + count)),
            asked=xp.minimum(state.asked + 1, 2),
            out=state.out + 1,
        )
        return draws.points, tickets, state

    def replaced(self, state: PortfolioState, region: Region, memo: Tickets, new: Replacements) -> Tickets:
        """It counts as a point of CMA-ES. A phase that has asked for another takes that one to be late."""
        run, old, of_a_phase = state.inner.inner, memo.draws, new.rows & (memo.round >= 0)
        latest = latest_values(run.archive) if run.archive else state.best.value[None]
        draws = old._replace(
            z=injection.singly(run.gaussian, old.z, new, latest, region),
            points=new.over(old.points, region),
            injected=old.injected & ~new.rows,
            generation=xp.where(of_a_phase, run.gaussian.generation.astype(xp.int32), old.generation),
            told=xp.where(of_a_phase, run.told, old.told),
        )
        return memo._replace(draws=draws, round=xp.where(new.rows, -1, memo.round))

    def decode(self, state: PortfolioState, region: Region, points: Array) -> Array:
        return with_x0_first(region.decode(points), self.x0, state.asked == 1, region)

    def learn(
        self, key: Array, state: Any, region: Region, memo: Tickets, feedback: Feedback
    ) -> PortfolioState:
        def learned(key: Array, state: Any, region: Region, rows: Any, fitness: Array) -> PortfolioState:
            return self._learn(key, state, region, rows[0], Feedback(fitness, rows[1], feedback.target))

        batch = key, state, region, (memo, feedback.outcome), feedback.fitness
        return learned(*batch) if self.batches else one_by_one(learned, *batch)

    def _learn(
        self, key: Array, state: Any, region: Region, memo: Tickets, feedback: Feedback
    ) -> PortfolioState:
        count, of_a_phase, fitness = self.candidate_count(memo), memo.round[0] >= 0, feedback.fitness
        current = ~of_a_phase & (memo.run[0] == state.inner.restarts)
        found = Best(
            memo.draws.points[fitness.argmin()], fitness.min(), state.schedule.kind * of_a_phase, count < 0
        )
        met = lazy.branch(current, lambda: _agree(state, region, found), lambda: xp.zeros((), bool))
        met &= feedback.target == -xp.inf  # For a target, that would be too coarse.
        state = lazy.branch(
            found.value < state.best.value, lambda: _improved(state, region, found), lambda: state
        )

        def learned(old: Any) -> Any:
            run = self.run.learned(key, old[0].inner, region, memo.draws, fitness, state.best.x)
            hasty = state.wide_runs < self.max_restarts
            return RUNS.judged(old[0]._replace(inner=run), region, count, feedback, met, hasty)

        runs, reason, margin = lazy.when(
            current & (state.ended == Stop.RUNNING),
            learned,
            (state.inner, xp.int32(Stop.RUNNING), state.margin),
        )
        state = state._replace(
            inner=runs._replace(record=xp.where(current, runs.record, xp.minimum(runs.record, found.value))),
            schedule=state.schedule.told(memo.round[0], memo.row[0], count, feedback.outcome),
            agenda=state.agenda.paid(count * (state.wide_runs > 0), found.source == DESCENT),
            out=state.out - 1,
        )
        # The driver ends a run that diverges.
        reason = reason * (reason != Stop.DIVERGED)
        due = state.schedule.is_due(_PATIENCE + _PATIENCE_PER_WORKER * runs.inner.delay)
        idle = (state.schedule.kind == NONE) & agenda.wants_descents(state, region, self.max_restarts)
        return lazy.when(
            (reason != Stop.RUNNING) | due | idle,
            lambda old: self._planned(key, old, region, due, reason, margin),
            state,
        )

    def _planned(
        self, key: Array, state: PortfolioState, region: Region, due: Array, reason: Array, margin: Array
    ) -> PortfolioState:
        """After a round of a phase, if that is `due`, or after a run, if there is a `reason`."""
        schedule, finished = lazy.when(
            due, lambda old: old[0].advanced(region, state.best.value), (state.schedule, xp.int32(NONE))
        )

        def following(old: PortfolioState) -> PortfolioState:
            own = random.fold(key, _AGENDA)
            return agenda.following(own, old, region, self.max_restarts, finished, reason, margin)

        state = lazy.when(
            (schedule.kind == NONE) | (reason != Stop.RUNNING), following, state._replace(schedule=schedule)
        )
        begun = state.schedule.kind != schedule.kind
        return state._replace(
            schedule=lazy.branch(
                due | begun, lambda: state.schedule.with_next_round(region), lambda: state.schedule
            )
        )

    def center(self, state: PortfolioState) -> Array:
        own = state.inner
        return xp.where(own.attempt.best < own.record, own.inner.gaussian.mean, state.best.x)

    def persists(self, state: PortfolioState) -> bool:
        return True

    def restarts(self, state: PortfolioState) -> Array:
        return state.wide_runs

    def verdict(self, state: PortfolioState) -> Array:
        return state.verdict

    def metrics(self, state: PortfolioState) -> dict[str, Array]:
        runs = state.inner
        return RUNS.metrics(runs) | {
            "converged": runs.converged & (state.schedule.kind != PROBES) & ~state.agenda.probes,
            "descents": state.descents,
            "phase": state.schedule.kind,
            "popsize": RUN.batch_size(len(state.best.x)) << runs.inner.doublings,
        }


def _distance_to_best(state: PortfolioState, region: Region, x: Array) -> Array:
    both = region.fold(xp.array([x, state.best.x]))
    return xp.abs(both[0] - both[1]).max()


def _agree(state: PortfolioState, region: Region, found: Best) -> Array:
    """Whether a run has come upon the point where another search settled.

    A run that began at that point, or was sent there, must have hit it far better than chance would.
    """
    runs, distance = state.inner, _distance_to_best(state, region, found.x)

    def telling() -> Array:
        independent = ~(state.nearby | runs.inner.anchored) & (runs.attempt.best > runs.record)
        precise = distance < _PRECISE * runs.inner.gaussian.spread().deviation.min()
        return (independent | precise) & (runs.converged | state.best.stationary)

    return lazy.branch((distance < _SAME) & (found.value < xp.inf), telling, lambda: distance < 0)


def _improved(state: PortfolioState, region: Region, best: Best) -> PortfolioState:
    runs = state.inner

    def stands() -> Array:
        margin = xp.maximum(state.margin, stopping.rounding_error(runs.attempt.monitor, best.value))
        return (best.value >= state.best.value - margin) | (_distance_to_best(state, region, best.x) < _SAME)

    converged = lazy.branch(runs.converged, stands, lambda: runs.converged)
    return state._replace(best=best, inner=runs._replace(converged=converged))
