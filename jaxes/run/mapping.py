"""How a function of one run is applied to all runs of a block, and on which axis they stand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxes.numerics import backend, runs_last
from jaxes.objectives.tracing import Traced
from jaxes.run.job import Job

# A run with more variables fills a TPU's lanes by itself.
_FEW_VARIABLES = 64


class Mapping(NamedTuple):
    axis: int | None  # That of the runs; None for a run on its own.
    each: Callable[..., Any]  # For the functions of the step.
    evaluating: Callable[..., Any]  # For the objective. The data sets, its first argument, are never moved.

    def inward(self, tree: Any) -> Any:
        """Outside the loop, the runs are always on the first axis."""
        return runs_last.to_last(tree) if self.axis == -1 else tree

    def outward(self, tree: Any) -> Any:
        return runs_last.to_first(tree) if self.axis == -1 else tree


ALONE = Mapping(None, lambda function: function, lambda function: function)


def _with_runs_first(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda data, *rest: runs_last.to_last(jax.vmap(function)(data, *runs_last.to_first(rest)))


def for_block(job: Job, objective: Traced, has_data: bool) -> Mapping:
    if backend.target() != "tpu" or job.region.dim > _FEW_VARIABLES:
        return Mapping(0, jax.vmap, jax.vmap)
    # Any other objective may have long arrays of its own, or hand them to a library.
    plain = not has_data and objective.is_plain(job.layout.size, job.region.dtype)
    return Mapping(-1, runs_last.mapped, runs_last.mapped if plain else _with_runs_first)
