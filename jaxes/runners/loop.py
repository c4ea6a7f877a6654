"""The compiled loop, for one run or for a block of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.reasons import Stop
from jaxes.core.strategy import Strategy
from jaxes.runners import run as one
from jaxes.runners.objective import Traced
from jaxes.runners.run import Job, Run


def _advance(job: Job, objective: Traced, strategy: Strategy, run: Run, rounds: Array, keep: Any) -> Run:
    """Go on for `rounds` review periods, or until at most `keep` runs of the block are left running.

    `keep` is None for a run on its own. The loops stand outside `vmap`, so they need no select over
    their carries.
    """
    alone = keep is None

    def each(function: Callable[[Strategy, Run], Run]) -> Callable[[Run], Run]:
        return functools.partial(function if alone else jax.vmap(function), strategy)

    def repeat(body: Callable[[Run], Run], times: Any, keep: Any, run: Run) -> Run:
        def going(carry: tuple[Array, Run]) -> Array:
            return (carry[0] < times) & (jnp.sum(carry[1].tally.stop == Stop.RUNNING) > keep)

        return lax.while_loop(going, lambda carry: (carry[0] + 1, body(carry[1])), (jnp.int32(0), run))[1]

    def step(strategy: Strategy, run: Run) -> Run:
        candidates, count, run = one.ask(job, strategy, run)
        rows, taken = strategy._rows(job.space._region.dim)
        key, exact = one.evaluation_key(run.words, run.step), alone and strategy._share.parts == 1
        values = objective.rows(candidates.x, key, count if exact else None, rows[0])
        return one.tell(job, strategy, run, candidates, taken & (rows < count), values)

    def period(run: Run) -> Run:
        run = repeat(each(step), one.review_period(strategy, job.space), 0, run)
        return each(functools.partial(one.review, job))(run)

    return repeat(period, rounds, 0 if alone else keep, run)


def advance_run(job: Job, objective: Traced, strategy: Strategy, run: Run, rounds: Array) -> Run:
    return _advance(job, objective, strategy, run, rounds, None)


def advance_block(
    job: Job,
    objective: Traced,
    strategies: Strategy,
    runs: Run,
    seeds: Array,
    fresh: Array,
    idle: Array,
    rounds: Array,
    keep: Array,
) -> Run:
    """Start new runs in the `fresh` lanes, of which the `idle` ones count as ended, then advance all."""
    runs = jax.vmap(functools.partial(_refilled, job))(strategies, runs, seeds, fresh, idle)
    return _advance(job, objective, strategies, runs, rounds, keep)


def advance_split(job: Job, objective: Traced, *arguments: Any) -> Run:
    """`advance_block` for a block of one run, whose strategy is split. It takes and gives whole states."""
    *lanes, rounds, _ = arguments
    strategy, run, *start = jax.tree.map(lambda leaf: leaf[0], lanes)
    run = _refilled(job, strategy, run._replace(search=strategy._own_state(run.search)), *start)
    run = _advance(job, objective, strategy, run, rounds, None)
    return jax.tree.map(lambda leaf: leaf[None], run._replace(search=strategy._whole_state(run.search)))


def _refilled(job: Job, strategy: Strategy, run: Run, seed: Array, fresh: Array, idle: Array) -> Run:
    new = one.begin(job, strategy, seed)
    new = new._replace(tally=new.tally._replace(stop=jnp.where(idle, Stop.MAX_EVALS, new.tally.stop)))
    return jax.tree.map(lambda a, b: jnp.where(fresh, a, b).astype(b.dtype), new, run)
