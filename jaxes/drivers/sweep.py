"""Many independent runs at once."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxes.batched import mpi, placement
from jaxes.batched.cluster import SimulatedCluster, deployment
from jaxes.batched.grid import groups, read_cells, read_grid, read_seeds
from jaxes.batched.groups import report_for, run_groups
from jaxes.batched.journal import Journal
from jaxes.core.options import describe
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, partitioned
from jaxes.drivers import identity, keywords
from jaxes.drivers.task import job_of, read_task
from jaxes.objectives.tracing import trace
from jaxes.run import memory
from jaxes.storage import checkpoint as checkpoints
from jaxes.strategies.registry import resolve_one
from jaxes.support import progress as bars
from jaxes.support.interrupts import Interrupts, carrying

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
    given, comm = dict(locals()), mpi.read_comm(comm)
    with mpi.together(comm):
        strategy, shown = resolve_one(strategy), bars.wanted(progress)
        seed_list, axes = read_seeds(seeds), read_grid(grid, strategy, simulate is not None)
        checkpoints.check_path(checkpoint)
        where, cells = placement.read(devices, comm, split), read_cells(axes, strategy)
        if split and simulate is not None:
            raise ValueError("a run on a simulated cluster cannot be split; leave split out.")
        algorithms = [partitioned(cell.algorithm, where.partition) for cell in cells]
        shape, stored = (*map(len, axes.values()), len(seed_list)), where.stored_defaults(checkpoint)
        tasks = [
            read_task(given | {"sigma0": sigma0 if swept is None else swept}, stored)
            for swept in axes.get("sigma0", [None])
        ]
        task, device = tasks[0], where.devices[0]
        assert task.objective is not None
        largest = max(algorithms, key=lambda algorithm: algorithm.points_held(task.region.dim))
        memory.require_room(strategy.name, largest, task.region, device)
        job = job_of(task, algorithms, task.region.dtype)
        with job.precision():
            traced = trace(task.objective, task.layout, task.region.dtype, _INSTEAD)
            deploy = deployment(simulate, axes.get("workers"), job)
            parts = groups(cells, [each.region for each in tasks], deploy)
            report = report_for(job, parts, math.prod(shape))
            sizes = [
                memory.footprint(job._replace(region=part.region), traced, part.algorithms[0])
                for part in parts
            ]
            memory.require_one_run(max(size.peak for size in sizes), strategy.name, task.layout.size, device)

            seed_array = np.array(seed_list, np.int64)
            same = identity.setup_of("sweep", task, job, seed_array, grid=axes, simulate=simulate)
            if comm is not None:
                mpi.require_same(
                    comm, same | {"max_evals": job.max_evals, "split": split, "checkpoint": not checkpoint}
                )
            total = math.prod(shape) * int(job.max_evals) // where.sharers
            result = functools.partial(
                report.result, shape, target, strategy=describe(strategy), seeds=seed_array, grid=axes
            )
            with (
                where.checkpoint(checkpoint, same, task.defaults, int(job.max_evals)) as saved,
                Interrupts(saved is not None) as interrupts,
                bars.bar(shown and not where.rank, strategy.name, total) as bar,
            ):
                journal = (
                    None if saved is None else functools.partial(Journal, saved, replays=simulate is not None)
                )
                try:
                    run_groups(job, traced, parts, sizes, seed_array, where, journal, report, bar, interrupts)
                except BaseException as error:
                    if report.has_runs:
                        carrying(error, result())
                    raise
        outcome = result()
    interrupts.requested |= bool(np.any(outcome.stop == "interrupted"))  # It may have reached another rank.
    interrupts.pass_on(outcome)
    return outcome
