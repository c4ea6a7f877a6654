"""`auto` without restarts or a target, in NumPy: it ends once two searches have come to the same optimum.

A descent that has settled is probed, and then a second one starts some way off. Should that end elsewhere,
CMA-ES follows as usual. The run also ends if none of this beats the point within a time in proportion to what
it took to find.
"""

from typing import Any

import numpy as np

from jaxes.core.reasons import Stop
from jaxes.core.strategy import Feedback
from jaxes.numerics import random
from jaxes.numerics.arrays import xp
from jaxes.phases.descent import Descent
from jaxes.phases.probes import Probes
from jaxes.phases.scheduler import NONE
from jaxes.space.region import Region
from jaxes.strategies.auto.agenda import DESCENT, PROBES, PortfolioState
from jaxes.strategies.auto.portfolio import Portfolio, Tickets

# Shares of the value, or of the way down to it. A descent is done when a step promises less than the first,
# or has failed to gain the second. Another search agrees within the third, or this near in units of sigma0.
_DONE, _DONE_AT_NOISE, _SAME_VALUE, _SAME_PLACE = 1e-12, 1e-8, 1e-4, 3e-3
# The second start, per variable: where sigma0 is a quarter of the box, and elsewhere.
_ASIDE_IN_A_BOX, _ASIDE = 0.25, 1.0
_NEARBY, _FADED = 0.05, 1e-6
# The run ends at this multiple of the evaluations until its last clear gain, or at so many per variable.
_PATIENCE, _LEAST_PER_VARIABLE = 4.0, 60


def _scale(descent: Descent, value: Any) -> Any:
    return min(abs(value), descent.outset - value)


def _margin(value: Any, region: Region) -> Any:
    return max(_DONE_AT_NOISE, 10 * (region.precision or 0)) * abs(value)


def _is_done(state: PortfolioState) -> bool:
    descent = state.schedule.phases.descent
    if state.schedule.kind != DESCENT or descent.steps < 3 or state.best.source != DESCENT:
        return False
    promise = np.sum(descent.slopes**2) / _scale(descent, descent.value)
    leads = descent.value - state.best.value < _DONE_AT_NOISE * abs(descent.value)
    return bool(leads and 0 < promise < (_DONE_AT_NOISE if descent.failures else _DONE))


def _beginning(state: PortfolioState, region: Region, kind: int, phase: Any) -> PortfolioState:
    return state._replace(
        schedule=state.schedule.begun((xp.bool_(True), kind, lambda _: phase)).with_next_round(region)
    )


def _with_another_descent(key: Any, state: PortfolioState, region: Region) -> PortfolioState:
    """Such descents are made on credit, which so counts them."""
    state = state._replace(best=state.best._replace(stationary=xp.bool_(True)))
    x, (lower, upper) = region.mirror(state.best.x[None])[0], region.sides
    draws = 2 * random.uniform(key, x.shape, x.dtype) - 1
    step = xp.where(upper - lower < 4.5, _ASIDE_IN_A_BOX, _ASIDE) * (draws + np.sign(draws) / 2)
    start = xp.where((x + step < lower) | (x + step > upper), x - step, x + step)
    descent = Descent.at(start, state.stretch, brief=xp.bool_(False))
    agenda = state.agenda._replace(credit=state.agenda.credit - 1)
    return _beginning(state._replace(agenda=agenda, descents=state.descents + 1), region, DESCENT, descent)


def _before_the_check(key: Any, state: PortfolioState, region: Region) -> PortfolioState:
    descent, idle = state.schedule.phases.descent, state.schedule.kind == NONE
    # One that fails after such slight gains has met the objective's noise.
    faded = idle and descent.steps > 2 and descent.gain < _FADED * _scale(descent, descent.value)
    if _is_done(state) or (faded and descent.value - state.best.value < _margin(descent.value, region)):
        state = state._replace(best=state.best._replace(stationary=xp.bool_(True)))
    elif state.schedule.kind != NONE or not state.best.stationary:
        return state
    if (value := state.best.value) >= state.probed:
        return _with_another_descent(key, state, region)
    probes = Probes.around(
        region.mirror(state.best.x[None])[0], value, _margin(value, region), xp.bool_(True)
    )
    return _beginning(state._replace(probed=value), region, PROBES, probes)


def _finished(state: PortfolioState) -> PortfolioState:
    runs, schedule = (
        state.inner._replace(converged=xp.bool_(True)),
        state.schedule._replace(kind=xp.int32(NONE)),
    )
    return state._replace(inner=runs, schedule=schedule, verdict=xp.int32(Stop.FTOL))


class FinishingPortfolio(Portfolio):
    def start(self, key: Any, region: Region) -> PortfolioState:
        spent = region.found.spent if region.found else 0
        return super().start(key, region)._replace(spent=spent, level=np.inf, deadline=np.inf)

    def _learn(self, key: Any, state: Any, region: Region, memo: Tickets, feedback: Feedback) -> Any:
        new, best = super()._learn(key, state, region, memo, feedback), state.best
        if new.wide_runs > 0:
            return new
        new = new._replace(spent=new.spent + self.candidate_count(memo))
        clear = _SAME_VALUE * max(_scale(new.schedule.phases.descent, new.best.value), 0)
        if new.best.value < new.level - clear:
            deadline = max(_PATIENCE * new.spent, float(_LEAST_PER_VARIABLE * region.dim))
            new = new._replace(level=new.best.value, deadline=deadline)
        if state.agenda.credit >= 0:
            return _before_the_check(key, new, region)
        if new.best.stationary and new.spent >= new.deadline:
            return _finished(new)
        descends = memo.round[0] >= 0 and state.schedule.kind == DESCENT
        independent = descends or (memo.round[0] < 0 and not state.nearby)
        if not (independent and (best.stationary or state.inner.converged)):
            return new
        descent, value = new.schedule.phases.descent, feedback.fitness.min()
        ends = region.fold(xp.array([memo.draws.points[feedback.fitness.argmin()], best.x]))
        distance = abs(ends[0] - ends[1]).max()
        if distance < _SAME_PLACE and best.value <= value < np.inf:
            return _finished(new)
        if abs(value - best.value) < _SAME_VALUE * _scale(descent, best.value):
            # Far off, the same value may be that of a mirror image, or be met by chance.
            if descends and distance > _NEARBY and state.agenda.credit > -2:
                return _with_another_descent(key, new, region)
            if descends or min(distance, self.spread(new).deviation.min()) < _NEARBY:
                return _finished(new)
        return new
