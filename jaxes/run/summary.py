"""What a run reports, and how a batch of values changes that.

This is the only accounting of a step. `xp` is `jax.numpy` in compiled code, and NumPy for values that
have come back to Python ahead of the rest of their batch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxes.core.reasons import Stop
from jaxes.numerics.rows import take
from jaxes.run.history import History
from jaxes.run.job import Job
from jaxes.support.stored_names import stored_as


@stored_as("x mean best nfev failures evals_to_target stop history")
class RunSummary(NamedTuple):
    """It is frozen once `stop` is set."""

    x: Any
    mean: Any  # Of the search distribution; () if the strategy has none.
    best: Any  # Signed; +inf until an evaluation succeeds.
    nfev: Any
    failures: Any
    evals_to_target: Any  # 0 until reached.
    stop: Any
    history: History


class BatchSummary(NamedTuple):
    x: Any
    best: Any
    nfev: Any
    successes: Any
    until_hit: Any  # The evaluations up to the first that reached the target; else all.


def fitness_of(xp: Any, job: Job, counted: Any, values: Any) -> Any:
    """Values to be minimised, with +inf for a failure and for a row that does not count."""
    return xp.where(counted & xp.isfinite(values), job.sign * values, xp.inf)


def _first(xp: Any, flags: Any) -> Any:
    """The index of the first that is set; else the last."""
    return xp.where(flags, xp.arange(len(flags)), len(flags) - 1).min()


def of_batch(xp: Any, job: Job, x: Any, counted: Any, fitness: Any) -> BatchSummary:
    best, early = fitness.min(), xp.arange(len(fitness)) <= _first(xp, fitness <= job.target)
    winner = take(x, _first(xp, counted & (fitness == best)))
    return BatchSummary(winner, best, xp.sum(counted), xp.sum(fitness < xp.inf), xp.sum(counted & early))


def of_parts(job: Job, parts: BatchSummary) -> BatchSummary:
    """Of a whole batch, from a row for each part of a split run."""
    best, early = parts.best.min(), jnp.arange(len(parts.best)) <= _first(jnp, parts.best <= job.target)
    winner = parts.x[_first(jnp, parts.best == best)]
    return BatchSummary(
        winner, best, parts.nfev.sum(), parts.successes.sum(), jnp.sum(parts.until_hit * early)
    )


def after(xp: Any, job: Job, summary: RunSummary, batch: BatchSummary) -> RunSummary:
    """All but the mean and the history, which need the algorithm's state."""
    running, nfev = batch.nfev > 0, summary.nfev + batch.nfev
    first = (summary.nfev == 0) & (summary.best == xp.inf)
    reached = running & (batch.best <= job.target)
    stop = xp.where(reached, Stop.TARGET, xp.where(nfev >= job.max_evals, Stop.MAX_EVALS, Stop.RUNNING))
    hit = reached & (summary.evals_to_target == 0)
    return summary._replace(
        x=xp.where(running & ((batch.best < summary.best) | first), batch.x, summary.x),
        best=xp.minimum(batch.best, summary.best),
        nfev=nfev,
        failures=summary.failures + batch.nfev - batch.successes,
        evals_to_target=xp.where(hit, summary.nfev + batch.until_hit, summary.evals_to_target),
        stop=xp.where(running, stop, summary.stop).astype(xp.int32),
    )
