"""Starting again from a fresh point whenever a run has ended.

The criteria are the drivers', applied to the current run. One more ends a run that has all but
settled far above the best of the runs before it: converging there would only spend evaluations.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core import stopping
from jaxes.core.capabilities import ManagesRuns
from jaxes.core.options import store_options
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.strategy import Algorithm, Feedback, Wrapper, algorithm_of, feasible_values
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.strategies import registry
from jaxes.support.pytree import tunable
from jaxes.support.stored_names import stored_as

_STEPS_BETWEEN_LOOKS = 5
# A run is outclassed once its values vary by less than this share of their distance from the record.
# A larger share would also end runs that are making their way along a valley.
_OUTCLASSED = 1e-3
_FRESH_START = 9  # A key stream that no strategy uses.
MOST_RETURNS = 4  # Runs in a row that begin at the best point.


def cautious_sigma(returns: Array, region: Region) -> Array:
    """Each of those begins with much shorter steps than the one before."""
    return xp.power(xp.asarray(0.03, region.dtype), returns)


@stored_as("watch nfev best")
class Attempt(NamedTuple):
    """The current run."""

    monitor: stopping.ConvergenceMonitor
    nfev: Array
    best: Array

    @classmethod
    def new(cls, dtype: Any) -> "Attempt":
        return cls(stopping.start_monitor(dtype), xp.zeros((), int), xp.full((), xp.inf, dtype))


@stored_as("inner attempt steps restarts record converged")
class RestartState(NamedTuple):
    inner: Any
    attempt: Attempt
    steps: Array  # Since the last look at the criteria.
    restarts: Array
    record: Array  # The best value of the runs before, and
    converged: Array  # whether a run has converged at the best value so far.


@stored_as("inner restarts")
class RunMemo(NamedTuple):
    inner: Any
    restarts: Array  # Before the run that proposed the candidate.


class Restarting(Wrapper, ManagesRuns):
    max_restarts: float | None = tunable(None, least=0)

    @abc.abstractmethod
    def _restarted(self, key: Array, state: RestartState, region: Region, due: Array) -> Any:
        """The inner state, for a new run if that is `due`."""

    def _multiple(self, state: RestartState) -> Any:
        """By how much the current run's population exceeds the first."""
        return 1

    def _allowance(self, state: RestartState) -> Any:
        """The evaluations that the current run may spend."""
        return np.inf

    def persists(self, state: RestartState) -> Array:
        return state.restarts < (np.inf if self.max_restarts is None else self.max_restarts)

    def start(self, key: Array, region: Region) -> RestartState:
        attempt, zero = Attempt.new(region.dtype), xp.int32(0)
        return RestartState(
            self.inner().start(key, region), attempt, zero, zero, attempt.best, xp.zeros((), bool)
        )

    def propose(self, key: Array, state: RestartState, region: Region) -> tuple[Array, RunMemo, RestartState]:
        points, memo, inner = self.inner().propose(key, state.inner, region)
        return points, RunMemo(memo, xp.full(len(points), state.restarts)), state._replace(inner=inner)

    def learn(
        self, key: Array, state: RestartState, region: Region, memo: RunMemo, feedback: Feedback
    ) -> RestartState:
        state, reason, _ = self._advanced(key, state, region, memo, feedback)
        return self._concluded(key, state, region, reason)

    def _advanced(
        self, key: Array, state: RestartState, region: Region, memo: RunMemo, feedback: Feedback
    ) -> tuple[RestartState, Array, Array]:
        """The current run after a step; why it has ended, if it has; and then its `stopping.margin`."""
        # What an earlier run proposed counts as a failure to this one, so that it is not drawn back.
        fitness = xp.where(memo.restarts == state.restarts, feedback.fitness, xp.inf)
        monitor, nfev, best = state.attempt
        # With constraints, what the candidates are ranked by moves, and says nothing of progress.
        values = fitness if feedback.outcome.constraints is None else feasible_values(feedback.outcome)
        least, worst = values.min(), stopping.worst_of(feedback.outcome.value)
        if region.noisy:
            monitor = stopping.observe_noisy(monitor, stopping.mean_of(stopping.finite_total(values)), worst)
        else:
            monitor = stopping.observe(monitor, least, worst)
        state = state._replace(
            inner=self.inner().learn(
                key, state.inner, region, memo.inner, feedback._replace(fitness=fitness)
            ),
            attempt=Attempt(monitor, nfev + fitness.size, xp.minimum(best, least)),
            steps=(state.steps + 1) % _STEPS_BETWEEN_LOOKS,
        )
        monitor, _, best = state.attempt
        overtaken = best < state.record - stopping.rounding_error(monitor, best)
        monitor, reason, margin, settled = lazy.when(
            (state.steps == 0) & self.persists(state),
            lambda _: self._judge(state, region, feedback),
            (monitor, xp.int32(Stop.RUNNING), xp.zeros_like(best), xp.zeros((), bool)),
        )
        converged = settled | (state.converged & ~overtaken)
        return (
            state._replace(attempt=state.attempt._replace(monitor=monitor), converged=converged),
            reason,
            margin,
        )

    def _concluded(self, key: Array, state: RestartState, region: Region, reason: Array) -> RestartState:
        # The driver ends a run that diverges: any other would only follow it.
        due = (reason != Stop.RUNNING) & (reason != Stop.DIVERGED)
        return state._replace(
            inner=self._restarted(random.fold(key, _FRESH_START), state, region, due),
            attempt=lazy.either(due, Attempt.new(region.dtype), state.attempt),
            restarts=state.restarts + due,
            record=xp.where(due, xp.minimum(state.record, state.attempt.best), state.record),
        )

    def _elsewhere(self, state: RestartState, region: Region) -> Region:
        return region.widened(self.inner().spread(state.inner).center)

    def _window_length(self, size: Any, dim: int) -> Any:
        """Shorter than a driver's: to end a run too soon costs little when another follows."""
        return 5 * size + 10 * dim

    def _judge(
        self, state: RestartState, region: Region, feedback: Feedback
    ) -> tuple[stopping.ConvergenceMonitor, Array, Array, Array]:
        """The next monitor, a reason, the margin, and whether it has converged at the best value known."""
        inner, (monitor, nfev, best) = self.inner(), state.attempt
        size = inner.generation_size(region.dim) * self._multiple(state)
        length, patience = self._window_length(size, region.dim), inner.patience(region.dim)
        if patience is not None:
            patience = float(patience) + 100.0 * (size - inner.generation_size(region.dim))
        window = monitor.window
        outclassed = (nfev - window.start >= length) & (
            window.high - window.low < _OUTCLASSED * (window.low - state.record)
        )
        known = xp.minimum(best, state.record)
        if region.known is not None:
            known = xp.minimum(known, region.known.fitness[0].astype(region.dtype))
        margin, unsettled = stopping.margin(monitor, best), stopping.is_unsettled(monitor, known)
        monitor, reason = stopping.judge(
            inner, state.inner, region, monitor, nfev, best, feedback.target, length, patience
        )
        if feedback.outcome.constraints is not None:  # The first feasible point may take long.
            reason = xp.where(reason == Stop.ALL_FAILED, xp.int32(Stop.RUNNING), reason)
        given_up = outclassed | (nfev >= self._allowance(state))
        reason = stopping.first_of((reason != Stop.RUNNING, reason), (given_up, Stop.STAGNATION))
        return monitor, reason, margin, stopping.among(reason, CONVERGED) & ~unsettled

    def restarts(self, state: RestartState) -> Array:
        return state.restarts

    def leads(self, state: RestartState) -> Array:
        return state.attempt.best <= state.record

    def metrics(self, state: RestartState) -> dict[str, Array]:
        return self.inner().metrics(state.inner) | {
            "restarts": state.restarts,
            "converged": state.converged,
        }


class Restarts(Restarting):
    """Any strategy, started again from a fresh point each time that it has converged or stalled."""

    name: ClassVar[str] = "restarts"

    base: Any = "cmaes"

    def __post_init__(self) -> None:
        super().__post_init__()
        store_options(self, base=registry.resolve(self.base, "base"))

    def inner(self) -> Algorithm:
        return algorithm_of(self.base)

    def _restarted(self, key: Array, state: RestartState, region: Region, due: Array) -> Any:
        return lazy.when(due, lambda _: self.inner().start(key, self._elsewhere(state, region)), state.inner)
