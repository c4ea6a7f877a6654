"""What `auto` does next, when a phase or a run of CMA-ES has ended.

1. A quasi-Newton descent starts from x0.
2. If it has gone far and then got stuck, a run of CMA-ES starts nearby, with the curvature found.
3. A wide run of CMA-ES starts from x0, with sigma0, as if nothing had gone before.
4. When a run ends, a new best point is probed, and if no run has converged there, one starts nearby.

Without restarts, that is all. With them, a new best point is also scanned, each wide run has a larger
population than the last, and descents from random points get a share of the evaluations.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core import stopping
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.operators import gaussian
from jaxes.phases.descent import Descent
from jaxes.phases.probes import Probes
from jaxes.phases.scan import Scan
from jaxes.phases.scheduler import NONE, Schedule
from jaxes.space.region import Region
from jaxes.strategies.auto.cma_runs import DOUBLINGS, RUN
from jaxes.strategies.wrappers.restarts import MOST_RETURNS, Attempt, RestartState, cautious_sigma
from jaxes.support.stored_names import stored_as

_FAR, _WIDEST_NEARBY = 0.5, 0.3  # In units of sigma0, as is
_SCANNED = 4.0  # the reach of a scan to either side, where there is no box.
_ZOOM = 8  # A scan that helps is repeated twice, each time on a range this much shorter.
# Descents from random points get the first share of the evaluations, and the second in proportion to `luck`.
_LEAST_SHARE, _LUCKY_SHARE = 0.02, 0.7
_FIRST_LUCK, _FORGETTING = 0.15, 0.3
_LUCKY = 0.25  # A lucky descent leaves less than this share of the way down to the best value.


@stored_as("descent probes scan")
class Phases(NamedTuple):
    """Their places are stored, and shown as the history's "phase". Add new ones at the end."""

    descent: Descent
    probes: Probes
    scan: Scan


DESCENT, PROBES, SCAN = range(1, len(Phases._fields) + 1)


def first_schedule(x0: Array, region: Region) -> Schedule:
    value, no = xp.full((), xp.inf, x0.dtype), xp.zeros((), bool)
    phases = Phases(
        Descent.at(x0, xp.ones_like(x0), brief=no),
        Probes.around(x0, value, xp.zeros_like(value), no),
        Scan.through(x0, value, (x0 - 1, x0 + 1), xp.int32(0), eager=no),
    )
    return Schedule.starting(phases, DESCENT, region, rows=2 * region.dim)


@stored_as("x value source stationary")
class Best(NamedTuple):
    x: Array  # In search coordinates.
    value: Array
    source: Array  # The kind of phase that found it.
    stationary: Array  # Whether a descent has ended there, with nothing left to gain.


@stored_as("descent probes scan nearby_run credit zoom luck")
class Agenda(NamedTuple):
    """What is to be done from the best point."""

    descent: Array
    probes: Array
    scan: Array
    nearby_run: Array
    credit: Array  # The evaluations that descents from random points may spend.
    zoom: Array  # The share of the range that the next scan covers.
    luck: Array  # The share of recent descents that led far down, to another optimum.

    @classmethod
    def empty(cls, dtype: Any) -> "Agenda":
        no, zero = xp.zeros((), bool), xp.zeros((), dtype)
        return cls(no, no, no, no, zero, zero + 1, zero + _FIRST_LUCK)

    def paid(self, count: Array, descending: Array) -> "Agenda":
        """After `count` evaluations."""
        share = _LEAST_SHARE + _LUCKY_SHARE * self.luck - descending.astype(self.luck.dtype)
        return self._replace(credit=self.credit + count.astype(self.luck.dtype) * share)


@stored_as(
    "inner local best agenda asked out nearby wide_runs returns descents stretch margin probed ended "
    "verdict spent level deadline"
)
class PortfolioState(NamedTuple):
    inner: RestartState
    schedule: Schedule
    best: Best
    agenda: Agenda
    asked: Array  # Up to 2.
    out: Array  # Batches that have not been told.
    nearby: Array  # Whether the current run began at the best point.
    wide_runs: Array  # That have ended.
    returns: Array  # Nearby runs since then.
    descents: Array
    stretch: Array  # Per variable: by how much probes have shown its first step to be too short.
    margin: Array  # The least difference in value that counts, as of the last run.
    probed: Array  # The best value when it was last probed.
    ended: Array  # Why the last run ended, once no other is to follow.
    verdict: Array
    # For `finishing.py`: the evaluations; the best value after its last clear gain; and when that has stood.
    spent: Any = None
    level: Any = None
    deadline: Any = None


