"""The compiled loop, for one run or for a block of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core import capabilities
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, own_rows
from jaxes.objectives.tracing import Traced
from jaxes.run import step
from jaxes.run.job import Job
from jaxes.run.step import Run


def _advance(job: Job, objective: Traced, algorithm: Algorithm, run: Run, rounds: Array, keep: Any) -> Run:
    """Go on for `rounds` review periods, or until at most `keep` runs of the block are left running.

    `keep` is None for a run on its own. The loops stand outside `vmap`, so they need no select over
    their carries.
    """
    alone = keep is None

    def each(function: Callable[[Algorithm, Run], Run]) -> Callable[[Run], Run]:
        return functools.partial(function if alone else jax.vmap(function), algorithm)

    def repeat(body: Callable[[Run], Run], times: Any, keep: Any, run: Run) -> Run:
        def going(carry: tuple[Array, Run]) -> Array:
            return (carry[0] < times) & (jnp.sum(carry[1].summary.stop == Stop.RUNNING) > keep)

        return lax.while_loop(going, lambda carry: (carry[0] + 1, body(carry[1])), (jnp.int32(0), run))[1]

    def advanced(algorithm: Algorithm, run: Run) -> Run:
        candidates, count, run = step.ask(job, algorithm, run)
        rows, taken = own_rows(algorithm, job.region.dim)
        key, exact = step.evaluation_key(run.key_data, run.step), alone and algorithm.partition.parts == 1
        values = objective.rows(candidates.x, key, count if exact else None, rows[0])
        return step.tell(job, algorithm, run, candidates, taken & (rows < count), values)

    def period(run: Run) -> Run:
        run = repeat(each(advanced), step.review_period(job, algorithm), 0, run)
        return each(functools.partial(step.review, job))(run)

    return repeat(period, rounds, 0 if alone else keep, run)


def advance_run(job: Job, objective: Traced, algorithm: Algorithm, run: Run, rounds: Array) -> Run:
    return _advance(job, objective, algorithm, run, rounds, None)


def advance_block(
    job: Job,
    objective: Traced,
    algorithms: Algorithm,
    runs: Run,
    seeds: Array,
    fresh: Array,
    idle: Array,
    rounds: Array,
    keep: Array,
) -> Run:
    """Start new runs in the `fresh` lanes, of which the `idle` ones count as ended, then advance all."""
    runs = jax.vmap(functools.partial(_refilled, job))(algorithms, runs, seeds, fresh, idle)
    return _advance(job, objective, algorithms, runs, rounds, keep)


def advance_split(job: Job, objective: Traced, *arguments: Any) -> Run:
    """`advance_block` for a block of one run, whose algorithm is split. It takes and gives whole states."""
    *lanes, rounds, _ = arguments
    algorithm, run, *start = jax.tree.map(lambda leaf: leaf[0], lanes)
    run = _refilled(
        job, algorithm, run._replace(search=capabilities.own_state(algorithm, run.search)), *start
    )
    run = _advance(job, objective, algorithm, run, rounds, None)
    return jax.tree.map(
        lambda leaf: leaf[None], run._replace(search=capabilities.whole_state(algorithm, run.search))
    )


def _refilled(job: Job, algorithm: Algorithm, run: Run, seed: Array, fresh: Array, idle: Array) -> Run:
    new = step.begin(job, algorithm, seed)
    new = new._replace(summary=new.summary._replace(stop=jnp.where(idle, Stop.MAX_EVALS, new.summary.stop)))
    return jax.tree.map(lambda a, b: jnp.where(fresh, a, b).astype(b.dtype), new, run)
