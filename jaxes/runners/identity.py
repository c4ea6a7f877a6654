"""What makes two calls the same call, for a checkpoint."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core import random
from jaxes.core.strategy import Strategy, describe, is_code
from jaxes.problems.problem import Problem
from jaxes.runners.compiling import jitted
from jaxes.runners.objective import Traced, unwrap
from jaxes.runners.run import Job, Tally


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


def setup_of(
    driver: str, objective: Any, job: Job, strategy: Strategy, seeds: Any, **more: Any
) -> dict[str, Any]:
    """By the names under which a difference is reported."""
    function, layout, region = unwrap(objective)[0], job.space._layout, job.space._region
    known = (
        function.name
        if isinstance(function, Problem)
        else getattr(function, "_checkpoint_name", "a function")
    )
    return {
        "the driver": driver,
        "the objective": known,
        "the variables": ", ".join(
            f"x{path} {shape}" for path, shape in zip(layout._paths(), layout.shapes, strict=True)
        ),
        "dtype": str(region.dtype),
        "lower": region.limits[0],
        "upper": region.limits[1],
        "sigma0": region.scale,
        "x0 or the start range, over sigma0,": np.stack([region.low, region.high]),
        "warm_start": np.column_stack(region.known[:2]) if region.known else "none",
        "strategy": describe(strategy),
        "maximize": bool(job.sign < 0),
        "target": float(job.sign * job.target),
        "seeds": np.asarray(seeds, np.int64),
        **{name: str(_text(value)) for name, value in more.items()},
    }


def _value_at(objective: Traced, x: jax.Array) -> jax.Array:
    return objective.rows(x[None], random.from_words(jnp.zeros(2, np.uint32)))[0]


def require_same_objective(path: Any, job: Job, objective: Traced, tally: Tally) -> None:
    """Code cannot be compared, so the objective is evaluated once, at a stored run's best point."""
    if objective.takes_key or not np.isfinite(tally.best):
        return
    now, before = (
        float(jitted(_value_at, objective.function)(objective, tally.x)),
        float(job.sign * tally.best),
    )
    # Near an optimum a value may be all rounding, so the run's first values set the scale.
    values = np.abs(tally.history.values[:, 0])
    if not abs(now - before) <= np.finfo(job.sign.dtype).eps ** 0.5 * values[np.isfinite(values)].max():
        raise ValueError(
            f"{path} belongs to another objective: at its best point the value was {before:.8g}, and is now "
            f"{now:.8g}; change it back, or name another checkpoint."
        )
