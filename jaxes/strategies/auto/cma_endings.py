"""When a run of CMA-ES within `auto` ends. `agenda.py` decides what follows it."""

from typing import Any

from jax import Array

from jaxes.core import stopping
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Feedback
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.strategies.auto.cma_runs import RUN, GrowingCMA, Milestone
from jaxes.strategies.wrappers.restarts import Attempt, Restarting, RestartState

# A run is adrift after this many windows in which its values neither fall by their own range, nor draw
# together by this factor. On a rugged function, a larger population is then the better use of the budget.
# Results that come late teach less, so with many workers it gets more windows.
_ADRIFT, _CONTRACTION = 4, 3.0


def _after(milestone: Milestone, window: stopping.Window) -> Milestone:
    new = Milestone(window.low, window.high - window.low, xp.int32(0))
    ahead = (new.low < milestone.low - new.range) | ~(new.range > milestone.range / _CONTRACTION)
    return lazy.either(ahead, new, milestone._replace(windows=milestone.windows + 1))


class Runs(Restarting):
    def inner(self) -> GrowingCMA:
        return RUN

    def _multiple(self, state: RestartState) -> Array:
        return 1 << state.inner.doublings

    def _restarted(self, key: Array, state: RestartState, region: Region, due: Array) -> Any:
        return state.inner

    def judged(
        self, state: RestartState, region: Region, count: Array, feedback: Feedback, met: Array, hasty: Array
    ) -> tuple[RestartState, Array, Array]:
        """After `count` results: the run; why it has ended, if it has; and then its `stopping.margin`.

        It has `met` another search at the best point. It is `hasty` if another run is to follow.
        """
        run, (monitor, before, best) = state.inner, state.attempt
        nfev, size = before + count, RUN.batch_size(region.dim) << run.doublings
        best = xp.minimum(best, feedback.fitness.min())
        varied = monitor.window.varied | (stopping.worst_of(feedback.fitness) > best)
        monitor = monitor._replace(window=monitor.window._replace(varied=varied))
        state = state._replace(attempt=Attempt(monitor, nfev, best))

        def looked(_: Any) -> Any:
            observed = state.attempt._replace(monitor=stopping.observe(monitor, run.level))
            new, reason, margin, settled = self._judge(state._replace(attempt=observed), region, feedback)
            milestone = lazy.branch(
                new.window.start > monitor.window.start,
                lambda: _after(run.milestone, observed.monitor.window),
                lambda: run.milestone,
            )
            adrift = hasty & (milestone.windows >= _ADRIFT * (1 + run.delay / size))
            reason = stopping.first_of((reason != Stop.RUNNING, reason), (adrift, Stop.STAGNATION))
            return new, milestone, xp.full_like(run.level, xp.inf), reason, margin, settled

        no_verdict = xp.int32(Stop.RUNNING), xp.zeros_like(best), met & False
        unchanged = monitor, run.milestone, run.level, *no_verdict
        monitor, milestone, level, reason, margin, settled = lazy.when(
            nfev // size > before // size, looked, unchanged
        )
        state = state._replace(
            inner=run._replace(milestone=milestone, level=level),
            attempt=state.attempt._replace(monitor=monitor),
            converged=state.converged | settled | met,
        )
        return state, xp.where(met, xp.int32(Stop.XTOL), reason), margin


RUNS = Runs()
