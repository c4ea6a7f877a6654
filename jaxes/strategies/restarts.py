"""Starting again from a fresh point whenever a run has ended.

The criteria are the drivers', applied to the current run. One more ends a run that has all but
settled far above the best of the runs before it: converging there would only spend evaluations.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import checks, lazy, random, stopping
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.region import Region
from jaxes.core.strategy import Strategy, Wrapper
from jaxes.strategies import registry

_STEPS_BETWEEN_LOOKS = 5
# A run is outclassed once its values vary by less than this share of their distance from the record.
# A larger share would also end runs that are making their way along a valley.
_OUTCLASSED = 1e-3
_FRESH_START = 9  # A key stream that no strategy uses.


class Attempt(NamedTuple):
    """The current run."""

    watch: stopping.Watch
    nfev: Array
    best: Array

    @classmethod
    def new(cls, dtype: Any) -> "Attempt":
        return cls(stopping.start_watch(dtype), jnp.zeros((), int), jnp.full((), jnp.inf, dtype))


class Series(NamedTuple):
    inner: Any
    attempt: Attempt
    steps: Array  # Since the last look at the criteria.
    restarts: Array
    record: Array  # The best value of the runs before, and
    converged: Array  # whether a run has converged at the best value so far.


class Labelled(NamedTuple):
    inner: Any
    restarts: Array  # Before the run that proposed the candidate.


class Restarting(Wrapper):
    max_restarts: float | None = None

    def __post_init__(self) -> None:
        if self.max_restarts is not None:
            self._normalize(max_restarts=checks.tunable("max_restarts", self.max_restarts, 0))

    @abc.abstractmethod
    def _restarted(self, key: Array, state: Series, region: Region, due: Array) -> Any:
        """The inner state, for a new run if that is `due`."""

    def _multiple(self, state: Series) -> Any:
        """By how much the current run's population exceeds the first."""
        return 1

    def _allowance(self, state: Series) -> Any:
        """The evaluations that the current run may spend."""
        return np.inf

    def _persists(self, state: Series) -> Array:
        return state.restarts < (np.inf if self.max_restarts is None else self.max_restarts)

    def _start(self, key: Array, region: Region) -> Series:
        attempt, zero = Attempt.new(region.dtype), jnp.int32(0)
        return Series(
            self._inner()._start(key, region), attempt, zero, zero, attempt.best, jnp.zeros((), bool)
        )

    def _propose(self, key: Array, state: Series, region: Region) -> tuple[Array, Labelled, Series]:
        points, memo, inner = self._inner()._propose(key, state.inner, region)
        return points, Labelled(memo, jnp.full(len(points), state.restarts)), state._replace(inner=inner)

    def _update(self, key: Array, state: Series, region: Region, memo: Labelled, fitness: Array) -> Series:
        state, reason, _ = self._advanced(key, state, region, memo, fitness)
        return self._concluded(key, state, region, reason)

    def _advanced(
        self, key: Array, state: Series, region: Region, memo: Labelled, fitness: Array
    ) -> tuple[Series, Array, Array]:
        """The current run after a step; why it has ended, if it has; and then its `stopping.margin`."""
        # What an earlier run proposed counts as a failure to this one, so that it is not drawn back.
        fitness = jnp.where(memo.restarts == state.restarts, fitness, jnp.inf)
        watch, nfev, best = state.attempt
        state = state._replace(
            inner=self._inner()._update(key, state.inner, region, memo.inner, fitness),
            attempt=Attempt(
                stopping.observe(watch, fitness.min()), nfev + fitness.size, jnp.minimum(best, fitness.min())
            ),
            steps=(state.steps + 1) % _STEPS_BETWEEN_LOOKS,
        )
        watch, _, best = state.attempt
        overtaken = best < state.record - stopping.rounding_error(watch, best)
        watch, reason, margin, settled = lazy.when(
            (state.steps == 0) & self._persists(state),
            lambda _: self._judge(state, region),
            (watch, jnp.int32(Stop.RUNNING), jnp.zeros_like(best), jnp.zeros((), bool)),
        )
        converged = settled | (state.converged & ~overtaken)
        return (
            state._replace(attempt=state.attempt._replace(watch=watch), converged=converged),
            reason,
            margin,
        )

    def _concluded(self, key: Array, state: Series, region: Region, reason: Array) -> Series:
        # The driver ends a run that diverges: any other would only follow it.
        due = (reason != Stop.RUNNING) & (reason != Stop.DIVERGED)
        return state._replace(
            inner=self._restarted(random.fold(key, _FRESH_START), state, region, due),
            attempt=lazy.either(due, Attempt.new(region.dtype), state.attempt),
            restarts=state.restarts + due,
            record=jnp.where(due, jnp.minimum(state.record, state.attempt.best), state.record),
        )

    def _elsewhere(self, state: Series, region: Region) -> Region:
        return region.widened(self._inner()._spread(state.inner).center)

    def _window_length(self, size: Any, dim: int) -> Any:
        """Shorter than a driver's: to end a run too soon costs little when another follows."""
        return 5 * size + 10 * dim

    def _judge(self, state: Series, region: Region) -> tuple[stopping.Watch, Array, Array, Array]:
        """The next watch, a reason, the margin, and whether the run has converged at the best value known."""
        inner, (watch, nfev, best) = self._inner(), state.attempt
        size = inner._generation_size(region.dim) * self._multiple(state)
        length, patience = self._window_length(size, region.dim), inner._patience(region.dim)
        if patience is not None:
            patience = float(patience) + 100.0 * (size - inner._generation_size(region.dim))
        window = watch.window
        outclassed = (nfev - window.start >= length) & (
            window.high - window.low < _OUTCLASSED * (window.low - state.record)
        )
        target = jnp.asarray(-np.inf if region.target is None else region.target, region.dtype)
        known = jnp.minimum(best, state.record)
        if region.known is not None:
            known = jnp.minimum(known, region.known.fitness[0].astype(region.dtype))
        margin, unsettled = stopping.margin(watch, best), stopping.is_unsettled(watch, known)
        watch, reason = stopping.judge(
            inner, state.inner, region, watch, nfev, best, target, length, patience
        )
        given_up = outclassed | (nfev >= self._allowance(state))
        reason = stopping.first_of((reason != Stop.RUNNING, reason), (given_up, Stop.STAGNATION))
        return watch, reason, margin, stopping.among(reason, CONVERGED) & ~unsettled

    def _leads(self, state: Series) -> Array:
        return state.attempt.best <= state.record

    def _metrics(self, state: Series) -> dict[str, Array]:
        return self._inner()._metrics(state.inner) | {
            "restarts": state.restarts,
            "converged": state.converged,
        }


class Restarts(Restarting):
    """Any strategy, started again from a fresh point each time that it has converged or stalled."""

    name: ClassVar[str] = "restarts"

    base: Any = "cmaes"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalize(base=registry.resolve(self.base, "base"))

    def _inner(self) -> Strategy:
        return self.base

    def _restarted(self, key: Array, state: Series, region: Region, due: Array) -> Any:
        return lazy.when(due, lambda _: self.base._start(key, self._elsewhere(state, region)), state.inner)
