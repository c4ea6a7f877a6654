"""What makes two calls the same call, for a checkpoint."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from jaxes.batched.inputs import Starts
from jaxes.core import auxiliary
from jaxes.core.options import describe, is_code
from jaxes.core.strategy import Strategy
from jaxes.objectives import arguments
from jaxes.objectives.data_sets import DataSets
from jaxes.objectives.objective import Described
from jaxes.planning.planner import Plan
from jaxes.problems.problem import Problem


def _text(value: Any) -> Any:
    """Without the addresses of objects, which differ from one process to the next."""
    if isinstance(value, Strategy):
        return describe(value)
    if is_code(value):
        return "a function" if callable(value) else type(value).__name__
    if isinstance(value, dict):
        return {name: _text(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_text(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    if dataclasses.is_dataclass(value):
        return _text(vars(value))
    return value


def setup_of(plan: Plan, seeds: Any, record: bool = False, **more: Any) -> dict[str, Any]:
    """By the names under which a difference is reported."""
    task, job = plan.task, plan.job
    function, layout, region = task.objective.function, task.layout, task.region
    known = function.description if isinstance(function, Described) else "a function"
    return {
        "the driver": plan.mode.value,
        "the objective": function.name if isinstance(function, Problem) else known,
        "the variables": ", ".join(
            f"x{path} {shape}" for path, shape in zip(layout.paths(), layout.shapes, strict=True)
        ),
        "dtype": str(region.dtype),
        "lower": region.limits[0],
        "upper": region.limits[1],
        "sigma0": region.scale,
        "x0 or the start range, over sigma0,": np.stack([region.low, region.high]),
        "warm_start": np.column_stack(region.known[:2]) if region.known else "none",
        "strategy": describe(plan.strategy),
        "maximize": bool(job.sign < 0),
        "target": float(job.sign * job.target),
        "seeds": np.asarray(seeds, np.int64),
        # None is also what files have that are older than these arguments.
        "args": arguments.digest(task.objective.args),
        "record": record or None,
        "vectorized": task.objective.vectorized or None,
        "the number of constraints": task.objective.count or None,
        "the limits of the constraints": str(
            _text([(each.lower, each.upper) for each in task.objective.constraints])
        )
        if task.objective.constraints
        else None,
        "has_aux": task.objective.has_aux or None,
        "the structure of aux": auxiliary.structure(plan.traced.blank_aux())
        if plan.traced and task.objective.has_aux
        else None,
        "noise": task.noise or None,
        "the kinds of variable": str(
            [_text(getattr(kind, "values", kind)) for kind in layout.kinds] + [_text(region.log)]
        )
        if layout.kinds
        else None,
        **{name: str(_text(value)) for name, value in more.items()},
    }


def of_data(data: DataSets | None, starts: Starts | None) -> dict[str, Any]:
    guesses = starts and hashlib.sha256(starts.regions.low.tobytes() + starts.regions.scale.tobytes())
    return {
        "data": data and data.digest(),
        "the checksum of what x0 gives": guesses and guesses.hexdigest()[:24],
    }
