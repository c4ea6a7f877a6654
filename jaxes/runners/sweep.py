"""Many independent runs at once."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, describe
from jaxes.runners import blocks, identity, memory, setup
from jaxes.runners import checkpoint as checkpoints
from jaxes.runners import progress as bars
from jaxes.runners.cluster import SimulatedCluster, deployment
from jaxes.runners.grid import Group, groups, read_cells, read_grid, read_seeds
from jaxes.runners.interrupts import Interrupts
from jaxes.runners.journal import Journal
from jaxes.runners.lanes import Rows
from jaxes.runners.objective import trace
from jaxes.runners.report import Report, metric_names
from jaxes.strategies.registry import resolve_one

_INSTEAD = "write it with jax.numpy, or call jaxes.minimize for each seed, which takes any Python function."


def sweep(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    strategy: str | Strategy = "cmaes",
    max_evals: int | None = None,
    target: float | None = None,
    maximize: bool = False,
    dtype: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    seeds: int | Sequence[int] | np.ndarray = 100,
    grid: Mapping[str, Any] | None = None,
    simulate: SimulatedCluster | None = None,
) -> Result:
    """Run a strategy once for each seed and each combination of options, on all cores.

    The objective is always traced, so it must be written with `jax.numpy`. The arguments up to
    `progress` are those of `minimize`.

    Args:
        seeds: A count n, for seeds 0 … n-1, or a sequence of seeds.
        grid: Values to try for options of the strategy or for "sigma0", by name.
        simulate: A cluster to evaluate on, in simulated time. `grid` may then vary "workers".

    Returns:
        A result whose arrays have one leading axis for each entry of `grid`, then one for the seeds.
    """
    strategy, dtype, shown = resolve_one(strategy), setup.read_dtype(dtype), bars.wanted(progress)
    seed_list, axes = read_seeds(seeds), read_grid(grid, strategy, simulate is not None)
    checkpoints.check_path(checkpoint)
    shape = (*map(len, axes.values()), len(seed_list))
    count = math.prod(shape)

    sigmas = axes.get("sigma0", [None])
    spaces = [
        setup.read_space(objective, x0, sigma0 if swept is None else swept, lower, upper, dtype)
        for swept in sigmas
    ]
    cells = read_cells(axes, strategy)
    job = setup.read_job(spaces[0], [cell.strategy for cell in cells], max_evals, target, maximize, dtype)
    with jax.enable_x64(dtype == np.float64):
        traced = trace(objective, spaces[0], _INSTEAD)
        parts = groups(cells, spaces, deployment(simulate, axes.get("workers"), job))
        metrics = metric_names(job, parts[0].strategies[0])
        if any(metric_names(job._replace(space=part.space), part.strategies[0]) != metrics for part in parts):
            raise ValueError("grid mixes strategies whose histories differ; sweep them one by one.")
        needed = count * Report.bytes_per_run(job, metrics)
        memory.require(needed, memory.host_available(), f"the results of {count:,} runs", "use fewer seeds")
        sizes = [
            memory.footprint(job._replace(space=part.space), traced, part.strategies[0]) for part in parts
        ]
        memory.require_one_run(max(sizes, key=lambda size: size.peak), strategy, job)

        report, seed_array = Report(job, count, metrics), np.array(seed_list, np.int64)
        same = identity.setup_of("sweep", objective, job, strategy, seed_array, grid=axes, simulate=simulate)
        with (
            checkpoints.opened(checkpoint, same, int(job.max_evals)) as saved,
            Interrupts(saved is not None) as interrupts,
            bars.bar(shown, strategy.name, count * int(job.max_evals)) as bar,
        ):
            for index, (part, size) in enumerate(zip(parts, sizes, strict=True)):
                own = job._replace(space=part.space)
                journal = (
                    None
                    if saved is None
                    else functools.partial(Journal, saved, index, own, replays=simulate is not None)
                )
                store = functools.partial(_store, report, part, len(seed_array))
                strategies = jax.tree.map(lambda *leaves: np.stack(leaves), *part.strategies)
                queue = blocks.Queue(
                    strategies, setup.seed_words(seed_array), len(part.cells) * len(seed_array)
                )
                blocks.run_all(
                    own, traced, queue, size, blocks.Watchers(store, bar.update, journal, interrupts)
                )
    return report.result(shape, target, strategy=describe(strategy), seeds=seed_array, grid=axes)


def _store(report: Report, group: Group, seeds: int, tallies: Rows) -> None:
    setting, seed = np.divmod(tallies.runs, seeds)
    report.store(np.array(group.cells)[setting] * seeds + seed, tallies.tree, group.space)
