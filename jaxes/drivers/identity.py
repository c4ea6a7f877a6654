"""What makes two calls the same call, for a checkpoint."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from jaxes.batched.inputs import Starts
from jaxes.core import auxiliary
from jaxes.core.options import describe, is_code, options_of
from jaxes.core.reasons import NAMES
from jaxes.core.strategy import Strategy
from jaxes.core.tolerances import Tolerances
from jaxes.objectives import arguments
from jaxes.objectives.data_sets import DataSets
from jaxes.objectives.fingerprint import fingerprint
from jaxes.objectives.objective import Described
from jaxes.planning.planner import Plan
from jaxes.problems.bbob.suites import WholeSuite
from jaxes.problems.problem import Problem
from jaxes.space.labels import is_labelled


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


def _stopping(own: Tolerances) -> str:
    ignored = ", ".join(NAMES[own.ignored]) or "none"
    return f"ftol={own.ftol}, xtol={own.xtol}, patience={own.patience}; off: {ignored}"


def setup_of(plan: Plan, seeds: Any, record: bool = False, **more: Any) -> dict[str, Any]:
    """By the names under which a difference is reported."""
    task, job = plan.task, plan.job
    function, layout, region = task.objective.function, task.layout, task.region
    known = function.description if isinstance(function, Described) else "a function"
    return {
        "record": record or None,  # It may decide the driver.
        "the driver": plan.mode.value,
        "the objective": function.name if isinstance(function, Problem | WholeSuite) else known,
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
        "whether there is a monitor": bool(job.monitored) or None,
        "residuals": task.objective.residuals or None,
        "jac": task.objective.jac and _text(task.objective.jac),
        "the objectives, and which are maximised,": str((task.signs < 0).tolist())
        if len(task.signs) > 1
        else None,
        "noise": task.noise or None,
        "stopping": task.tolerances and _stopping(task.tolerances),
        "the kinds of variable": str(
            [_text(getattr(kind, "values", kind)) for kind in layout.kinds] + [_text(region.log)]
        )
        if layout.kinds
        else None,
        **{name: str(_text(value)) for name, value in more.items()},
        **({} if plan.defaults.format_2 else _since_format_3(plan, more)),
    }


def _unnamed(value: Any) -> list[Any]:
    """What `describe` and `_text` do not tell of a strategy or another argument: code, and arrays."""
    if isinstance(value, Strategy) or (dataclasses.is_dataclass(value) and not isinstance(value, type)):
        ours = type(value).__module__.startswith("jaxes.")
        return _unnamed(list(options_of(value).values())) if ours else [value]
    if type(value) in (list, tuple, dict):
        return [
            part for item in (value.values() if type(value) is dict else value) for part in _unnamed(item)
        ]
    return [] if isinstance(value, int | float | str | np.generic | None) else [value]


def _checksum(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()[:24]


def _since_format_3(plan: Plan, more: dict[str, Any]) -> dict[str, Any]:
    task, layout, known = plan.task, plan.task.layout, plan.task.warm_start
    options = [option for own in layout.options().values() for option in own.values if is_code(option)]
    starts = [] if task.x0 is None else task.x0[list(layout.options())]
    tables = [leaf for leaf in jax.tree.leaves(task.objective.args) if is_labelled(leaf) and leaf.ndim == 2]
    code = {name: _unnamed(value) for name, value in ({"the strategy": plan.strategy} | more).items()}
    return {
        "the labels of x0": str([own.axes for own in layout.labels if own]),
        "the order of the keys in x0": str(layout.orders),
        "the steps of the variables": task.region.ticks and str(np.array(task.region.ticks).tolist()),
        "the start of each Choice": str(list(map(float, starts))),
        "the code among the options": str(
            [getattr(each, "__name__", type(each).__name__) for each in options]
        ),
        "the columns of args": str([table.columns.tolist() for table in tables]),
        "the checksum of warm_start": known
        and _checksum(
            known.x, known.values if known.objectives is None else known.objectives, known.violations > 0
        ),
        "code": {name: fingerprint(*parts)[:2] for name, parts in code.items() if parts},
    }


def of_data(data: DataSets | None, starts: Starts | None) -> dict[str, Any]:
    guesses = starts and hashlib.sha256(starts.regions.low.tobytes() + starts.regions.scale.tobytes())
    return {
        "data": data and data.digest(),
        "the checksum of what x0 gives": guesses and guesses.hexdigest()[:24],
    }
