"""One run that returns to Python at every step, for plain functions and callbacks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxes.core.strategy import Candidates, Strategy
from jaxes.runners import run as one
from jaxes.runners.compiling import jitted
from jaxes.runners.objective import Traced, call_rows, row_keys, unwrap
from jaxes.runners.run import Job, Run, Tally

Asked = tuple[Candidates, Array, Run]


def _first(job: Job, strategy: Strategy, seed: Array) -> Asked:
    return one.ask(job, strategy, one.begin(job, strategy, seed))


def _next(job: Job, strategy: Strategy, asked: Asked, values: Array) -> Asked:
    candidates, count, run = asked
    run = one.tell(job, strategy, run, candidates, count, values)
    due = run.step % one.review_period(strategy, job.space) == 0
    run = lax.cond(due, lambda: one.review(job, strategy, run), lambda: run)
    return one.ask(job, strategy, run)


def _evaluate(objective: Traced, asked: Asked) -> Array:
    candidates, count, run = asked
    return objective.rows(candidates.x, one.evaluation_key(run), count)


def _keys(asked: Asked) -> list[Array]:
    candidates, _, run = asked
    return list(row_keys(one.evaluation_key(run), len(candidates.x)))


def steps(job: Job, objective: Any, strategy: Strategy, seed: np.ndarray) -> Iterator[Tally]:
    """The tally after each step, to the end of the run.

    A Python objective, like the caller between steps, runs under the caller's own JAX settings.
    """
    x64, space = job.sign.dtype == np.float64, job.space
    advance, keys_for = jitted(_next, donate=2), jitted(_keys)
    evaluate = jitted(_evaluate, objective.function) if isinstance(objective, Traced) else None
    with jax.enable_x64(x64):
        job, strategy = jax.device_put((job, strategy))
        asked = jitted(_first)(job, strategy, seed)
    while count := int(asked[1]):
        if evaluate is not None:
            with jax.enable_x64(x64):
                values = evaluate(objective, asked)
        else:
            with jax.enable_x64(x64):
                keys = keys_for(asked) if unwrap(objective)[1] else None
            x = np.array(asked[0].x)
            values = np.full(len(x), np.nan)
            values[:count] = call_rows(objective, space, x[:count], keys)
        with jax.enable_x64(x64):
            asked = advance(job, strategy, asked, values)
        yield asked[2].tally
