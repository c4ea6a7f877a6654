"""What `auto` runs on real and integer variables: CMA-ES, and local searches that go before it.

A local search has the first claim on a worker. Any worker that it cannot use gets a point of CMA-ES.

1. A quasi-Newton descent starts from x0.
2. If it has gone far and then got stuck, a local run of CMA-ES starts there, with the curvature found.
3. A run of CMA-ES starts from x0, with sigma0, as if nothing had gone before.
4. When a run ends, a new best point is probed, and if no run has converged there, a local run starts from it.

Without restarts, that is all. With them, a new best point is also scanned, each wide run has a larger
population than the last, and descents from random points get a share of the evaluations.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxes.numerics.arrays import xp
from jax import Array

from jaxes.core import stopping
from jaxes.core.capabilities import Decodes, HasCenter, ManagesRuns, Portable, Ragged
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.strategy import Wrapper
from jaxes.local.descent import Descent
from jaxes.local.errands import DESCENT, NONE, PROBES, SCAN, Errands
from jaxes.local.probes import Probes
from jaxes.local.scan import Scan
from jaxes.numerics import lazy, random
from jaxes.numerics.rows import take
from jaxes.operators import gaussian
from jaxes.operators.population import one_by_one
from jaxes.space.region import Region
from jaxes.strategies.auto_runs import DOUBLINGS, Draws, Runs, T
from jaxes.strategies.restarts import Attempt, RestartState
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

_CAUTION, _MOST_RETURNS = 0.03, 4
_DESCENT_SHARE = T("SHARE", 0.15)
_FAR = T("FAR", 0.5)
_SCANNED = 4.0
_RUNS = Runs()
_PATIENCE = 100
_ERRAND_START = 12  # A key stream that no strategy uses.


@stored_as("x value source")
class Best(NamedTuple):
    x: Array  # In search coordinates.
    value: Array
    source: Array  # The kind of errand that found it.


@stored_as("descent probes scan local_run credit")
class Agenda(NamedTuple):
    """What is to be done from the best point."""

    descent: Array
    probes: Array
    scan: Array
    local_run: Array
    credit: Array  # The evaluations that descents from random points may spend.


@stored_as("inner errands best agenda asked out local wide_runs returns descents stretch margin probed ended verdict")
class PortfolioState(NamedTuple):
    inner: RestartState
    errands: Errands
    best: Best
    agenda: Agenda
    asked: Array  # Up to 2.
    out: Array  # Batches that have not been told.
    local: Array  # Whether the current run is a local one.
    wide_runs: Array  # That have ended.
    returns: Array  # Local runs since then.
    descents: Array
    stretch: Array  # Per variable: by how much probes have shown its first step to be too short.
    margin: Array  # The least difference in value that counts, as of the last run.
    probed: Array  # The best value when it was last probed.
    ended: Array  # Why the last run ended, once no other is to follow.
    verdict: Array


@stored_as("draws run round row")
class Tickets(NamedTuple):
    draws: Draws
    run: Array
    round: Array  # -1 for points of CMA-ES.
    row: Array  # In that round.


class Portfolio(Wrapper, ManagesRuns, Decodes, HasCenter, Ragged, Portable):
    name: ClassVar[str] = "auto"

    max_restarts: Any
    batches: bool = static(default=False)  # Whether an ask may give several points.
    x0: Any = None  # In the user's units. The way to search coordinates and back would round it.

    def inner(self) -> Runs:
        return _RUNS

    def batch_size(self, dim: int) -> int:
        return self.inner().inner().offer_size(dim) if self.batches else 1

    def candidate_count(self, memo: Tickets) -> Array:
        return xp.sum(memo.draws.valid, dtype=xp.int32)

    def start(self, key: Array, region: Region) -> PortfolioState:
        runs, zero, no = self.inner().start(key, region), xp.int32(0), xp.zeros((), bool)
        x, unknown = runs.inner.gaussian.mean, runs.record
        errands, best, none = Errands.none(x), Best(x, unknown, zero), xp.zeros_like(unknown)
        # The first descent evaluates x0, even where it can go no further.
        errands = errands._replace(kind=xp.int32(DESCENT), round=errands.round._replace(size=zero + 1))
        return PortfolioState(
            *(runs, errands, best, Agenda(no, no, no, no, none), zero, zero, no, zero, zero, zero + 1),
            *(xp.ones_like(x), none, unknown, zero, zero),
        )

    def propose(self, key: Array, state: Any, region: Region) -> tuple[Array, Tickets, PortfolioState]:
        runs, own, size = state.inner, state.errands.round, self.batch_size(region.dim)
        # A batch is told as a whole, so where points are evaluated at once, each goes by itself.
        most = xp.where((state.out > 0) | (runs.inner.delay > 0.5), xp.int32(1), size)
        count, rows = xp.minimum(state.errands.waiting, most), xp.arange(size, dtype=xp.int32)

        def of_errand() -> Any:
            points = take(own.points, xp.minimum(own.issued + rows, len(own.points) - 1))
            return Draws(xp.zeros_like(points), points, rows < count, rows < 0, 0 * rows, 0 * rows), runs.inner

        draws, run = lazy.branch(
            count > 0, of_errand, lambda: self.inner().inner().drawn(key, runs.inner, region, size, most)
        )
        state = state._replace(
            inner=runs._replace(inner=run),
            errands=state.errands._replace(round=own._replace(issued=own.issued + count)),
            asked=xp.minimum(state.asked + 1, 2),
            out=state.out + 1,
        )
        number = xp.where(count > 0, own.number, -1)
        return draws.points, Tickets(draws, runs.restarts + 0 * rows, number + 0 * rows, own.issued + rows), state

    def decode(self, state: PortfolioState, region: Region, points: Array) -> Array:
        x = region.decode(points)
        return x if self.x0 is None else xp.where(state.asked == 1, xp.clip(self.x0, *region.limits)[None], x)

    def update(self, key: Array, state: Any, region: Region, memo: Tickets, fitness: Array) -> PortfolioState:
        if self.batches:
            return self._learn(key, state, region, memo, fitness)
        return one_by_one(self._learn, key, state, region, memo, fitness)

    def _learn(self, key: Array, state: Any, region: Region, memo: Tickets, fitness: Array) -> PortfolioState:
        value, count, errand, runs = fitness.min(), self.candidate_count(memo), memo.round[0] >= 0, state.inner
        current = ~errand & (memo.run[0] == runs.restarts)
        state = lazy.when(
            value < state.best.value,
            lambda old: self._improved(old, Best(memo.draws.points[fitness.argmin()], value, old.errands.kind * errand)),
            state,
        )
        runs, reason, margin = lazy.when(
            current & (state.ended == Stop.RUNNING),
            lambda old: self.inner().learned(key, old[0], region, memo.draws, fitness, state.best.x),
            (state.inner, xp.int32(Stop.RUNNING), state.margin),
        )
        descending = (errand & (state.errands.kind == DESCENT)).astype(region.dtype)
        earned = ((state.wide_runs > 0) * count).astype(region.dtype) * (_DESCENT_SHARE - descending)
        state = state._replace(
            inner=runs._replace(record=xp.where(current, runs.record, xp.minimum(runs.record, value))),
            errands=state.errands.told(memo.round[0], memo.row[0], count, fitness),
            agenda=state.agenda._replace(credit=state.agenda.credit + earned),
            out=state.out - 1,
        )
        over = (reason != Stop.RUNNING) & (reason != Stop.DIVERGED)
        due = state.errands.is_due(_PATIENCE + 30 * runs.inner.delay)
        idle = (state.errands.kind == NONE) & self._wants_descents(state, region)
        return lazy.when(
            over | due | idle, lambda old: self._planned(key, old, region, due, reason * over, margin), state
        )

    def _improved(self, state: PortfolioState, best: Best) -> PortfolioState:
        runs = state.inner

        def stands(_: Array) -> Array:
            margin = xp.maximum(state.margin, stopping.rounding_error(runs.attempt.monitor, best.value))
            return best.value >= state.best.value - margin

        converged = lazy.when(runs.converged, stands, runs.converged)
        return state._replace(best=best, inner=runs._replace(converged=converged))

    def _restarts(self, state: PortfolioState) -> Array:
        return state.wide_runs <= self.max_restarts

    def _wants_descents(self, state: PortfolioState, region: Region) -> Array:
        return (state.agenda.credit > 0) & self._restarts(state) & (not region.has_integers)

    def _planned(
        self, key: Array, state: PortfolioState, region: Region, due: Array, reason: Array, margin: Array
    ) -> PortfolioState:
        """After a round of an errand, if that is `due`, or after a run, if there is a `reason`."""
        errands, finished = lazy.when(due, lambda old: old[0].advanced(region), (state.errands, xp.int32(NONE)))
        state = state._replace(errands=errands)
        state = lazy.when(
            (errands.kind == NONE) | (reason != Stop.RUNNING),
            lambda old: self._scheduled(random.fold(key, _ERRAND_START), old, region, finished, reason, margin),
            state,
        )
        begun = state.errands.kind != errands.kind
        return state._replace(errands=lazy.branch(due | begun, state.errands.with_next_round, lambda: state.errands))

    def _scheduled(
        self, key: Array, state: PortfolioState, region: Region, finished: Array, reason: Array, margin: Array
    ) -> PortfolioState:
        runs, errands, agenda, best = state.inner, state.errands, state.agenda, state.best
        over, descent = reason != Stop.RUNNING, errands.descent
        state = state._replace(
            wide_runs=state.wide_runs + (over & ~state.local),
            returns=xp.where(over & ~state.local, 0, state.returns),
        )
        helped = ((finished == PROBES) & errands.probes.improved) | ((finished == SCAN) & errands.scan.helped)
        descended = (finished == DESCENT) & (best.source == DESCENT) & (descent.value <= best.value + xp.abs(best.value) * 1e-6 + descent.gain)
        far = xp.linalg.norm(descent.point - runs.inner.gaussian.mean) > _FAR * region.dim**0.5
        stuck = descended & ~descent.stationary & far & (runs.attempt.nfev == 0) & (state.wide_runs == 0)
        searched = over & (state.wide_runs > 0)
        new = searched & (best.value < state.probed - margin)
        unsettled = searched & ~runs.converged & ((best.value < runs.attempt.best) | (reason == Stop.UNSETTLED)) & (new | state.local)
        agenda = agenda._replace(
            descent=agenda.descent | helped,
            probes=agenda.probes | new,
            scan=agenda.scan | (new & self._restarts(state) & bool(T("SCAN", 1))),
            local_run=(agenda.local_run | stuck | unsettled | helped) & (state.returns < _MOST_RETURNS),
        )
        state = state._replace(
            agenda=agenda,
            margin=xp.where(searched & (runs.attempt.best <= runs.record), margin, state.margin),
            probed=xp.where(new, best.value, state.probed),
            stretch=xp.maximum(state.stretch, errands.probes.helpful),
            inner=runs._replace(converged=runs.converged & ~helped),
        )
        state = lazy.branch(errands.kind == NONE, lambda: self._next_errand(key, state, region), lambda: state)
        return self._next_run(random.fold(key, 0), state, region, reason)

    def _next_errand(self, key: Array, state: PortfolioState, region: Region) -> PortfolioState:
        agenda, best = state.agenda, state.best
        x, wide = region.mirror(best.x[None])[0], region.widened(best.x)
        kind = stopping.first_of(
            (agenda.descent & (not region.has_integers), DESCENT),
            (agenda.probes, PROBES),
            (agenda.scan, SCAN),
            (self._wants_descents(state, region), DESCENT),
        )
        low, high = x - _SCANNED, x + _SCANNED
        if region.box is not None:
            low, high = xp.maximum(xp.minimum(low, wide.low), region.box.lower), xp.minimum(xp.maximum(high, wide.high), region.box.upper)
        old = state.errands
        errands = old._replace(
            kind=kind,
            descent=lazy.either(kind == DESCENT, Descent.at(xp.where(agenda.descent, x, wide.sample(key)), state.stretch), old.descent),
            probes=Probes.around(x, best.value, state.margin, kind == PROBES),
            scan=Scan.through(x, best.value, low, high, old.scan.variable),
        )
        agenda = agenda._replace(
            descent=xp.zeros((), bool), probes=agenda.probes & (kind != PROBES), scan=agenda.scan & (kind != SCAN)
        )
        return state._replace(errands=errands, agenda=agenda, descents=state.descents + (kind == DESCENT))

    def _next_run(self, key: Array, state: PortfolioState, region: Region, reason: Array) -> PortfolioState:
        runs, best, descent = state.inner, state.best, state.errands.descent
        over, idle = reason != Stop.RUNNING, state.errands.kind == NONE
        unused = (runs.attempt.nfev == 0) | (state.ended != Stop.RUNNING)
        local = state.agenda.local_run & (over | unused)
        wide = over & ~local & self._restarts(state)

        here = region.widened(runs.inner.gaussian.mean).sample(key)
        start = gaussian.start(key, region)._replace(factor=xp.diag(state.stretch))
        start = start._replace(mean=xp.where(state.wide_runs == 0, start.mean, here))
        caution = xp.power(xp.asarray(_CAUTION, region.dtype), state.returns + 1)
        curved = (state.wide_runs == 0) & (state.returns == 0)
        widest = xp.linalg.norm(descent.factor, axis=0).max()
        sigma = xp.minimum(T("SIG", 1.0) * xp.sqrt(descent.gain) * widest, T("SIGMAX", 0.3))
        near = start._replace(
            mean=best.x,
            sigma=xp.where(curved, sigma, caution),
            factor=xp.where(curved, descent.factor / widest, start.factor),
        )
        doublings = xp.where(local, 0, xp.minimum(T("GROW", 2) * state.wide_runs, DOUBLINGS))
        attempt = Attempt.new(region.dtype)
        begun = runs._replace(
            inner=self.inner().inner().begun(runs.inner, lazy.either(local, near, start), doublings),
            attempt=attempt._replace(best=xp.where(local, best.value, attempt.best)),
            restarts=runs.restarts + 1,
            record=best.value,
        )
        ended = xp.where(local | wide, xp.int32(Stop.RUNNING), xp.where(over, reason, state.ended))
        verdict = xp.where(
            runs.converged,
            xp.where(stopping.among(ended, CONVERGED), ended, Stop.FTOL),
            xp.where(stopping.among(ended, CONVERGED), Stop.UNSETTLED, ended),
        )
        return state._replace(
            inner=lazy.either(local | wide, begun, runs),
            agenda=state.agenda._replace(local_run=state.agenda.local_run & ~local),
            local=xp.where(local | wide, local, state.local),
            returns=state.returns + local,
            ended=ended,
            verdict=xp.where(idle & (ended != Stop.RUNNING), verdict, Stop.RUNNING).astype(xp.int32),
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
        return self.inner().metrics(runs) | {
            "converged": runs.converged & (state.errands.kind != PROBES) & ~state.agenda.probes,
            "descents": state.descents,
            "phase": state.errands.kind,
            "popsize": self.inner()._multiple(runs) * self.generation_size(len(state.best.x)),
        }
