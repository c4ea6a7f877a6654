"""Hansen's stop criteria, restated so that none assumes a scale for x or for the fitness.

A step only updates two extremes. The criteria are judged every few steps, and those on the fitness
at the end of each window of 10λ + 30n evaluations.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.strategy import Algorithm, Spread
from jaxes.core.tolerances import Tolerances
from jaxes.numerics.arrays import xp
from jaxes.numerics.lazy import either, when
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_TOLERANCE = 1e-12


@stored_as("start best_before low high varied")
class Window(NamedTuple):
    start: Array  # In evaluations.
    best_before: Array
    low: Array  # The extremes of each step's best fitness.
    high: Array
    varied: Array  # Whether any step, or any earlier window, saw two values.


@stored_as("start best_before level_before level windows")
class Epoch(NamedTuple):
    """A stretch of windows, long enough to judge stagnation."""

    start: Array
    best_before: Array
    level_before: Array
    level: Array  # The mean of its windows' `low`.
    windows: Array


@stored_as("window epoch")
class ConvergenceMonitor(NamedTuple):
    window: Window
    epoch: Epoch


def start_monitor(dtype: Any) -> ConvergenceMonitor:
    inf, zero, count = xp.full((), xp.inf, dtype), xp.zeros((), dtype), xp.zeros((), int)
    return ConvergenceMonitor(
        Window(count, inf, inf, -inf, xp.zeros((), bool)), Epoch(count, inf, inf, zero, zero)
    )


def worst_of(values: Array) -> Array:
    """Of those that did not fail."""
    return xp.where(values < xp.inf, values, -xp.inf).max()


def finite_total(values: Array) -> Array:
    """The sum of those that did not fail, and their number."""
    return xp.stack([xp.where(values < xp.inf, values, 0).sum(), xp.sum(values < xp.inf, dtype=values.dtype)])


def mean_of(total: Array) -> Array:
    return xp.where(total[1] > 0, total[0] / xp.maximum(total[1], 1), xp.inf)


def observe(monitor: ConvergenceMonitor, step_best: Array, step_worst: Any = -np.inf) -> ConvergenceMonitor:
    window = monitor.window
    low, high = xp.minimum(window.low, step_best), xp.maximum(window.high, step_best)
    return monitor._replace(
        window=window._replace(low=low, high=high, varied=window.varied | (step_worst > low))
    )


def observe_noisy(monitor: ConvergenceMonitor, step_mean: Array, step_worst: Array) -> ConvergenceMonitor:
    """A lucky value may recur for ever, as at a reward's cap. So values settle only once all agree."""
    return observe(observe(monitor, step_mean, step_worst), xp.maximum(step_mean, step_worst))


def doubted(reason: Array, monitor: ConvergenceMonitor, best: Array) -> Array:
    """A noisy run has not converged while its values still differ from the luckiest."""
    agree = monitor.window.high - best <= rounding_error(monitor, best)
    return xp.where(among(reason, (*CONVERGED, Stop.UNSETTLED)) & ~agree, xp.int32(Stop.NOISE), reason)


def window_length(batch_size: int, dim: int) -> int:
    return 10 * batch_size + 30 * dim


def usual_patience(batch_size: int, dim: int) -> int:
    return int(100 * batch_size + 100 * dim**1.5)


def first_of(*criteria: tuple[Any, Any]) -> Array:
    """The reason of the first criterion that holds."""
    stop = xp.int32(Stop.RUNNING)
    for holds, reason in reversed(criteria):
        stop = xp.where(holds, xp.int32(reason), stop)
    return stop


def among(reason: Array, reasons: Iterable[Stop]) -> Array:
    return xp.any(reason == xp.array(list(reasons), xp.int32))


def judge(
    algorithm: Algorithm,
    state: Any,
    region: Region,
    monitor: ConvergenceMonitor,
    nfev: Array,
    best: Array,
    target: Array,
    length: Any,
    patience: Any,
    tolerances: Tolerances | None = None,
) -> tuple[ConvergenceMonitor, Array]:
    """The next monitor, and the first of all criteria that holds."""
    if tolerances is not None and tolerances.xtol is not None:
        region = region._replace(resolution=xp.minimum(region.resolution, tolerances.xtol))
    spread, unsettled = algorithm.spread(state), is_unsettled(monitor, best)
    monitor, by_fitness, stalled = judge_fitness(monitor, nfev, best, target, length, patience)

    # A run that still improves is left alone however thin its distribution, so this is seldom paid for.
    def by_axes(stop: Array) -> Array:
        conditional = capabilities.conditional_deviation(algorithm, state)
        return stop if conditional is None else judge_axes(spread, conditional)

    by_spread = judge_spread(spread, region, target)
    reasons = (by_spread, by_fitness, when(stalled, by_axes, xp.int32(Stop.RUNNING)))
    heeded = reasons if tolerances is None else map(tolerances.heeded, reasons)
    reason = first_of(*((reason != Stop.RUNNING, reason) for reason in heeded))
    return monitor, xp.where(among(reason, CONVERGED) & unsettled, xp.int32(Stop.UNSETTLED), reason)


