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
from jaxes.runners.objective import KEPT, Traced
from jaxes.runners.run import Job, Run

_AXIS = "jaxes_runs"


def _advance(job: Job, objective: Traced, strategy: Strategy, run: Run, rounds: Array, keep: Any) -> Run:
    """Go on for `rounds` review periods, or until at most `keep` runs of the block are left running.

    `keep` is None for a run on its own. In a block every loop condition is a sum over the runs,
    which vmap leaves unbatched: the loops then need no select over their carries.
    """
    alone = keep is None

    def total(flag: Array) -> Array:
        return flag.astype(jnp.int32) if alone else lax.psum(flag.astype(jnp.int32), _AXIS)

    def repeat(body: Callable[[Run], Run], times: Any, keep: Any, run: Run) -> Run:
        def going(carry: tuple[Array, Run]) -> Array:
            return (carry[0] < times) & (total(carry[1].tally.stop == Stop.RUNNING) > keep)

        return lax.while_loop(going, lambda carry: (carry[0] + 1, body(carry[1])), (jnp.int32(0), run))[1]

    def step(run: Run) -> Run:
        candidates, count, run = one.ask(job, strategy, run)
        values = objective.rows(candidates.x, one.evaluation_key(run), count if alone else None)
        return one.tell(job, strategy, run, candidates, count, values)

    def period(run: Run) -> Run:
        run = repeat(step, one.review_period(strategy, job.space), 0, run)
        return one.review(job, strategy, run, lambda flag: total(flag) > 0)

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

    def lane(strategy: Strategy, run: Run, seed: Array, fresh: Array, idle: Array) -> Run:
        new = one.begin(job, strategy, seed)
        new = new._replace(tally=new.tally._replace(stop=jnp.where(idle, Stop.MAX_EVALS, new.tally.stop)))
        run = jax.tree.map(lambda a, b: jnp.where(fresh, a, b).astype(b.dtype), new, run)
        return _advance(job, objective, strategy, run, rounds, keep)

    return jax.vmap(lane, axis_name=_AXIS)(strategies, runs, seeds, fresh, idle)


def platform() -> str:
    return str(jax.device_put(0).device.platform)


@functools.cache
def _compiler_options(backend: str) -> dict[str, Any]:
    if backend != "cpu":
        return {}
    # XLA keeps to 256-bit vectors unless told otherwise; a CPU without wider ones ignores this.
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA drops options without notice.
        return {}
    return options


@functools.lru_cache(maxsize=4 * KEPT)
def jitted(function: Callable[..., Any], objective: Any, backend: str, donate: int | None = None) -> Any:
    """`function` under jit. Each objective has its own, so that dropping one frees its code and data."""
    donated = () if donate is None else donate
    return jax.jit(
        functools.partial(function), donate_argnums=donated, compiler_options=_compiler_options(backend)
    )
