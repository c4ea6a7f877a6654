"""`auto` without restarts or a target, in NumPy: it ends once two searches have come to the same optimum.

A descent that has settled is probed, and then a second one starts some way off. Should that end elsewhere,
there are several optima, and CMA-ES follows as usual. It too ends the run if it comes to the best point. A
second descent that takes longer than the first, and finds nothing better, raises no doubt either.
"""

from typing import Any

import numpy as np

from jaxes.core.reasons import Stop
from jaxes.core.strategy import Feedback
from jaxes.numerics import random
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
_LEAST_STEPS = 8


def _scale(descent: Descent, value: Any) -> Any:
    return min(abs(value), descent.outset - value)


def _has_second_descent(state: PortfolioState) -> bool:
    """It is made on credit."""
    return bool(state.agenda.credit < 0)


def _is_done(state: PortfolioState) -> bool:
    descent = state.schedule.phases.descent
    if state.schedule.kind != DESCENT or descent.steps < 3 or state.best.source != DESCENT:
        return False
    promise = np.sum(descent.slopes**2) / _scale(descent, descent.value)
    leads = descent.value - state.best.value < _DONE_AT_NOISE * abs(descent.value)
    return bool(leads and 0 < promise < (_DONE_AT_NOISE if descent.failures else _DONE))


def _agrees(state: PortfolioState, region: Region, point: np.ndarray, value: float) -> bool:
    ends, best = region.fold(np.array([point, state.best.x])), state.best.value
    near = abs(ends[0] - ends[1]).max() < _SAME_PLACE and best <= value < np.inf
    return bool(near or abs(value - best) < _SAME_VALUE * _scale(state.schedule.phases.descent, best))


def _beginning(state: PortfolioState, region: Region, kind: int, phase: Any) -> PortfolioState:
    return state._replace(
        schedule=state.schedule.begun((np.True_, kind, lambda _: phase)).with_next_round(region)
    )


class FinishingPortfolio(Portfolio):
    def _learn(
        self, key: Any, state: Any, region: Region, memo: Tickets, feedback: Feedback
    ) -> PortfolioState:
        new, place = super()._learn(key, state, region, memo, feedback), feedback.fitness.argmin()
        if new.wide_runs > 0 or region.has_integers:
            return new
        if _has_second_descent(state):
            independent = state.schedule.kind == DESCENT if memo.round[0] >= 0 else not state.nearby
            settled = state.best.stationary or state.inner.converged
            agrees = independent and _agrees(state, region, memo.draws.points[place], feedback.fitness[place])
            descent = new.schedule.phases.descent
            spent = (
                state.schedule.kind == DESCENT and descent.steps >= descent.allowance and new.best.stationary
            )
            if settled and (agrees or spent):
                runs, schedule = (
                    new.inner._replace(converged=np.True_),
                    new.schedule._replace(kind=np.int32(NONE)),
                )
                return new._replace(inner=runs, schedule=schedule, verdict=np.int32(Stop.FTOL))
            return new
        if _is_done(new):
            new = new._replace(best=new.best._replace(stationary=np.True_))
        elif new.schedule.kind != NONE or not new.best.stationary:
            return new
        x, value = region.mirror(new.best.x[None])[0], new.best.value
        if value < new.probed:
            margin = max(_DONE_AT_NOISE, 10 * (region.precision or 0)) * abs(value)
            return _beginning(
                new._replace(probed=value), region, PROBES, Probes.around(x, value, margin, np.True_)
            )
        (lower, upper), draws = region.sides, 2 * random.uniform(key, x.shape, x.dtype) - 1
        step = np.where(upper - lower < 4.5, _ASIDE_IN_A_BOX, _ASIDE) * (draws + np.sign(draws) / 2)
        start = np.where((x + step < lower) | (x + step > upper), x - step, x + step)
        new = new._replace(
            agenda=new.agenda._replace(credit=new.agenda.credit - 1), descents=new.descents + 1
        )
        allowance = max(new.schedule.phases.descent.steps * 5 // 4, _LEAST_STEPS + len(x))
        second = Descent.at(start, new.stretch, brief=np.False_)._replace(allowance=allowance)
        return _beginning(new, region, DESCENT, second)
