"""One run as pure functions, for every strategy and driver: begin, then ask and tell, and review at times.

The functions are under `jit` so that each is traced once, however many programs hold it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes.core import capabilities, stopping
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Candidates, asked, decoded_center, started, told
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import on_host, uncompiled, xp
from jaxes.numerics.backend import materialized
from jaxes.programs import executables
from jaxes.run import history
from jaxes.run import summary as summaries
from jaxes.run.job import Job
from jaxes.run.summary import RunSummary, Shortfall
from jaxes.space.region import Outcomes
from jaxes.support.stored_names import stored_as

_INIT, _ASK, _EVALUATE, _TELL = range(4)


@stored_as("words step search watch tally")
class Run(NamedTuple):
    """The algorithm's state may move on after `summary.stop`: selecting over all of it would be slow."""

    key_data: Array  # Of the seed.
    step: Array
    search: Any
    monitor: stopping.ConvergenceMonitor
    summary: RunSummary


def review_period(job: Job, algorithm: Algorithm) -> int:
    """The number of steps between two looks at the convergence criteria."""
    return max(10, 100 // algorithm.batch_size(job.region.dim))


def _key(key_data: Array, purpose: int, step: Array | int) -> Array:
    return random.fold(random.fold(random.from_words(key_data), purpose), step)


def evaluation_key(key_data: Array, step: Array) -> Array:
    return _key(key_data, _EVALUATE, step)


def _history_row(algorithm: Algorithm, search: Any, best: Array) -> Array:
    metrics = algorithm.metrics(search)
    return xp.array([best, *(metrics[name] for name in sorted(metrics))], best.dtype)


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
    dtype, zero, known = job.sign.dtype, xp.zeros((), int), job.region.known
    noisy = capabilities.has(algorithm, capabilities.Recommends)
    best = xp.asarray(xp.inf if known is None or noisy else known.fitness[0], dtype)
    x = xp.zeros(job.layout.size, job.region.dtype) if known is None else known.x[0]
    recommendation = capabilities.recommendation(algorithm, search)
    summary = RunSummary(
        x=x if recommendation is None else recommendation.x,
        mean=_mean(job, algorithm, search),
        best=best,
        nfev=zero,
        failures=zero,
        evals_to_target=zero,
        stop=stopping.first_of((best <= job.target, Stop.TARGET)),
        history=history.start(_history_row(algorithm, search, best)),
        shortfall=() if job.constraints is None else Shortfall(xp.where(best < xp.inf, 0, best), best),
        error=xp.full_like(best, xp.nan) if noisy else (),
    )
    return Run(key_data, xp.uint32(0), search, stopping.start_monitor(dtype), summary)


def shapes(job: Job, algorithm: Algorithm) -> Run:
    """Those of a run's arrays."""
    return executables.once(
        begin, (job, algorithm), lambda: begin.eval_shape(job, algorithm, np.zeros(2, np.uint32))
    )


def begin_on_host(job: Job, algorithm: Algorithm, seed: Any) -> Run:
    with on_host():
        return uncompiled(begin)(job, algorithm, seed)


@jax.jit
def ask(job: Job, algorithm: Algorithm, run: Run) -> tuple[Candidates, Array, Run]:
    """The next candidates, and how many of them the budget allows."""
    candidates, search = asked(algorithm, _key(run.key_data, _ASK, run.step), run.search, job.region)
    left = xp.minimum(job.max_evals - run.summary.nfev, candidate_count(job, algorithm, candidates))
    count = xp.where(run.summary.stop == Stop.RUNNING, left, 0)
    # The objective and the summary get the very same bits.
    return candidates._replace(x=materialized(candidates.x)), count, run._replace(search=search)


@jax.jit
def tell(
    job: Job,
    algorithm: Algorithm,
    run: Run,
    candidates: Candidates,
    counted: Array,
    values: Array,
    repeated: Any = False,
) -> Run:
    """Account for the raw `values` that are `counted`. The algorithm learns from these and the `repeated`.

    A run that comes without a history gets this step's entry in its place.
    """
    outcomes = summaries.outcomes_of(xp, job, counted | repeated, values)
    region = job.region._replace(target=job.target)
    if job.constraints is not None:
        floats = (part.astype(region.dtype) for part in outcomes[:3])
        region = region._replace(outcomes=Outcomes(*floats, outcomes.usable))  # type: ignore[call-arg]
    search = told(
        algorithm, _key(run.key_data, _TELL, run.step), run.search, region, candidates, outcomes.fitness
    )

    batch, least = summaries.of_batch(xp, job, candidates.x, counted, outcomes), outcomes.fitness.min()
    if algorithm.partition.parts > 1:
        batch = summaries.of_parts(job, algorithm.partition.stacked(batch))
        least = batch.best
    summary, running = summaries.after(xp, job, run.summary, batch), (batch.nfev > 0) | xp.any(repeated)
    if (recommendation := capabilities.recommendation(algorithm, search)) is not None:
        summary = summaries.recommended(summary, recommendation, running)
    if (verdict := capabilities.verdict(algorithm, search)) is not None:
        reached = running & (verdict == Stop.TARGET)
        summary = summary._replace(
            stop=xp.where(reached | (running & (summary.stop == Stop.RUNNING)), verdict, summary.stop),
            evals_to_target=xp.where(reached, summary.nfev, summary.evals_to_target),
        )
    # A batch that the budget cuts short would only mislead the mean.
    moves = (
        batch.nfev + xp.sum(repeated) == candidate_count(job, algorithm, candidates)
    ) & capabilities.leads(algorithm, search)
    mean = lazy.either(moves, _mean(job, algorithm, search), summary.mean)
    kept: Any = history.Entry(
        xp.where(running, summary.nfev, -1), _history_row(algorithm, search, summary.best)
    )
    if summary.history is not None:
        kept = history.record(summary.history, job.marks, kept, isinstance(algorithm, capabilities.Ragged))
    summary = summary._replace(mean=mean, history=kept)
    return Run(run.key_data, run.step + 1, search, stopping.observe(run.monitor, least), summary)


@jax.jit
def review(job: Job, algorithm: Algorithm, run: Run) -> Run:
    """Apply the convergence criteria."""
    summary, dim = run.summary, job.region.dim
    length, patience = (
        stopping.window_length(algorithm.generation_size(dim), dim + len(job.layout.categorical())),
        algorithm.patience(dim),
    )
    # Where all is discrete, a point that comes again may not have been counted.
    tried = (
        run.step.astype(summary.nfev.dtype) * algorithm.batch_size(dim)
        if job.layout.is_discrete
        else summary.nfev
    )
    monitor, reason = stopping.judge(
        algorithm,
        run.search,
        job.region,
        run.monitor,
        tried,
        summary.best,
        job.target,
        length,
        patience,
    )
    if job.constraints is not None:  # The first feasible point may take long.
        reason = xp.where(
            (reason == Stop.ALL_FAILED) & (summary.failures < summary.nfev), xp.int32(Stop.RUNNING), reason
        )
    fatal = stopping.among(reason, (Stop.DIVERGED, Stop.ALL_FAILED))
    spared = capabilities.persists(algorithm, run.search) & ~fatal
    stop = xp.where((summary.stop == Stop.RUNNING) & ~spared, reason, summary.stop)
    if algorithm.partition.parts > 1:  # Machines may round differently, and must stop together.
        stop = algorithm.partition.stacked(stop)[0]
    return run._replace(monitor=monitor, summary=summary._replace(stop=stop))
