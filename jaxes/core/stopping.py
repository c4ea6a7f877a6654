"""Hansen's stop criteria, restated so that none assumes a scale for x or for the fitness.

A step only updates two extremes. The criteria are judged every few steps, and those on the fitness
at the end of each window of 10λ + 30n evaluations.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core import capabilities
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.strategy import Algorithm, Spread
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
    varied: Array  # Whether any earlier window saw two values.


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
    inf, zero, count = jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype), jnp.zeros((), int)
    return ConvergenceMonitor(
        Window(count, inf, inf, -inf, jnp.zeros((), bool)), Epoch(count, inf, inf, zero, zero)
    )


def observe(monitor: ConvergenceMonitor, step_best: Array) -> ConvergenceMonitor:
    window = monitor.window
    low, high = jnp.minimum(window.low, step_best), jnp.maximum(window.high, step_best)
    return monitor._replace(window=window._replace(low=low, high=high))


def window_length(batch_size: int, dim: int) -> int:
    return 10 * batch_size + 30 * dim


def usual_patience(batch_size: int, dim: int) -> int:
    return int(100 * batch_size + 100 * dim**1.5)


def first_of(*criteria: tuple[Any, Any]) -> Array:
    """The reason of the first criterion that holds."""
    stop = jnp.int32(Stop.RUNNING)
    for holds, reason in reversed(criteria):
        stop = jnp.where(holds, jnp.int32(reason), stop)
    return stop


def among(reason: Array, reasons: Iterable[Stop]) -> Array:
    return jnp.any(reason == jnp.array(list(reasons), jnp.int32))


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
) -> tuple[ConvergenceMonitor, Array]:
    """The next monitor, and the first of all criteria that holds."""
    spread, unsettled = algorithm.spread(state), is_unsettled(monitor, best)
    monitor, by_fitness, stalled = judge_fitness(monitor, nfev, best, target, length, patience)

    # A run that still improves is left alone however thin its distribution, so this is seldom paid for.
    def by_axes(stop: Array) -> Array:
        conditional = capabilities.conditional_deviation(algorithm, state)
        return stop if conditional is None else judge_axes(spread, conditional)

    by_spread = judge_spread(spread, region, target)
    reasons = (by_spread, by_fitness, when(stalled, by_axes, jnp.int32(Stop.RUNNING)))
    reason = first_of(*((reason != Stop.RUNNING, reason) for reason in reasons))
    return monitor, jnp.where(among(reason, CONVERGED) & unsettled, jnp.int32(Stop.UNSETTLED), reason)


def rounding_error(monitor: ConvergenceMonitor, best: Array) -> Array:
    """A generous bound on that of the objective, near its best value."""
    epoch, eps = monitor.epoch, jnp.finfo(best.dtype).eps
    # Where the best value is near zero, only the run's earlier values tell.
    earlier = jnp.stack([epoch.level_before, jnp.where(epoch.windows > 0, epoch.level, best)])
    descent = jnp.where(jnp.isfinite(earlier), jnp.abs(earlier - best), 0).max()
    return eps ** (2 / 3) * (jnp.where(jnp.isfinite(best), jnp.abs(best), 0) + descent)


def margin(monitor: ConvergenceMonitor, best: Array) -> Array:
    """How far a value must lie from the latest ones, for neither noise nor rounding to explain it."""
    noise = jnp.where(jnp.isfinite(monitor.window.high), monitor.window.high - monitor.window.low, 0)
    return 10 * noise + rounding_error(monitor, best)


def is_unsettled(monitor: ConvergenceMonitor, best: Array) -> Array:
    """Whether the search stands at worse values than the best that it has seen."""
    return monitor.window.low - best > margin(monitor, best)


def judge_spread(spread: Spread, region: Region, target: Array) -> Array:
    """TolX and TolXUp. Lengths are in units of sigma0; with a target, only rounding limits them."""
    size, deviation = jnp.abs(spread.center), spread.deviation
    limits = jnp.finfo(size.dtype)
    floor = jnp.maximum(jnp.where(jnp.isfinite(target), 0, region.resolution), limits.tiny / limits.eps)
    small = deviation < jnp.maximum(size * (limits.eps / 4), floor)
    negligible = jnp.all(small)
    if region.has_integers:  # Theirs have a floor, so the real variables decide, if there are any.
        resting = small | (deviation < 0.3 * region.unit_lengths(spread.center))
        negligible = jnp.all(resting) & ~jnp.all(region.integer)
    bounded = jnp.all(size + deviation < limits.eps**-2 * region.reach)  # False for NaN too.
    return first_of((~bounded, Stop.DIVERGED), (negligible, Stop.XTOL))


def judge_axes(spread: Spread, conditional: Array) -> Array:
    """NoEffectCoord, NoEffectAxis and ConditionCov, from the pivots of the covariance."""
    eps = jnp.finfo(conditional.dtype).eps
    return first_of(
        (jnp.any(conditional < jnp.abs(spread.center) * (eps / 4)), Stop.NO_EFFECT),
        (jnp.any(conditional < spread.deviation * (16 * eps)), Stop.CONDITION),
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

    eps = jnp.finfo(best.dtype).eps
    # Once progress has ceased, what is left of the range may be the objective's own rounding error.
    rounding = jnp.where(stalled, eps**0.75, 4 * eps).astype(best.dtype) * jnp.abs(window.low)
    gap = jnp.where(jnp.isfinite(target), window.low - target, 0)
    settled = due & (window.high - window.low <= jnp.maximum(rounding, _TOLERANCE * gap))
    varied = window.varied | (window.high > best)
    hopeless = jnp.isinf(best) & (nfev >= 10 * length)

    patience = jnp.inf if patience is None else patience
    epoch, stagnant = _advance_epoch(epoch, due, nfev, best, window.low, patience)
    stop = first_of(
        (hopeless, Stop.ALL_FAILED),
        (settled & varied, Stop.FTOL),
        (settled, Stop.FLAT),
        (stagnant, Stop.STAGNATION),
    )
    fresh = Window(nfev, best, jnp.full_like(best, jnp.inf), jnp.full_like(best, -jnp.inf), varied)
    return ConvergenceMonitor(either(due, fresh, window), epoch), stop, stalled


def _advance_epoch(
    epoch: Epoch, due: Array, nfev: Array, best: Array, low: Array, patience: Any
) -> tuple[Epoch, Array]:
    """An epoch is stagnant if neither its best nor its typical fitness beats the epoch before."""
    windows = epoch.windows + 1
    level = epoch.level * (epoch.windows / windows) + low / windows
    # As a float, since a million variables make for more patience than 32 bits can count.
    ended = nfev - epoch.start >= jnp.maximum(1.0 * patience, nfev // 5)
    stagnant = due & ended & (best >= epoch.best_before) & (level >= epoch.level_before)
    zero = jnp.zeros_like(level)
    following = either(
        ended, Epoch(nfev, best, level, zero, zero), epoch._replace(level=level, windows=windows)
    )
    return either(due, following, epoch), stagnant
