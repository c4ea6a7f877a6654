"""Many independent runs at once."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxes.core import resources
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, describe, with_share
from jaxes.runners import blocks, identity, keywords, memory, mpi, placement, setup
from jaxes.runners import checkpoint as checkpoints
from jaxes.runners import progress as bars
from jaxes.runners.cluster import SimulatedCluster, deployment
from jaxes.runners.defaults import Defaults
from jaxes.runners.grid import Group, groups, read_cells, read_grid, read_seeds
from jaxes.runners.interrupts import Interrupts, carrying
from jaxes.runners.journal import Journal
from jaxes.runners.lanes import Rows
from jaxes.runners.objective import Traced, trace
from jaxes.runners.report import Report, metric_names
from jaxes.runners.run import Job
from jaxes.strategies.registry import resolve_one

_INSTEAD = "write it with jax.numpy, or call jaxes.minimize for each seed, which takes any Python function."


@keywords.explained
def sweep(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    warm_start: tuple[Any, Any] | None = None,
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
    devices: Any = None,
    comm: Any = None,
    split: bool = False,
) -> Result:
    """Run a strategy once for each seed and each combination of options, on all cores.

    The objective is always traced, so it must be written with `jax.numpy`. The arguments up to
    `progress` are those of `minimize`, but the default strategy never restarts.

    Args:
        seeds: A count n, for seeds 0 … n-1, or a sequence of seeds.
        grid: Values to try for options of the strategy or for "sigma0", by name.
        simulate: A cluster to evaluate on, in simulated time. `grid` may then vary "workers".
        devices: The local devices to spread the runs over: a count, "all" or a list.
        comm: An mpi4py communicator, whose ranks all make this call. They divide the runs, and each
            gets the whole result. An exception on any of them ends the job.
        split: Make the runs one after another, and spread each over the devices or ranks.

    Returns:
        A result whose arrays have one leading axis for each entry of `grid`, then one for the seeds.
    """
    comm = mpi.read_comm(comm)
    with mpi.together(comm):
        strategy, dtype, shown = resolve_one(strategy), setup.read_dtype(dtype), bars.wanted(progress)
        seed_list, axes = read_seeds(seeds), read_grid(grid, strategy, simulate is not None)
        checkpoints.check_path(checkpoint)
        where, cells = placement.read(devices, comm, split), read_cells(axes, strategy)
        if split and simulate is not None:
            raise ValueError("a run on a simulated cluster cannot be split; leave split out.")
        for cell in cells:
            with_share(cell.strategy, where.share)
        shape = (*map(len, axes.values()), len(seed_list))
        shared = {"lower": lower, "upper": upper, "warm_start": setup.signed(warm_start, maximize)}
        defaults = where.stored_defaults(checkpoint) or Defaults.of_call(strategy, x0)
        spaces = [
            setup.read_space(
                objective, x0, defaults, sigma0=sigma0 if swept is None else swept, dtype=dtype, **shared
            )
            for swept in axes.get("sigma0", [None])
        ]
        largest = max((cell.strategy for cell in cells), key=lambda each: each._points_held(spaces[0].dim))
        memory.require_room(largest, spaces[0], where.devices[0])
        job = setup.read_job(spaces[0], [cell.strategy for cell in cells], max_evals, target, maximize, dtype)
        with jax.enable_x64(dtype == np.float64):
            traced = trace(objective, spaces[0], _INSTEAD)
            parts = groups(cells, spaces, deployment(simulate, axes.get("workers"), job))
            report = _report_for(job, parts, math.prod(shape))
            sizes = [
                memory.footprint(job._replace(space=part.space), traced, part.strategies[0]) for part in parts
            ]
            memory.require_one_run(
                max(size.peak for size in sizes), strategy, job.space.dim, where.devices[0]
            )

            seed_array = np.array(seed_list, np.int64)
            same = identity.setup_of(
                "sweep", objective, job, strategy, seed_array, grid=axes, simulate=simulate
            )
            if comm is not None:
                mpi.require_same(
                    comm, same | {"max_evals": job.max_evals, "split": split, "checkpoint": not checkpoint}
                )
            total = math.prod(shape) * int(job.max_evals) // where.sharers
            result = functools.partial(
                report.result, shape, target, strategy=describe(strategy), seeds=seed_array, grid=axes
            )
            with (
                where.checkpoint(checkpoint, same, defaults, int(job.max_evals)) as saved,
                Interrupts(saved is not None) as interrupts,
                bars.bar(shown and not where.rank, strategy.name, total) as bar,
            ):
                journal = (
                    None if saved is None else functools.partial(Journal, saved, replays=simulate is not None)
                )
                try:
                    _run(job, traced, parts, sizes, seed_array, where, journal, report, bar, interrupts)
                except BaseException as error:
                    if report.has_runs:
                        carrying(error, result())
                    raise
        outcome = result()
    interrupts.requested |= bool(np.any(outcome.stop == "interrupted"))  # It may have reached another rank.
    interrupts.pass_on(outcome)
    return outcome


def _report_for(job: Job, parts: list[Group], count: int) -> Report:
    metrics, *others = (metric_names(job._replace(space=part.space), part.strategies[0]) for part in parts)
    if any(other != metrics for other in others):
        raise ValueError("grid mixes strategies whose histories differ; sweep them one by one.")
    needed = count * Report.bytes_per_run(job, metrics)
    resources.require_memory(needed, f"the results of {count:,} runs", "use fewer seeds")
    return Report(job, count, metrics)


def _run(
    job: Job,
    objective: Traced,
    parts: list[Group],
    sizes: list[memory.Footprint],
    seeds: np.ndarray,
    where: placement.Placement,
    journal: Callable[..., Journal] | None,
    report: Report,
    bar: Any,
    interrupts: Interrupts,
) -> None:
    found: list[tuple[int, Rows]] = []  # For the other ranks.

    def store(index: int, tallies: Rows) -> None:
        setting, seed = np.divmod(tallies.runs, len(seeds))
        report.store(
            np.array(parts[index].cells)[setting] * len(seeds) + seed, tallies.tree, parts[index].space
        )

    def keep(index: int, tallies: Rows) -> None:
        found.append((index, tallies))

    before = 0
    for index, (part, size) in enumerate(zip(parts, sizes, strict=True)):
        own, count = job._replace(space=part.space), len(part.cells) * len(seeds)
        strategies = jax.tree.map(lambda *leaves: np.stack(leaves), *part.strategies)
        queue = blocks.Queue(strategies, setup.seed_words(seeds), where.own_runs(count, before))
        watchers = blocks.Watchers(
            functools.partial(keep if where.divides else store, index),
            bar.update,
            None if journal is None else functools.partial(journal, index, own),
            interrupts,
        )
        if queue.runs.size:
            blocks.run_all(own, objective, queue, size, where, watchers)
        before += count
    for rank in range(where.sharers * where.divides):
        for index, tallies in mpi.broadcast(where.comm, found, rank):
            store(index, tallies)
