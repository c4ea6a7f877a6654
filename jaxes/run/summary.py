"""What a run reports, and how a batch changes that. This is the only accounting of a step."""

from typing import Any, NamedTuple

from jaxes.core.outcome import Outcome
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.stopping import finite_total, mean_of, worst_of
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.run.job import Job
from jaxes.run.keeping.keepers import Answer, Keeper, first
from jaxes.support.stored_names import stored_as

_FAR_INSIDE = 1e18  # It stands for -inf, with which nothing could be computed.
_RECENT = 16  # The values that a noisy run's typical one rests on, unless a batch has more.


@stored_as("* mean nfev failures evals_to_target stop history typical front")
class RunSummary(NamedTuple):
    """It is frozen once `stop` is set."""

    answer: Answer
    mean: Any  # Of the search distribution; () if the strategy has none.
    nfev: Any
    failures: Any
    evals_to_target: Any  # 0 until reached.
    stop: Any
    history: Any
    typical: Any = None  # Of a noisy run: the mean of its latest feasible values.
    front: Any = None  # With several objectives.


class BatchSummary(NamedTuple):
    answer: Answer
    nfev: Any
    successes: Any
    until_hit: Any  # The evaluations up to the first that reached the target; else all.
    worst: Any  # Of the values that are finite.
    total: Any = None  # Of a noisy run: the `finite_total` of the feasible values.
    offers: Any = None  # With several objectives: the points, and their values if they are feasible.


def signed(job: Job, given: Any, outcome: Outcome) -> Outcome:
    """As keepers and algorithms see a batch: to be minimised, and +inf if it failed or is not `given`."""
    value, constraints = outcome.value, outcome.constraints
    if constraints is not None:
        constraints = xp.where(xp.isnan(constraints), xp.inf, xp.maximum(constraints, -_FAR_INSIDE))
    if (several := outcome.objectives) is not None:
        usable = (given & xp.isfinite(value))[:, None]
        outcome = outcome._replace(objectives=xp.where(usable, job.signs[None] * several, xp.inf))
    return outcome._replace(
        value=xp.where(given & xp.isfinite(value), job.sign * value, xp.inf), constraints=constraints
    )


def of_batch(job: Job, keeper: Keeper, x: Any, counted: Any, outcome: Outcome) -> BatchSummary:
    """`outcome` is `signed`."""
    rows = Answer.each(x, outcome)
    early = xp.arange(len(x)) <= first(counted & (rows.best <= job.target))
    successes = xp.sum(counted & (outcome.value < xp.inf))
    return BatchSummary(
        keeper.chosen(rows, counted),
        xp.sum(counted),
        successes,
        xp.sum(counted & early),
        worst_of(outcome.value),
        job.region.noisy and finite_total(xp.where(counted, rows.best, xp.inf)),
        None
        if outcome.objectives is None
        else (x, xp.where((counted & (rows.best < xp.inf))[:, None], outcome.objectives, xp.inf)),
    )


def of_parts(job: Job, keeper: Keeper, parts: BatchSummary) -> BatchSummary:
    """Of a whole batch, from a row for each part of a split run."""
    early = xp.arange(len(parts.nfev)) <= first(parts.answer.best <= job.target)
    answer = keeper.chosen(parts.answer, parts.nfev > 0)
    counts = parts.nfev.sum(), parts.successes.sum(), xp.sum(parts.until_hit * early)
    return BatchSummary(answer, *counts, parts.worst.max(), job.region.noisy and parts.total.sum(axis=0))


def _typical(summary: RunSummary, total: Any) -> Any:
    old, count = summary.typical, total[1]
    earlier = xp.clip(_RECENT - count, 0, summary.nfev.astype(count.dtype)) * (old < xp.inf)
    return xp.where(count > 0, mean_of(total + earlier * xp.stack([xp.where(earlier > 0, old, 0), 1])), old)


def after(job: Job, keeper: Keeper, summary: RunSummary, batch: BatchSummary) -> RunSummary:
    """All but the mean and the history, which need the algorithm's state."""
    running, nfev = batch.nfev > 0, summary.nfev + batch.nfev
    reached = running & (batch.answer.best <= job.target) & keeper.trusts_values
    stop = xp.where(reached, Stop.TARGET, xp.where(nfev >= job.max_evals, Stop.MAX_EVALS, Stop.RUNNING))
    hit = reached & (summary.evals_to_target == 0)
    return summary._replace(
        answer=lazy.either(
            running, keeper.added(summary.answer, batch.answer, summary.nfev == 0), summary.answer
        ),
        nfev=nfev,
        front=summary.front and summary.front.offered(*batch.offers).noted(nfev, running),
        failures=summary.failures + batch.nfev - batch.successes,
        evals_to_target=xp.where(hit, summary.nfev + batch.until_hit, summary.evals_to_target),
        typical=job.region.noisy and _typical(summary, batch.total).astype(summary.typical.dtype),
        stop=xp.where(running, stop, summary.stop).astype(xp.int32),
    )


def concluded(
    job: Job,
    nfev: Any,
    failures: Any,
    hit: Any,
    stop: Any,
    metrics: dict[str, Any],
    violation: Any,
    has_target: bool,
) -> tuple[Any, Any, Any]:
    """The `stop`, `success` and `evals_to_target` of a result. `metrics` are those of the last step."""

    def among(*reasons: Stop) -> Any:
        return xp.isin(stop, xp.array(reasons))

    reached = (hit > 0) | (stop == Stop.TARGET)  # A warm start may reach it with no evaluation.
    excused = among(Stop.RUNNING, Stop.INTERRUPTED, Stop.MAX_TIME, Stop.TARGET, Stop.INVALID)
    excused |= (nfev == 0) & (stop != Stop.ALL_FAILED)  # A warm start has left nothing new to evaluate.
    stop = xp.where((failures == nfev) & ~excused, Stop.ALL_FAILED, stop)
    one_point = xp.all(job.region.limits[0] == job.region.limits[1]) & (nfev == 1)
    stop = xp.where(one_point & (stop == Stop.MAX_EVALS), Stop.EXHAUSTED, stop)
    restarted = 0 if job.region.noisy else metrics.get("converged", 0)
    earlier = (restarted >= 1) & ~among(Stop.DIVERGED, Stop.ALL_FAILED)
    # The last of several runs may end elsewhere, if an earlier one converged at x.
    stop = xp.where(earlier & (stop == Stop.UNSETTLED), Stop.FTOL, stop)
    converged = (among(*CONVERGED) | earlier) & (violation == 0)
    return stop.astype(xp.int32), reached if has_target else converged, xp.where(reached, 1.0 * hit, xp.nan)
