"""What a job will need, estimated from its trace before anything is allocated."""

import math
from typing import Any, NamedTuple

import jax

from jaxes.core.capabilities import Ragged
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Algorithm, Candidates
from jaxes.numerics import backend
from jaxes.objectives.tracing import Traced
from jaxes.programs import executables
from jaxes.programs.compiling import Hazards, Program, hazards
from jaxes.run import history, mapping, step
from jaxes.run.job import Job
from jaxes.space.region import Region
from jaxes.support import resources

_FEW_POINTS = 10**4
# This many bytes are taken to fit, since a look at the limits takes longer than a small sweep.
_TRIFLE = 2**22


class Footprint(NamedTuple):
    state: int  # Bytes that a run keeps between steps, or of the largest array made while telling.
    scratch: int  # Bytes of the largest array made while asking and evaluating.
    hazards: Hazards
    traffic: float  # Bytes that a step reads and writes; infinite if that says nothing about its time.
    # How a CPU takes a sweep's runs, if not with `vmap`:
    tiled: bool = False  # in tiles, which are vectorised across the runs;
    solitary: bool = False  # or one by one, since each would pay for what any other does.

    @property
    def peak(self) -> int:
        """Allows for a few copies of the state, and a few large intermediates at once."""
        return 4 * (self.state + self.scratch)


def _evaluate(objective: Traced, candidates: Candidates, run: step.Run) -> Outcome:
    return objective.rows(candidates.x, step.evaluation_key(run.key_data, run.step))


def _bytes(array: Any) -> int:
    return backend.stored_bytes(
        getattr(array, "shape", ()), getattr(getattr(array, "dtype", None), "itemsize", 8)
    )


def largest(equations: list[Any]) -> int:
    # A scatter writes in place.
    made = [equation for equation in equations if not equation.primitive.name.startswith("scatter")]
    return max(_bytes(result.aval) for equation in made for result in equation.outvars)


def _traffic(equations: list[Any]) -> int:
    return sum(_bytes(value.aval) for each in equations for value in (*each.invars, *each.outvars))


def is_open_ended(equation: Any) -> bool:
    return equation.primitive.name in ("while", "scan", "ffi_call") or "callback" in equation.primitive.name


def footprint(job: Job, objective: Traced | None, algorithm: Algorithm) -> Footprint:
    evaluate = Program(_evaluate, objective and objective.function).jitted()

    def measured() -> Footprint:
        run = step.shapes(job, algorithm)
        bare = run._replace(summary=run.summary._replace(history=None))  # The loop reuses these traces.
        candidates = step.ask.eval_shape(job, algorithm, bare)[0]
        counted = jax.ShapeDtypeStruct(candidates.x.shape[:1], bool)
        values = jax.tree.map(
            lambda part: jax.ShapeDtypeStruct(counted.shape + part.shape, part.dtype), job.blank
        )
        telling = backend.equations_of(
            step.tell.trace(job, algorithm, bare, candidates, counted, values).jaxpr
        )
        users = (
            []
            if objective is None
            else backend.equations_of(evaluate.trace(objective, candidates, run).jaxpr)
        )
        asking = backend.equations_of(step.ask.trace(job, algorithm, bare).jaxpr)
        others = asking + users
        traffic = math.inf if any(map(is_open_ended, users)) else _traffic(others + telling)
        kept = sum(map(_bytes, jax.tree.leaves((run, objective and objective.data_set))))
        ahead = (backend.most_together(candidates.x.size) - 1) * _bytes(candidates.x)
        if backend.target() != "cpu":  # There a whole period's steps are compared with the history's marks.
            ahead += step.review_period(job, algorithm) * history.LENGTH
        state = max(backend.layouts() * largest(telling), kept)
        size = Footprint(state, largest(others) + ahead, hazards(others + telling), traffic)
        if backend.target() != "cpu":
            return size
        # An objective with a loop takes most of the time itself.
        tiled = traffic < math.inf and mapping.suits_tiles(asking + telling)
        return size._replace(tiled=tiled, solitary=isinstance(algorithm, Ragged))

    return executables.once(evaluate, (job, objective, algorithm), measured)


def device_available(device: Any = None) -> int:
    device = device or backend.default_device()
    stats = device.memory_stats() or {}
    if device.platform == "cpu" or "bytes_limit" not in stats:
        return resources.free_memory()
    return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))


def require_room(name: str, algorithm: Algorithm, region: Region, device: Any) -> None:
    """A first look, since merely to trace a huge population would take gigabytes and many seconds."""
    count, option = algorithm.points_held(region.dim)
    # A point's copies as in `Footprint.peak`, and what is tabulated for it: weights, ranks or links.
    needed = count * (4 * region.dim * region.dtype.itemsize + 200)
    if count > _FEW_POINTS:
        what = f"one run of {name} with {count:,} points in {region.dim:,} variables"
        resources.require_memory(needed, what, f"lower {option}", device_available(device))


def require_one_run(needed: int, name: str, dim: int, device: Any = None) -> None:
    what = f"one run of {name} in {dim:,} variables"
    mend = "lower popsize, or choose a strategy that keeps no covariance matrix: 'sep-cmaes' or 'open-es'"
    if needed > _TRIFLE:
        resources.require_memory(needed, what, mend, device_available(device))


def runs_that_fit(count: int, size: Footprint, device: Any) -> int:
    """How many fit at once into half of what is free."""
    if 2 * count * size.peak <= _TRIFLE:
        return 2 * count
    return max(1, device_available(device) // 2 // size.peak)
