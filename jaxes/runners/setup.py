"""The arguments that both drivers share, checked before any work."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxes.core import checks
from jaxes.core.bounds import round_down
from jaxes.core.space import Space
from jaxes.core.strategy import Strategy
from jaxes.core.warm_start import read_pair
from jaxes.problems.problem import Problem
from jaxes.runners import history
from jaxes.runners.compiling import platform
from jaxes.runners.defaults import Defaults
from jaxes.runners.objective import unwrap
from jaxes.runners.run import Job
from jaxes.strategies.registry import resolve_one

# The default budget is the larger of these.
_EVALS_PER_VARIABLE, _GENERATIONS = 10_000, 500


def read_dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float32 if platform() == "tpu" else np.float64)
    return checks.float_dtype(dtype)


def read_strategy(strategy: Any, max_evals: Any) -> Strategy:
    """For a single run. A budget is there to be spent, so by default a run that converges starts again."""
    if strategy is None:
        strategy = "cmaes" if max_evals is None else "ipop-cmaes"
    return resolve_one(strategy)


def python_dtype(device: Any) -> np.dtype:
    """A Python function's values are kept as they are, even where the search is in float32."""
    return np.dtype(np.float32 if device.platform == "tpu" else np.float64)


def signed(warm_start: Any, maximize: Any) -> Any:
    """A warm start whose values are to be minimised."""
    if warm_start is None:
        return None
    points, values = read_pair(warm_start)
    return points, -values if checks.flag("maximize", maximize) else values


def read_space(objective: Any, x0: Any, defaults: Defaults, **arguments: Any) -> Space:
    function = None if objective is None else unwrap(objective)[0]
    start_range = function.start_range if isinstance(function, Problem) else None
    return Space.__new__(Space)._read(x0, start_range=start_range, format_1=defaults.format_1, **arguments)


@np.errstate(all="ignore")
def read_job(
    space: Space,
    strategies: Sequence[Strategy],
    max_evals: Any,
    target: Any,
    maximize: Any,
    fitness_dtype: np.dtype,
) -> Job:
    batch_size = max(strategy._batch_size(space._region.dim) for strategy in strategies)
    generation = max(strategy._generation_size(space._region.dim) for strategy in strategies)
    counter: Any = np.int64 if fitness_dtype == np.float64 else np.int32
    most = int(np.iinfo(counter).max)
    if max_evals is None:
        max_evals = min(max(_EVALS_PER_VARIABLE * space._region.dim, _GENERATIONS * generation), most)
    max_evals = checks.whole("max_evals", max_evals)
    if max_evals > most:
        raise ValueError(f"max_evals = {max_evals} is more than a {fitness_dtype} run can count; use {most}.")
    if np.array_equal(*space._region.limits):  # The box holds a single point.
        max_evals = 1
    sign = -1.0 if checks.flag("maximize", maximize) else 1.0
    goal = -np.inf if target is None else sign * checks.number("target", target)
    return Job(
        space=space,
        max_evals=np.asarray(max_evals, counter),
        sign=np.asarray(sign, fitness_dtype),
        target=round_down(min(goal, float(np.finfo(fitness_dtype).max)), fitness_dtype),
        marks=history.marks(max_evals, batch_size).astype(counter),
    )


def with_arrays(strategy: Strategy) -> Strategy:
    """Numeric options as NumPy values, which trace like a lane of a block and unlike Python numbers."""
    return jax.tree.map(np.asarray, strategy)


def read_seed(name: str, seed: Any) -> int:
    seed = checks.whole(name, seed, 0)
    if seed >= 2**63:
        raise ValueError(f"{name} must be below 2**63, not {seed}.")
    return int(seed)


def seed_words(seeds: Any) -> np.ndarray:
    """Each seed as two 32-bit words, on a new last axis."""
    seeds = np.asarray(seeds, np.int64)
    return np.stack([seeds >> 32, seeds & 0xFFFFFFFF], axis=-1).astype(np.uint32)
