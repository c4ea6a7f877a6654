"""One run as pure functions: the best point, the budget and stopping, for every strategy and driver.

The functions are under `jit` so that each is traced once, however many programs hold it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core import lazy, random, stopping
from jaxes.core.kernels import once
from jaxes.core.ranking import demote_failures
from jaxes.core.reasons import Stop
from jaxes.core.space import Space
from jaxes.core.strategy import Candidates, State, Strategy
from jaxes.runners import history

_INIT, _ASK, _EVALUATE, _TELL = range(4)


class Job(NamedTuple):
    """What the runs of one call share. Its numbers are traced, so new ones reuse the compiled code."""

    space: Space
    max_evals: Any
    sign: Any  # -1 to maximise. Its dtype is that of the fitness.
    target: Any  # Signed; -inf for none.
    marks: Any


class Tally(NamedTuple):
    """What a run reports. It is frozen once `stop` is set."""

    x: Array
    mean: Any  # Of the search distribution; () if the strategy has none.
    best: Array  # Signed; +inf until an evaluation succeeds.
    nfev: Array
    failures: Array
    evals_to_target: Array  # 0 until reached.
    stop: Any
    history: history.History


class Run(NamedTuple):
    """The strategy's state may move on after `tally.stop`: selecting over all of it would be slow."""

    words: Array  # The seed's key.
    step: Array
    search: Any
    watch: stopping.Watch
    tally: Tally


