"""The compiled loop, for one run or for a block of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.batched.inputs import LaneInputs
from jaxes.core import capabilities
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, own_rows
from jaxes.objectives.tracing import Traced
from jaxes.run import step
from jaxes.run.job import Job
from jaxes.run.step import Run


def _own(job: Job, inputs: LaneInputs) -> Job:
    return job if inputs.region is None else job._replace(region=inputs.region)


def _advance(job: Job, objective: Traced, inputs: LaneInputs, run: Run, rounds: Array, keep: Any) -> Run:
    """Go on for `rounds` review periods, or until at most `keep` runs of the block are left running.

    `keep` is None for a run on its own. The loops stand outside `vmap`, so they need no select over
    their carries.
    """
    alone = keep is None

    def each(function: Callable[[LaneInputs, Run], Run]) -> Callable[[Run], Run]:
        return functools.partial(function if alone else jax.vmap(function), inputs)

    def repeat(body: Callable[[Run], Run], times: Any, keep: Any, run: Run) -> Run:
        def going(carry: tuple[Array, Run]) -> Array:
            return (carry[0] < times) & (jnp.sum(carry[1].summary.stop == Stop.RUNNING) > keep)

        return lax.while_loop(going, lambda carry: (carry[0] + 1, body(carry[1])), (jnp.int32(0), run))[1]

    def advanced(inputs: LaneInputs, run: Run) -> Run:
        own, algorithm = _own(job, inputs), inputs.algorithm
        candidates, count, run = step.ask(own, algorithm, run)
        rows, taken = own_rows(algorithm, job.region.dim)
        key, exact = step.evaluation_key(run.key_data, run.step), alone and algorithm.partition.parts == 1
        values = objective.on(inputs.data_set).rows(candidates.x, key, count if exact else None, rows[0])
        return step.tell(own, algorithm, run, candidates, taken & (rows < count), values)

    def period(run: Run) -> Run:
        run = repeat(each(advanced), step.review_period(job, inputs.algorithm), 0, run)
        return each(lambda inputs, run: step.review(_own(job, inputs), inputs.algorithm, run))(run)

    return repeat(period, rounds, 0 if alone else keep, run)


def advance_run(job: Job, objective: Traced, algorithm: Algorithm, run: Run, rounds: Array) -> Run:
    return _advance(job, objective, LaneInputs(algorithm), run, rounds, None)


def advance_block(
    job: Job,
    objective: Traced,
    inputs: LaneInputs,
    runs: Run,
    seeds: Array,
    fresh: Array,
    idle: Array,
    rounds: Array,
    keep: Array,
) -> Run:
    """Start new runs in the `fresh` lanes, of which the `idle` ones count as ended, then advance all."""
    runs = jax.vmap(functools.partial(_refilled, job))(inputs, runs, seeds, fresh, idle)
    return _advance(job, objective, inputs, runs, rounds, keep)


def advance_split(job: Job, objective: Traced, *arguments: Any) -> Run:
    """`advance_block` for a block of one run, whose algorithm is split. It takes and gives whole states."""
    *lanes, rounds, _ = arguments
    inputs, run, *start = jax.tree.map(lambda leaf: leaf[0], lanes)
    algorithm = inputs.algorithm
    run = _refilled(job, inputs, run._replace(search=capabilities.own_state(algorithm, run.search)), *start)
    run = _advance(job, objective, inputs, run, rounds, None)
    return jax.tree.map(
        lambda leaf: leaf[None], run._replace(search=capabilities.whole_state(algorithm, run.search))
    )


def _refilled(job: Job, inputs: LaneInputs, run: Run, seed: Array, fresh: Array, idle: Array) -> Run:
    new = step.begin(_own(job, inputs), inputs.algorithm, seed)
    new = new._replace(summary=new.summary._replace(stop=jnp.where(idle, Stop.MAX_EVALS, new.summary.stop)))
    return jax.tree.map(lambda a, b: jnp.where(fresh, a, b).astype(b.dtype), new, run)