def wants_descents(state: PortfolioState, region: Region, max_restarts: Any) -> Array:
    return (state.agenda.credit > 0) & (state.wide_runs <= max_restarts) & (not region.has_integers)


def _hardly_begun(state: PortfolioState) -> Array:
    return state.inner.attempt.nfev <= RUN.batch_size(len(state.best.x))


def following(
    key: Array,
    state: PortfolioState,
    region: Region,
    max_restarts: Any,
    finished: Array,
    reason: Array,
    margin: Array,
) -> PortfolioState:
    """After a phase of the kind `finished`, if any; or after a run, if there is a `reason`."""
    wide = (reason != Stop.RUNNING) & ~state.nearby
    state = state._replace(wide_runs=state.wide_runs + wide, returns=state.returns * ~wide)
    state = _after_run(_after_phase(state, region, max_restarts, finished), max_restarts, reason, margin)
    state = lazy.branch(
        state.schedule.kind == NONE, lambda: _next_phase(key, state, region, max_restarts), lambda: state
    )
    return _next_run(random.fold(key, 0), state, region, max_restarts, reason)


def _after_phase(state: PortfolioState, region: Region, max_restarts: Any, finished: Array) -> PortfolioState:
    runs, agenda, best, (descent, probes, scan) = state.inner, state.agenda, state.best, state.schedule.phases
    helped = ((finished == PROBES) & probes.improved) | ((finished == SCAN) & scan.helped)
    finer = (finished == SCAN) & scan.helped & scan.additive & (agenda.zoom > _ZOOM**-2)

    first = (finished == DESCENT) & (state.descents == 1)
    leads = (best.source == DESCENT) & (
        descent.value <= best.value + xp.abs(best.value) * 1e-6 + descent.gain
    )
    far = xp.linalg.norm(descent.point - runs.inner.gaussian.mean) > _FAR * region.dim**0.5
    stuck = first & leads & ~descent.stationary & far & _hardly_begun(state)

    settled = (finished == DESCENT) & leads & (descent.stationary | descent.bracketed)
    ends = region.fold(xp.array([descent.point, best.x]))
    lucky = (xp.linalg.norm(ends[0] - ends[1]) > 0.1) & (
        descent.value - best.value < _LUCKY * (descent.outset - best.value)
    )
    luck = agenda.luck + _FORGETTING * (lucky - agenda.luck)
    agenda = agenda._replace(
        descent=agenda.descent | helped,
        scan=agenda.scan | finer | (first & ~stuck & (max_restarts > 0)),
        nearby_run=agenda.nearby_run | stuck | (helped & (state.wide_runs > 0)),
        zoom=xp.where(finer, agenda.zoom / _ZOOM, xp.where(finished == SCAN, 1, agenda.zoom)),
        luck=xp.where((finished == DESCENT) & (state.wide_runs > 0), luck, agenda.luck),
    )
    return state._replace(
        agenda=agenda,
        best=best._replace(stationary=best.stationary | settled),
        stretch=xp.maximum(state.stretch, probes.helpful),
        inner=runs._replace(converged=runs.converged & ~helped),
    )


def _after_run(state: PortfolioState, max_restarts: Any, reason: Array, margin: Array) -> PortfolioState:
    runs, agenda, best = state.inner, state.agenda, state.best
    searched = (reason != Stop.RUNNING) & (state.wide_runs > 0)
    new = searched & (best.value < state.probed - margin)
    elsewhere = (best.value < runs.attempt.best) | (reason == Stop.UNSETTLED)
    unsettled = searched & ~runs.converged & elsewhere & (new | state.nearby)
    agenda = agenda._replace(
        probes=agenda.probes | new,
        scan=agenda.scan | (new & (state.wide_runs <= max_restarts)),
        nearby_run=(agenda.nearby_run | unsettled) & (state.returns < MOST_RETURNS),
    )
    return state._replace(
        agenda=agenda,
        margin=xp.where(searched & (runs.attempt.best <= runs.record), margin, state.margin),
        probed=xp.where(new, best.value, state.probed),
    )