def review_period(strategy: Strategy, space: Space) -> int:
    """The number of steps between two looks at the convergence criteria."""
    return max(10, 100 // strategy._batch_size(space._region.dim))


def _key(words: Array, purpose: int, step: Array | int) -> Array:
    return random.fold(random.fold(random.from_words(words), purpose), step)


def evaluation_key(words: Array, step: Array) -> Array:
    return _key(words, _EVALUATE, step)


def _history_row(strategy: Strategy, search: Any, best: Array) -> Array:
    metrics = strategy._metrics(search)
    return jnp.stack([best, *(metrics[name].astype(best.dtype) for name in sorted(metrics))])


def _mean(job: Job, strategy: Strategy, search: Any) -> Any:
    return () if strategy._mean(search) is None else strategy.mean(State(job.space, search))


@jax.jit
def begin(job: Job, strategy: Strategy, seed: Array) -> Run:
    """A new run, from a seed given as two 32-bit words."""
    words = jnp.concatenate(random.bits(random.from_words(seed), 1))
    search = strategy.init(_key(words, _INIT, 0), job.space).search
    dtype, zero = job.sign.dtype, jnp.zeros((), int)
    known, mean = job.space._region.known, _mean(job, strategy, search)
    best = jnp.asarray(jnp.inf if known is None else known.fitness[0], dtype)
    tally = Tally(
        x=jnp.zeros(job.space.dim, job.space._region.dtype) if known is None else known.x[0],
        mean=mean,
        best=best,
        nfev=zero,
        failures=zero,
        evals_to_target=zero,
        stop=stopping.first_of((best <= job.target, Stop.TARGET)),
        history=history.start(_history_row(strategy, search, best)),
    )
    return Run(words, jnp.uint32(0), search, stopping.start_watch(dtype), tally)


@jax.jit
def ask(job: Job, strategy: Strategy, run: Run) -> tuple[Candidates, Array, Run]:
    """The next candidates, and how many of them the budget allows."""
    candidates, state = strategy.ask(_key(run.words, _ASK, run.step), State(job.space, run.search))
    left = jnp.minimum(job.max_evals - run.tally.nfev, strategy._batch_size(job.space._region.dim))
    count = jnp.where(run.tally.stop == Stop.RUNNING, left, 0)
    # The objective and the tally get the very same bits.
    candidates = candidates._replace(x=once(candidates.x))
    return candidates, count, run._replace(search=state.search)


class _Step(NamedTuple):
    """What the tally needs to know of a step's candidates."""

    x: Array
    best: Array
    nfev: Array
    successes: Array
    until_hit: Array  # The evaluations up to the first that reached the target; else all.


def _first(flags: Array) -> Array:
    """The index of the first that is set; else the last."""
    return jnp.where(flags, jnp.arange(len(flags)), len(flags) - 1).min()


def _summary(job: Job, x: Array, counted: Array, fitness: Array) -> _Step:
    best, early = fitness.min(), jnp.arange(len(fitness)) <= _first(fitness <= job.target)
    winner = x.at[_first(counted & (fitness == best))].get(mode="promise_in_bounds")
    return _Step(winner, best, jnp.sum(counted), jnp.sum(fitness < jnp.inf), jnp.sum(counted & early))


def _combined(job: Job, parts: _Step) -> _Step:
    best, early = parts.best.min(), jnp.arange(len(parts.best)) <= _first(parts.best <= job.target)
    winner = parts.x[_first(parts.best == best)]
    return _Step(winner, best, parts.nfev.sum(), parts.successes.sum(), jnp.sum(parts.until_hit * early))


@jax.jit
def tell(
    job: Job, strategy: Strategy, run: Run, candidates: Candidates, counted: Array, values: Array
) -> Run:
    """Account for the raw `values` that are `counted`, and let the strategy learn from them."""
    fitness = jnp.where(counted, demote_failures(job.sign * values), jnp.inf)
    state = State(job.space._aimed_at(job.target), run.search)
    search = strategy.tell(_key(run.words, _TELL, run.step), state, candidates, fitness).search

    tally, step = run.tally, _summary(job, candidates.x, counted, fitness)
    if strategy._share.parts > 1:
        step = _combined(job, strategy._share.stacked(step))
    running = step.nfev > 0
    improved = running & ((step.best < tally.best) | ((tally.nfev == 0) & (tally.best == jnp.inf)))
    best, nfev = jnp.minimum(step.best, tally.best), tally.nfev + step.nfev
    reached = running & (step.best <= job.target)
    ends = [(~running, tally.stop), (reached, Stop.TARGET), (nfev >= job.max_evals, Stop.MAX_EVALS)]
    if (verdict := strategy._verdict(search)) is not None:
        ends.append((True, verdict))
    # A batch that the budget cuts short would only mislead the mean.
    whole = step.nfev == strategy._batch_size(job.space._region.dim)
    tally = Tally(
        x=jnp.where(improved, step.x, tally.x),
        mean=lazy.either(whole & strategy._leads(search), _mean(job, strategy, search), tally.mean),
        best=best,
        nfev=nfev,
        failures=tally.failures + step.nfev - step.successes,
        evals_to_target=jnp.where(reached, tally.nfev + step.until_hit, tally.evals_to_target),
        stop=stopping.first_of(*ends),
        history=history.record(tally.history, job.marks, nfev, _history_row(strategy, search, best), running),
    )
    return Run(run.words, run.step + 1, search, stopping.observe(run.watch, step.best), tally)


@jax.jit
def review(job: Job, strategy: Strategy, run: Run) -> Run:
    """Apply the convergence criteria."""
    tally, dim = run.tally, job.space._region.dim
    running = tally.stop == Stop.RUNNING
    length, patience = stopping.window_length(strategy._generation_size(dim), dim), strategy._patience(dim)
    watch, reason = stopping.judge(
        strategy,
        run.search,
        job.space._region,
        run.watch,
        tally.nfev,
        tally.best,
        job.target,
        length,
        patience,
    )
    spared = strategy._persists(run.search) & ~stopping.among(reason, (Stop.DIVERGED, Stop.ALL_FAILED))
    stop = jnp.where(running & ~spared, reason, tally.stop)
    stop = strategy._share.stacked(stop)[0]  # Machines may round differently, and must stop together.
    return run._replace(watch=watch, tally=tally._replace(stop=stop))