def by_tolerances(
    tolerances: Tolerances, algorithm: Algorithm, state: Any, region: Region, window: Window, best: Array
) -> Array:
    """The user's own criteria, which end a run that would restart too. `window` has ended, or is blank."""
    criteria = []
    if tolerances.xtol is not None:
        lengths = region._replace(resolution=tolerances.xtol)
        criteria.append((judge_spread(algorithm.spread(state), lengths, -xp.inf) == Stop.XTOL, Stop.XTOL))
    if tolerances.ftol is not None and tolerances.patience is None:
        # A search that has yet to come down to a lucky point gains nothing either.
        there = (window.low <= best + tolerances.ftol) | algorithm.metrics(state).get("converged", False)
        criteria.append((there & (window.best_before - best <= tolerances.ftol), Stop.FTOL))
    return first_of(*criteria)


def rounding_error(monitor: ConvergenceMonitor, best: Array) -> Array:
    """A generous bound on that of the objective, near its best value."""
    epoch, eps = monitor.epoch, xp.finfo(best.dtype).eps
    # Where the best value is near zero, only the run's earlier values tell.
    earlier = xp.stack([epoch.level_before, xp.where(epoch.windows > 0, epoch.level, best)])
    descent = xp.where(xp.isfinite(earlier), xp.abs(earlier - best), 0).max()
    return eps ** (2 / 3) * (xp.where(xp.isfinite(best), xp.abs(best), 0) + descent)


def margin(monitor: ConvergenceMonitor, best: Array) -> Array:
    """How far a value must lie from the latest ones, for neither noise nor rounding to explain it."""
    noise = xp.where(xp.isfinite(monitor.window.high), monitor.window.high - monitor.window.low, 0)
    return 10 * noise + rounding_error(monitor, best)


def is_unsettled(monitor: ConvergenceMonitor, best: Array) -> Array:
    """Whether the search stands at worse values than the best that it has seen."""
    return monitor.window.low - best > margin(monitor, best)


def judge_spread(spread: Spread, region: Region, target: Array) -> Array:
    """TolX and TolXUp. Lengths are in units of sigma0; with a target, only rounding limits them."""
    size, deviation = xp.abs(spread.center), spread.deviation
    limits = xp.finfo(size.dtype)
    floor = xp.maximum(xp.where(xp.isfinite(target), 0, region.resolution), limits.tiny / limits.eps)
    small = deviation < xp.maximum(size * (limits.eps / 4), floor)
    negligible = xp.all(small)
    if region.has_integers:  # Theirs have a floor, so the real variables decide, if there are any.
        resting = small | (deviation < 0.3 * region.unit_lengths(spread.center))
        negligible = xp.all(resting) & ~xp.all(region.integer)
    bounded = xp.all(size + deviation < limits.eps**-2 * region.reach)  # False for NaN too.
    return first_of((~bounded, Stop.DIVERGED), (negligible, Stop.XTOL))


def judge_axes(spread: Spread, conditional: Array) -> Array:
    """NoEffectCoord, NoEffectAxis and ConditionCov, from the pivots of the covariance."""
    eps = xp.finfo(conditional.dtype).eps
    return first_of(
        (xp.any(conditional < xp.abs(spread.center) * (eps / 4)), Stop.NO_EFFECT),
        (xp.any(conditional < spread.deviation * (16 * eps)), Stop.CONDITION),
    )


def judge_fitness(
    monitor: ConvergenceMonitor, nfev: Array, best: Array, target: Array, length: Any, patience: Any
) -> tuple[ConvergenceMonitor, Array, Array]:
    """TolFun, EqualFunValues and Stagnation.

    Returns the next monitor, a reason, and whether a window has just ended without a new best.
    """
    window, epoch = monitor
    due = nfev - window.start >= length
    stalled = due & (best >= window.best_before)

    eps = xp.finfo(best.dtype).eps
    # Once progress has ceased, what is left of the range may be the objective's own rounding error.
    rounding = xp.where(stalled, eps**0.75, 4 * eps).astype(best.dtype) * xp.abs(window.low)
    gap = xp.where(xp.isfinite(target), window.low - target, 0)
    settled = due & (window.high - window.low <= xp.maximum(rounding, _TOLERANCE * gap))
    varied = window.varied | (window.high > best)
    hopeless = xp.isinf(best) & (nfev >= 10 * length)

    patience = xp.inf if patience is None else patience
    epoch, stagnant = _advance_epoch(epoch, due, nfev, best, window.low, patience)
    stop = first_of(
        (hopeless, Stop.ALL_FAILED),
        (settled & varied, Stop.FTOL),
        (settled, Stop.FLAT),
        (stagnant, Stop.STAGNATION),
    )
    fresh = Window(nfev, best, xp.full_like(best, xp.inf), xp.full_like(best, -xp.inf), varied)
    return ConvergenceMonitor(either(due, fresh, window), epoch), stop, stalled


def _advance_epoch(
    epoch: Epoch, due: Array, nfev: Array, best: Array, low: Array, patience: Any
) -> tuple[Epoch, Array]:
    """An epoch is stagnant if neither its best nor its typical fitness beats the epoch before."""
    windows = epoch.windows + 1
    level = epoch.level * (epoch.windows / windows) + low / windows
    # As a float, since a million variables make for more patience than 32 bits can count.
    ended = nfev - epoch.start >= xp.maximum(1.0 * patience, nfev // 5)
    stagnant = due & ended & (best >= epoch.best_before) & (level >= epoch.level_before)
    zero = xp.zeros_like(level)
    following = either(
        ended, Epoch(nfev, best, level, zero, zero), epoch._replace(level=level, windows=windows)
    )
    return either(due, following, epoch), stagnant