def _next_phase(key: Array, state: PortfolioState, region: Region, max_restarts: Any) -> PortfolioState:
    agenda, best = state.agenda, state.best
    x, wide = region.mirror(best.x[None])[0], region.widened(best.x)
    low, high = x - _SCANNED, x + _SCANNED
    if region.box is not None:
        low = xp.maximum(xp.minimum(low, wide.low), region.box.lower)
        high = xp.minimum(xp.maximum(high, wide.high), region.box.upper)
    width = agenda.zoom * (high - low)
    ends = xp.maximum(low, x - width), xp.minimum(high, x + width)
    onwards, afresh = agenda.descent & (not region.has_integers), wants_descents(state, region, max_restarts)
    schedule = state.schedule.begun(
        (onwards, DESCENT, lambda _: Descent.at(x, state.stretch, brief=agenda.scan)),
        (agenda.probes, PROBES, lambda _: Probes.around(x, best.value, state.margin, agenda.probes)),
        (agenda.scan, SCAN, lambda old: Scan.through(x, best.value, ends, old.variable, state.wide_runs > 0)),
        (afresh, DESCENT, lambda _: Descent.at(wide.sample(key), state.stretch, brief=xp.zeros((), bool))),
    )
    kind = schedule.kind
    agenda = agenda._replace(
        descent=xp.zeros((), bool), probes=agenda.probes & (kind != PROBES), scan=agenda.scan & (kind != SCAN)
    )
    return state._replace(schedule=schedule, agenda=agenda, descents=state.descents + (kind == DESCENT))


def _next_run(
    key: Array, state: PortfolioState, region: Region, max_restarts: Any, reason: Array
) -> PortfolioState:
    runs, best, descent = state.inner, state.best, state.schedule.phases.descent
    over = reason != Stop.RUNNING
    nearby = state.agenda.nearby_run & (over | _hardly_begun(state) | (state.ended != Stop.RUNNING))
    wide = over & ~nearby & (state.wide_runs <= max_restarts)

    anew = gaussian.start(key, region)._replace(factor=xp.diag(state.stretch))
    elsewhere = region.widened(runs.inner.gaussian.mean).sample(key)
    anew = anew._replace(mean=xp.where(state.wide_runs == 0, anew.mean, elsewhere))
    curved = (state.wide_runs == 0) & (state.returns == 0)
    widest = xp.linalg.norm(descent.factor, axis=0).max()
    caution = cautious_sigma(state.returns + 1, region)
    near = anew._replace(
        mean=best.x,
        sigma=xp.where(curved, xp.minimum(xp.sqrt(descent.gain) * widest, _WIDEST_NEARBY), caution),
        factor=xp.where(curved, descent.factor / widest, anew.factor),
    )
    # The second wide run has four times the first population, and each later one twice the last.
    doublings = xp.minimum(state.wide_runs + (state.wide_runs > 0), DOUBLINGS) * ~nearby
    attempt = Attempt.new(region.dtype)
    begun = runs._replace(
        inner=RUN.begun(runs.inner, lazy.either(nearby, near, anew), doublings),
        attempt=attempt._replace(best=xp.where(nearby, best.value, attempt.best)),
        restarts=runs.restarts + 1,
        record=best.value,
    )

    ended = xp.where(nearby | wide, xp.int32(Stop.RUNNING), xp.where(over, reason, state.ended))
    settled = stopping.among(ended, CONVERGED)
    verdict = stopping.first_of(
        ((state.schedule.kind != NONE) | (ended == Stop.RUNNING), Stop.RUNNING),
        (runs.converged & ~settled, Stop.FTOL),
        (settled & ~runs.converged, Stop.UNSETTLED),
        (True, ended),
    )
    return state._replace(
        inner=lazy.either(nearby | wide, begun, runs),
        agenda=state.agenda._replace(nearby_run=state.agenda.nearby_run & ~nearby),
        nearby=xp.where(nearby | wide, nearby, state.nearby),
        returns=state.returns + nearby,
        ended=ended,
        verdict=verdict,
    )
