"""One run as pure functions, for every strategy and driver: begin, then ask and tell, and review at times.

The functions are under `jit` so that each is traced once, however many programs hold it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes.core import capabilities, stopping
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import Stop
from jaxes.core.strategy import (
    Algorithm,
    Candidates,
    Replacements,
    asked,
    decoded_center,
    feasible_values,
    mended,
    started,
    told,
)
from jaxes.core.tolerances import Progress
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized
from jaxes.programs import executables
from jaxes.run import history
from jaxes.run import summary as summaries
from jaxes.run.job import Job
from jaxes.run.keeping.fronts import Kept
from jaxes.run.keeping.keepers import keeper_for
from jaxes.run.summary import RunSummary
from jaxes.support.stored_names import stored_as

_INIT, _ASK, _EVALUATE, _TELL = range(4)


@stored_as("words step search watch tally progress")
class Run(NamedTuple):
    """The algorithm's state may move on after `summary.stop`: selecting over all of it would be slow."""

    key_data: Array  # Of the seed.
    step: Array
    search: Any
    monitor: stopping.ConvergenceMonitor
    summary: RunSummary
    progress: Progress | None = None  # Where the user has set a patience.


def review_period(job: Job, algorithm: Algorithm) -> int:
    """The number of steps between two looks at the convergence criteria."""
    if isinstance(algorithm, capabilities.EndsSoon):
        return 10
    return max(10, 100 // algorithm.batch_size(job.region.dim))


def _key(key_data: Array, purpose: int, step: Array | int) -> Array:
    return random.fold(random.fold(random.from_words(key_data), purpose), step)


def evaluation_key(key_data: Array, step: Array) -> Array:
    return _key(key_data, _EVALUATE, step)


def _mean(job: Job, algorithm: Algorithm, search: Any) -> Any:
    mean = decoded_center(algorithm, search, job.region)
    return () if mean is None else mean


def candidate_count(job: Job, algorithm: Algorithm, candidates: Candidates) -> Any:
    if isinstance(algorithm, capabilities.Ragged):
        return algorithm.candidate_count(candidates.memo)
    return algorithm.batch_size(job.region.dim)


@jax.jit
def begin(job: Job, algorithm: Algorithm, seed: Array) -> Run:
    """A new run, from a seed given as two 32-bit words."""
    key_data = xp.concatenate(random.bits(random.from_words(seed), 1))
    search = started(algorithm, _key(key_data, _INIT, 0), job.region)
    answer, zero = keeper_for(job, algorithm).start(job, algorithm, search), xp.zeros((), int)
    stop = stopping.first_of((answer.best <= job.target, Stop.TARGET))
    typical = job.region.noisy and xp.full_like(answer.best, xp.inf)
    summary = RunSummary(
        answer, _mean(job, algorithm, search), zero, zero, zero, stop, None, typical, job.front
    )
    if job.signs is not None and job.front is None:
        summary = summary._replace(
            front=Kept.empty(len(job.signs), job.layout.size, (job.region.dtype, job.sign.dtype))
        )
    first = history.row_of(job, summary, algorithm.metrics(search))
    summary = summary._replace(history=history.start(first, len(job.marks)))
    progress = job.tolerances and job.tolerances.first_progress(answer.best, zero)
    return Run(key_data, xp.uint32(0), search, stopping.start_monitor(job.sign.dtype), summary, progress)


def shapes(job: Job, algorithm: Algorithm) -> Run:
    """Those of a run's arrays."""
    return executables.once(
        begin, (job, algorithm), lambda: begin.eval_shape(job, algorithm, np.zeros(2, np.uint32))
    )


@jax.jit
def ask(job: Job, algorithm: Algorithm, run: Run) -> tuple[Candidates, Array, Run]:
    """The next candidates, and how many of them the budget allows."""
    candidates, search = asked(algorithm, _key(run.key_data, _ASK, run.step), run.search, job.region)
    left = xp.minimum(job.max_evals - run.summary.nfev, candidate_count(job, algorithm, candidates))
    count = xp.where(run.summary.stop == Stop.RUNNING, left, 0)
    # The objective and the summary get the very same bits.
    return candidates._replace(x=materialized(candidates.x)), count, run._replace(search=search)


@jax.jit
def mend(job: Job, algorithm: Algorithm, run: Run, candidates: Candidates, rows: Array, values: Array) -> Any:
    """The memo for candidates in which these `rows` have been replaced. `values` are all their outcomes."""
    outcome = summaries.signed(job, xp.ones_like(rows), job.blank.of_rows(values))
    region, x = job.region, xp.asarray(candidates.x)
    points = region.without(job.layout.categorical()).encode(x)
    new = Replacements(rows, points, _merits(outcome).astype(region.dtype), x)
    return mended(algorithm, run.search, region, candidates.memo, new)


def _merits(outcome: Outcome) -> Array:
    """They rank by violation, and then by value."""
    if outcome.constraints is None:
        return outcome.value  # type: ignore[no-any-return]
    order = xp.lexsort((outcome.value, xp.maximum(outcome.constraints, 0).sum(axis=1)))
    return xp.where(outcome.value < xp.inf, xp.argsort(order), xp.inf)


def _verdict(
    job: Job, algorithm: Algorithm, search: Any, progress: Progress | None, summary: RunSummary
) -> tuple[Array | None, Progress | None]:
    """That of the algorithm or of the user's patience, if either gives any."""
    verdict = capabilities.verdict(algorithm, search)
    if job.tolerances is None:
        return verdict, None
    verdict = xp.int32(Stop.RUNNING) if verdict is None else job.tolerances.heeded(verdict)
    if progress is None:
        return verdict, None
    progress, tired = job.tolerances.after(progress, summary.answer.best, summary.nfev)
    return xp.where(verdict == Stop.RUNNING, tired, verdict), progress


@jax.jit
def tell(
    job: Job,
    algorithm: Algorithm,
    run: Run,
    candidates: Candidates,
    counted: Array,
    outcome: Outcome,
    repeated: Any = False,
) -> Run:
    """Account for the rows that are `counted`. The algorithm learns from these and the `repeated`.

    A run that comes without a history gets this step's entry in its place.
    """
    outcome, keeper = summaries.signed(job, counted | repeated, outcome), keeper_for(job, algorithm)
    key = _key(run.key_data, _TELL, run.step)
    search = told(
        algorithm, key, run.search, job.region, candidates.memo, outcome._replace(aux=None), job.target
    )

    batch, least = (
        summaries.of_batch(job, keeper, candidates.x, counted, outcome),
        feasible_values(outcome).min(),
    )
    if algorithm.partition.parts > 1:
        batch = summaries.of_parts(job, keeper, algorithm.partition.stacked(batch))
        least = batch.answer.best
    summary, running = summaries.after(job, keeper, run.summary, batch), (batch.nfev > 0) | xp.any(repeated)
    if not keeper.trusts_values:
        revised = keeper.revised(summary.answer, algorithm, search)
        summary = summary._replace(answer=lazy.either(running, revised, summary.answer))
    if job.region.noisy:
        monitor = stopping.observe_noisy(run.monitor, stopping.mean_of(batch.total), batch.worst)
    else:
        monitor = stopping.observe(run.monitor, least, batch.worst)
    verdict, progress = _verdict(job, algorithm, search, run.progress, summary)
    if verdict is not None:
        verdict = stopping.doubted(verdict, monitor, summary.answer.best) if job.region.noisy else verdict
        reached = running & (verdict == Stop.TARGET)
        summary = summary._replace(
            stop=xp.where(reached | (running & (summary.stop == Stop.RUNNING)), verdict, summary.stop),
            evals_to_target=xp.where(reached, summary.nfev, summary.evals_to_target),
        )
    # A batch that the budget cuts short would only mislead the mean.
    moves = (
        batch.nfev + xp.sum(repeated) == candidate_count(job, algorithm, candidates)
    ) & capabilities.leads(algorithm, search)
    summary = summary._replace(mean=lazy.either(moves, _mean(job, algorithm, search), summary.mean))
    kept: Any = history.Entry(
        xp.where(running, summary.nfev, -1), history.row_of(job, summary, algorithm.metrics(search))
    )
    if summary.history is not None:
        kept = history.record(summary.history, job.marks, kept, isinstance(algorithm, capabilities.Ragged))
    return Run(run.key_data, run.step + 1, search, monitor, summary._replace(history=kept), progress)


@jax.jit
def review(job: Job, algorithm: Algorithm, run: Run) -> Run:
    """Apply the convergence criteria."""
    summary, dim = run.summary, job.region.dim
    length = stopping.window_length(algorithm.generation_size(dim), dim + len(job.layout.categorical()))
    patience = algorithm.patience(dim)
    # A point that comes again may not have been counted.
    proposed = run.step.astype(summary.nfev.dtype) * algorithm.batch_size(dim)
    tried = summary.nfev if isinstance(algorithm, capabilities.Ragged) else proposed
    monitor, reason = stopping.judge(
        algorithm,
        run.search,
        job.region,
        run.monitor,
        tried,
        summary.answer.best,
        job.target,
        length,
        patience,
        job.tolerances,
    )
    if job.blank.constraints is not None:  # The first feasible point may take long.
        reason = xp.where(
            (reason == Stop.ALL_FAILED) & (summary.failures < summary.nfev), xp.int32(Stop.RUNNING), reason
        )
    fatal = stopping.among(reason, (Stop.DIVERGED, Stop.ALL_FAILED))
    spared = capabilities.persists(algorithm, run.search) & ~fatal
    stop = xp.where((summary.stop == Stop.RUNNING) & ~spared, reason, summary.stop)
    if job.tolerances is not None:
        ended = lazy.either(
            monitor.window.start > run.monitor.window.start,
            run.monitor,
            stopping.start_monitor(job.sign.dtype),
        )
        own = stopping.by_tolerances(
            job.tolerances, algorithm, run.search, job.region, ended.window, summary.answer.best
        )
        stop = xp.where(summary.stop == Stop.RUNNING, job.tolerances.heeded(stop), stop)
        stop = xp.where(stop == Stop.RUNNING, own, stop)
    if job.region.noisy:
        doubted = stopping.doubted(stop, run.monitor, summary.answer.best)
        stop = xp.where(summary.stop == Stop.RUNNING, doubted, stop)
    if algorithm.partition.parts > 1:  # Machines may round differently, and must stop together.
        stop = algorithm.partition.stacked(stop)[0]
    return run._replace(monitor=monitor, summary=summary._replace(stop=stop))
