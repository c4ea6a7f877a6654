"""What a run reports, and how a batch of values changes that.

This is the only accounting of a step. `xp` is `jax.numpy` in compiled code, and NumPy for values that
have come back to Python ahead of the rest of their batch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxes.core.capabilities import Recommendation
from jaxes.core.reasons import Stop
from jaxes.numerics import lazy
from jaxes.numerics.rows import take
from jaxes.run.job import Job
from jaxes.space.region import Outcomes
from jaxes.support.stored_names import stored_as

_FAR_INSIDE = 1e18  # It stands for -inf, with which nothing could be computed.


@stored_as("violation value")
class Shortfall(NamedTuple):
    violation: Any  # The largest among the constraints; 0 if all hold.
    value: Any  # Signed; +inf until an evaluation succeeds.


@stored_as("x mean best nfev failures evals_to_target stop history shortfall error")
class RunSummary(NamedTuple):
    """It is frozen once `stop` is set."""

    x: Any
    mean: Any  # Of the search distribution; () if the strategy has none.
    best: Any  # Signed; +inf until a feasible point has a value.
    nfev: Any
    failures: Any
    evals_to_target: Any  # 0 until reached.
    stop: Any
    history: Any
    shortfall: Any = ()  # With constraints, the `Shortfall` of x.
    error: Any = ()  # With noise, the standard error of `best`.


class BatchSummary(NamedTuple):
    x: Any
    best: Any
    nfev: Any
    successes: Any
    until_hit: Any  # The evaluations up to the first that reached the target; else all.
    shortfall: Any = ()


def outcomes_of(xp: Any, job: Job, given: Any, values: Any) -> Outcomes:
    """`values` has a row per candidate, with its constraints after its value. Only `given` rows count."""
    first = values if values.ndim == 1 else values[:, 0]
    signed = xp.where(given & xp.isfinite(first), job.sign * first, xp.inf)
    if values.ndim == 1:
        return Outcomes(signed, signed, None, None)
    constraints = xp.where(xp.isnan(values[:, 1:]), xp.inf, xp.maximum(values[:, 1:], -_FAR_INSIDE))
    worst = constraints.max(axis=1)
    return Outcomes(
        xp.where(worst <= 0, signed, xp.inf), signed, constraints, (signed < xp.inf) & (worst < xp.inf)
    )


def _first(xp: Any, flags: Any) -> Any:
    """The index of the first that is set; else the last."""
    return xp.where(flags, xp.arange(len(flags)), len(flags) - 1).min()


def _winner(xp: Any, among: Any, shortfalls: Shortfall) -> Any:
    """The least violation, and then the least value. A point without a value comes last."""
    among = among & ((shortfalls.value < xp.inf) | ~xp.any(among & (shortfalls.value < xp.inf)))
    for numbers in shortfalls:
        among = among & (numbers == xp.where(among, numbers, xp.inf).min())
    return _first(xp, among)


def of_batch(xp: Any, job: Job, x: Any, counted: Any, outcomes: Outcomes) -> BatchSummary:
    fitness = xp.where(counted, outcomes.fitness, xp.inf)
    best, early = fitness.min(), xp.arange(len(fitness)) <= _first(xp, fitness <= job.target)
    winner, shortfall = _first(xp, counted & (fitness == best)), ()
    if outcomes.constraints is not None:
        shortfalls = Shortfall(xp.maximum(outcomes.constraints.max(axis=1), 0), outcomes.values)
        shortfall = take(shortfalls, winner := _winner(xp, counted, shortfalls))
    successes = xp.sum(counted & (outcomes.values < xp.inf))
    return BatchSummary(take(x, winner), best, xp.sum(counted), successes, xp.sum(counted & early), shortfall)


def of_parts(job: Job, parts: BatchSummary) -> BatchSummary:
    """Of a whole batch, from a row for each part of a split run."""
    best, early = parts.best.min(), jnp.arange(len(parts.best)) <= _first(jnp, parts.best <= job.target)
    winner = (
        _winner(jnp, parts.nfev > 0, parts.shortfall) if parts.shortfall else _first(jnp, parts.best == best)
    )
    x, shortfall = take((parts.x, parts.shortfall), winner)
    return BatchSummary(
        x, best, parts.nfev.sum(), parts.successes.sum(), jnp.sum(parts.until_hit * early), shortfall
    )


def after(xp: Any, job: Job, summary: RunSummary, batch: BatchSummary) -> RunSummary:
    """All but the mean and the history, which need the algorithm's state."""
    running, nfev, trusted = batch.nfev > 0, summary.nfev + batch.nfev, isinstance(summary.error, tuple)
    reached = running & (batch.best <= job.target) & trusted
    stop = xp.where(reached, Stop.TARGET, xp.where(nfev >= job.max_evals, Stop.MAX_EVALS, Stop.RUNNING))
    hit = reached & (summary.evals_to_target == 0)
    counts = summary._replace(
        nfev=nfev,
        failures=summary.failures + batch.nfev - batch.successes,
        evals_to_target=xp.where(hit, summary.nfev + batch.until_hit, summary.evals_to_target),
        stop=xp.where(running, stop, summary.stop).astype(xp.int32),
    )
    if not trusted:  # Under noise, a single value says too little.
        return counts
    better, shortfall = batch.best < summary.best, summary.shortfall
    if shortfall:
        both = Shortfall(*(xp.stack(pair) for pair in zip(shortfall, batch.shortfall, strict=True)))
        better = running & (_winner(xp, xp.ones(2, bool), both) == 1)
        shortfall = take(both, better.astype(xp.int32))
    better = running & (better | ((summary.nfev == 0) & (summary.best == xp.inf)))
    return counts._replace(
        x=xp.where(better, batch.x, summary.x), best=xp.minimum(batch.best, summary.best), shortfall=shortfall
    )


def recommended(summary: RunSummary, recommendation: Recommendation, running: Any) -> RunSummary:
    value, error, violation = (part.astype(summary.best.dtype) for part in recommendation[1:])
    new = summary._replace(
        x=recommendation.x,
        best=value,
        error=error,
        shortfall=summary.shortfall and Shortfall(violation, value),
    )
    return lazy.either(running, new._replace(history=()), summary._replace(history=()))._replace(
        history=summary.history
    )
