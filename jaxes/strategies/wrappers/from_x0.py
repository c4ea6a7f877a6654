"""CMA-ES that makes the most of x0, for a sweep over data sets and wherever `auto` needs whole generations.

- x0 is the first point evaluated.
- After a generation in which everything failed, the search returns to its best point, with shorter steps.
- A run that ends with a new best value has that point probed (`phases/probes.py`).
- If a probe improves on it, or the run ended somewhere worse, a run with short steps starts from there.

Only then does the search end or, with a budget, restart as IPOP does, near x0. With a budget, a run that
drifts towards infinity is cut short too, as where a fit flattens a peak that it has missed.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core import stopping
from jaxes.core.capabilities import Decodes, Insists, ManagesRuns
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.strategy import Feedback, Replacements, Wrapper, require_whole_batch
from jaxes.numerics import lazy
from jaxes.numerics.ranking import best_indices
from jaxes.operators import gaussian
from jaxes.phases.probes import Probes
from jaxes.space.region import Region
from jaxes.strategies.cma.ipop import IPOP
from jaxes.strategies.wrappers.restarts import MOST_RETURNS, Attempt, RestartState, cautious_sigma
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

# A run drifts if its steps have grown this much, and still grow, while its values differ this much less
# than at first. A variable without effect can look the same, so only the first few runs are cut short.
_DRIFT_STEPS, _DRIFT_CONTRAST, _MOST_DRIFTS = 10.0, 1e-3, 4
_FAR = 8.0
_TELLING = 0.1  # A probe this long that helps shows a step to have been too short.


@stored_as("inner best value started failed probes ended returns stretch verdict first contrast lost widest")
class FromX0State(NamedTuple):
    inner: RestartState
    best: Array  # In search coordinates.
    value: Array
    started: Array
    failed: Array  # Asks in a row in which everything failed.
    probes: Probes
    ended: Array  # Why the last run ended, while its point is probed.
    returns: Array  # Runs from the best point since the last restart.
    stretch: Array  # Per variable: by how much probes have shown its first step to be too short.
    verdict: Array
    first: Array  # The best of the first values, and
    contrast: Array  # how far their median lay above it.
    lost: Array  # Whether the latest values are worse than `first`.
    widest: Array  # The longest step of the current run so far.


@stored_as("inner points")
class Proposal(NamedTuple):
    inner: Any
    points: Array


class _OneRun(IPOP):
    """No restart follows, so a run is judged as patiently as a driver would."""

    def _window_length(self, size: Any, dim: int) -> Any:
        return stopping.window_length(size, dim)


class _NearX0(IPOP):
    def _elsewhere(self, state: RestartState, region: Region) -> Region:
        """Every other restart is around x0. So is one after a run that has ended far away."""
        last = self.inner().spread(state.inner).center
        follow = (state.restarts % 2 == 1) & (jnp.abs(last - region.low).max() < _FAR)
        return region.widened(jnp.where(follow, last, region.low))


class FromX0(Wrapper, Insists, ManagesRuns, Decodes):
    """It stands in for "cmaes" or, if it `repeats`, "ipop-cmaes". Results go by those names."""

    name: ClassVar[str] = "default"

    repeats: bool = static()
    x0: Any  # In the user's units; None if each run has its own.
    popsize: int | None = static(default=None)

    def inner(self) -> IPOP:
        return _NearX0(popsize=self.popsize) if self.repeats else _OneRun(popsize=self.popsize, doublings=0)

    def decode(self, state: FromX0State, region: Region, points: Array) -> Array:
        return with_x0_first(region.decode(points), self.x0, ~state.started, region)

    def start(self, key: Array, region: Region) -> FromX0State:
        runs, zero, no = self.inner().start(key, region), jnp.int32(0), jnp.zeros((), bool)
        start, unknown = runs.inner.gaussian.mean, runs.record
        probes = Probes.around(start, unknown, jnp.zeros_like(unknown), no)
        stretch, none = jnp.ones_like(start), jnp.zeros_like(unknown)
        return FromX0State(
            runs, start, unknown, no, zero, probes, zero, zero, stretch, zero, unknown, none, no, none
        )

    def propose(self, key: Array, state: FromX0State, region: Region) -> tuple[Array, Proposal, FromX0State]:
        points, memo, runs = self.inner().propose(key, state.inner, region)
        first = ((jnp.arange(len(points)) == 0) & ~state.started)[:, None]
        points = jnp.where(first, state.best[None], points)
        points = lazy.when(~state.probes.ended, lambda _: state.probes.propose(region, len(points)), points)
        memo = memo._replace(inner=jnp.where(first, 0, memo.inner))
        return points, Proposal(memo, points), state._replace(inner=runs)

    def replaced(self, state: FromX0State, region: Region, memo: Proposal, new: Replacements) -> Proposal:
        inner = self.inner().replaced(state.inner, region, memo.inner, new)
        return Proposal(inner, new.over(memo.points, region))

    def insists(self, state: FromX0State) -> Array:
        return ~state.probes.ended

    def learn(
        self, key: Array, state: FromX0State, region: Region, memo: Proposal, feedback: Feedback
    ) -> FromX0State:
        require_whole_batch(self, fitness := feedback.fitness, region)
        state = state._replace(
            best=jnp.where(fitness.min() < state.value, memo.points[fitness.argmin()], state.best),
            value=jnp.minimum(fitness.min(), state.value),
        )
        state = lax.cond(
            ~state.probes.ended,
            lambda: self._probed(state, region, fitness),
            lambda: self._searched(key, state, region, memo, feedback),
        )
        over = (state.ended != Stop.RUNNING) & state.probes.ended
        return lax.cond(over, lambda: self._next_run(key, state, region), lambda: state)

    def _probed(self, state: FromX0State, region: Region, fitness: Array) -> FromX0State:
        probes = state.probes.update(region, Outcome(fitness), state.value)
        runs = state.inner._replace(converged=state.inner.converged & ~probes.improved)
        return state._replace(inner=runs, probes=probes)

    def _searched(
        self, key: Array, state: FromX0State, region: Region, memo: Proposal, feedback: Feedback
    ) -> FromX0State:
        runs, reason, margin = self.inner()._advanced(key, state.inner, region, memo.inner, feedback)
        fitness = feedback.fitness
        drawn = (jnp.arange(len(fitness)) > 0) | state.started
        failed = jnp.where(jnp.any(drawn & (fitness < jnp.inf)), 0, state.failed + 1)
        # One such generation may be bad luck, where evaluations fail at random. Several are not.
        generations, own = failed // self.inner()._multiple(runs), runs.inner.gaussian
        shrink = jnp.power(jnp.asarray(0.5, region.dtype), jnp.clip(generations - 1, 0, 3))
        back = own._replace(mean=state.best, sigma=own.sigma * shrink)
        own = lazy.either((generations > 0) & (state.value < jnp.inf), back, own)

        ended = jnp.where(reason == Stop.DIVERGED, jnp.int32(Stop.RUNNING), reason)
        state, drifts = self._watched(state, own, fitness)
        if self.repeats:
            ended = stopping.first_of((ended != Stop.RUNNING, ended), (drifts, Stop.STAGNATION))
        record = runs.attempt.best < runs.record - margin
        return state._replace(
            inner=runs._replace(inner=runs.inner._replace(gaussian=own)),
            started=jnp.ones((), bool),
            failed=failed,
            probes=Probes.around(state.best, state.value, margin, (ended != Stop.RUNNING) & record),
            ended=ended,
        )

    def _watched(
        self, state: FromX0State, own: gaussian.Gaussian, fitness: Array
    ) -> tuple[FromX0State, Array]:
        """Whether the run drifts."""
        contrast = fitness[best_indices(fitness, len(fitness) // 2 + 1)[-1]] - fitness.min()
        step = jnp.max(own.spread().deviation / state.stretch)
        drifts = (step > jnp.maximum(state.widest, _DRIFT_STEPS)) & (
            contrast < _DRIFT_CONTRAST * state.contrast
        )
        state = state._replace(
            first=jnp.where(state.started, state.first, state.value),
            contrast=jnp.where((state.contrast == 0) & jnp.isfinite(contrast), contrast, state.contrast),
            lost=fitness.min() > state.first,
            widest=jnp.maximum(state.widest, step),
        )
        return state, drifts & (state.inner.restarts < _MOST_DRIFTS)

    def _next_run(self, key: Array, state: FromX0State, region: Region) -> FromX0State:
        runs, zero = state.inner, jnp.int32(0)
        astray = ((state.ended == Stop.UNSETTLED) | state.lost) & (runs.attempt.best < runs.record)
        improved = state.probes.improved
        if self.repeats:  # On a rugged function, small gains are always near, and a restart gains more.
            improved, astray = state.probes.helpful.max() > _TELLING, astray & state.lost
        again = (improved | astray) & (state.returns < MOST_RETURNS)
        stretch, returns = jnp.maximum(state.stretch, state.probes.helpful), (state.returns + 1) * again

        def beginning(runs: RestartState, own: gaussian.Gaussian) -> RestartState:
            own = own._replace(factor=jnp.diag(stretch))
            return runs._replace(inner=runs.inner._replace(gaussian=own, held=zero))

        sigma = cautious_sigma(returns, region)
        local = beginning(runs, gaussian.start(key, region)._replace(mean=state.best, sigma=sigma))
        local = local._replace(attempt=Attempt.new(region.dtype)._replace(best=state.value))
        if self.repeats:
            runs, verdict = self.inner()._concluded(key, runs, region, state.ended), zero
            runs = beginning(runs, runs.inner.gaussian)
        else:
            doubted = stopping.among(state.ended, CONVERGED) & ~runs.converged
            verdict = jnp.where(again, zero, jnp.where(doubted, jnp.int32(Stop.UNSETTLED), state.ended))
        runs = lazy.either(again, local, runs)
        state = state._replace(widest=jnp.zeros_like(state.widest))
        return state._replace(inner=runs, ended=zero, returns=returns, stretch=stretch, verdict=verdict)

    def persists(self, state: FromX0State) -> bool:
        return True

    def leads(self, state: FromX0State) -> Array:
        return self.inner().leads(state.inner)

    def verdict(self, state: FromX0State) -> Array:
        return state.verdict

    def metrics(self, state: FromX0State) -> dict[str, Array]:
        metrics = self.inner().metrics(state.inner)
        if not self.repeats:
            return {"sigma": metrics["sigma"]}
        return metrics | {"converged": metrics["converged"] & state.probes.ended}
