"""What a job will need, estimated from its trace before anything is allocated."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core import resources
from jaxes.core.space import Space
from jaxes.core.strategy import Candidates, Strategy
from jaxes.runners import run as one
from jaxes.runners.compiling import Hazards, default_device, hazards, jitted
from jaxes.runners.objective import KEPT, Traced
from jaxes.runners.recording import nested
from jaxes.runners.run import Job
from jaxes.runners.setup import with_arrays

_FEW_POINTS = 10**4


class Footprint(NamedTuple):
    state: int  # Bytes that a run keeps between steps, or of the largest array made while telling.
    scratch: int  # Bytes of the largest array made while asking and evaluating.
    hazards: Hazards

    @property
    def peak(self) -> int:
        """Allows for a few copies of the state, and a few large intermediates at once."""
        return 4 * (self.state + self.scratch)


def _evaluate(objective: Traced, candidates: Candidates, run: one.Run) -> jax.Array:
    return objective.rows(candidates.x, one.evaluation_key(run.words, run.step))


def _bytes(array: Any) -> int:
    return math.prod(getattr(array, "shape", ())) * getattr(getattr(array, "dtype", None), "itemsize", 8)


def _equations(jaxpr: Any) -> list[Any]:
    return [equation for inner in nested(jaxpr) for equation in inner.eqns]


def _largest(equations: list[Any]) -> int:
    # A scatter writes in place.
    made = [equation for equation in equations if not equation.primitive.name.startswith("scatter")]
    return max(_bytes(result.aval) for equation in made for result in equation.outvars)


@functools.lru_cache(maxsize=4 * KEPT)
def _read(tell: weakref.ref[Any], *others: weakref.ref[Any]) -> Footprint:
    """JAX hands out the same jaxprs for the same job. Holding them would keep an objective's data alive."""
    telling, equations = _equations(tell()), [each for other in others for each in _equations(other())]
    return Footprint(_largest(telling), _largest(equations), hazards(equations + telling))


def footprint(job: Job, objective: Traced | None, strategy: Strategy) -> Footprint:
    run = one.begin.eval_shape(job, strategy, np.zeros(2, np.uint32))
    candidates = one.ask.eval_shape(job, strategy, run)[0]
    counted, values = (jax.ShapeDtypeStruct(candidates.x.shape[:1], kind) for kind in (bool, job.sign.dtype))
    jaxprs = [
        one.tell.trace(job, strategy, run, candidates, counted, values).jaxpr,
        one.ask.trace(job, strategy, run).jaxpr,
    ]
    if objective is not None:
        jaxprs.append(jitted(_evaluate, objective.function).trace(objective, candidates, run).jaxpr)
    size = _read(*map(weakref.ref, jaxprs))
    return size._replace(state=max(size.state, sum(map(_bytes, jax.tree.leaves(run)))))


def device_available(device: Any = None) -> int:
    device = device or default_device()
    stats = device.memory_stats() or {}
    if device.platform == "cpu" or "bytes_limit" not in stats:
        return resources.free_memory()
    return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))


def require_room(strategy: Strategy, space: Space, device: Any) -> None:
    """A first look, since merely to trace a huge population would take gigabytes and many seconds."""
    (count, option), region = strategy._points_held(space._region.dim), space._region
    # A point's copies as in `Footprint.peak`, and what is tabulated for it: weights, ranks or links.
    needed = count * (4 * region.dim * region.dtype.itemsize + 200)
    if count > _FEW_POINTS:
        what = f"one run of {strategy.name} with {count:,} points in {space.dim:,} variables"
        resources.require_memory(needed, what, f"lower {option}", device_available(device))


def require_one_run(needed: int, strategy: Strategy, dim: int, device: Any = None) -> None:
    what = f"one run of {strategy.name} in {dim:,} variables"
    mend = "lower popsize, or choose a strategy that keeps no covariance matrix: 'sep-cmaes' or 'open-es'"
    resources.require_memory(needed, what, mend, device_available(device))


def one_run(
    job: Job, objective: Traced | None, strategy: Strategy, named: Strategy, device: Any
) -> Footprint:
    """The footprint of a run on its own, which must fit. The user knows `strategy` as `named`."""
    with jax.enable_x64(job.sign.dtype == np.float64):
        size = footprint(job, objective, with_arrays(strategy))
    require_one_run(size.peak, named, job.space.dim, device)
    return size
