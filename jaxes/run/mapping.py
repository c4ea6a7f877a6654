"""How a function of one run is applied to all runs of a block, and on which axes they stand."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics import backend, runs_last
from jaxes.objectives.tracing import Traced
from jaxes.run.job import Job

# A run with more variables fills a TPU's lanes by itself.
_FEW_VARIABLES = 64
# The runs in a tile. LLVM leaves some loops over fewer than the first unvectorised.
NARROWEST_TILE, _WIDEST_TILE = 16, 32
# A block of up to so many belongs to a small sweep, which spends more time on compiling than on running.
FEW_RUNS = 64
# Numbers in any array of one run. With more, a tile outgrows the cache, and a run fills vectors by itself.
_MOST_IN_A_TILE = 15 * 15
# An objective with longer arrays is vectorised better along these.
_SHORT_ARRAY = 16


def _same(value: Any) -> Any:
    return value


class Mapping(NamedTuple):
    """Outside the loop, the runs are always on the first axis."""

    each: Callable[..., Any]  # For the functions of the step.
    evaluating: Callable[..., Any]  # For the objective. The data sets, its first argument, are never moved.
    inward: Callable[[Any], Any] = _same
    outward: Callable[[Any], Any] = _same
    carried: Callable[[Any], Any] = _same  # From one step to the next.


ALONE, RUNS_FIRST = Mapping(_same, _same), Mapping(jax.vmap, jax.vmap)


def _for_objective(runs: Mapping, job: Job, objective: Traced, has_data: bool, largest: float) -> Mapping:
    """One that is not plain may have long arrays of its own, or hand them to a library."""

    def with_runs_first(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda data, *rest: runs.inward(jax.vmap(function)(data, *runs.outward(rest)))

    plain = not has_data and objective.is_plain(job.layout.size, job.region.dtype, largest)
    return runs if plain else runs._replace(evaluating=with_runs_first)


def for_block(job: Job, objective: Traced, has_data: bool) -> Mapping:
    if backend.target() != "tpu" or job.region.dim > _FEW_VARIABLES:
        return RUNS_FIRST
    runs = Mapping(runs_last.mapped, runs_last.mapped, runs_last.to_last, runs_last.to_first)
    return _for_objective(runs, job, objective, has_data, math.inf)


def for_tiles(job: Job, objective: Traced, has_data: bool) -> Mapping:
    """The tiles are on the first axis, and the runs of each on the last. A tile stays in a core's cache."""

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(runs_last.mapped(function))

    def inward(leaf: Array) -> Array:
        width = min(len(leaf), _WIDEST_TILE)
        return jnp.moveaxis(leaf.reshape(len(leaf) // width, width, *leaf.shape[1:]), 1, -1)

    def outward(leaf: Array) -> Array:
        return lax.collapse(jnp.moveaxis(leaf, -1, 1), 0, 2)

    def carried(leaf: Array) -> Array:
        few = len(leaf) * leaf.shape[-1] <= FEW_RUNS
        long = leaf.ndim > 2 and leaf.dtype.kind == "f"
        return backend.out_of_place(leaf, runs_last.wall) if few and long else leaf

    runs = Mapping(each, each, *(partial(jax.tree.map, change) for change in (inward, outward, carried)))
    return _for_objective(runs, job, objective, has_data, _SHORT_ARRAY)


def suits_tiles(step: Sequence[Any]) -> bool:
    """By the equations of an ask and a tell."""
    largest = max(result.aval.size for equation in step for result in equation.outvars)
    return largest <= _MOST_IN_A_TILE and not any(map(runs_last.moves_the_runs, step))
