"""Many independent runs at once."""

import functools
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxes.batched import mpi, placement
from jaxes.batched.cluster import SimulatedCluster, deployment
from jaxes.batched.grid import groups, read_cells, read_grid, read_seeds
from jaxes.batched.groups import report_for, run_groups
from jaxes.batched.inputs import Columns
from jaxes.batched.journal import Journal
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, partitioned
from jaxes.drivers import identity, keywords
from jaxes.drivers.starts import read_spaces
from jaxes.drivers.task import Unnamed, job_of, read_strategy
from jaxes.numerics import backend
from jaxes.numerics.random import seed_words
from jaxes.objectives.data_sets import DataSets
from jaxes.objectives.tracing import trace
from jaxes.run import memory
from jaxes.storage import checkpoint as checkpoints
from jaxes.strategies.fitting import budgeted, described, fitted
from jaxes.support import progress as bars
from jaxes.support.interrupts import Interrupts, carrying

_INSTEAD = "write it with jax.numpy, or call jaxes.minimize for each seed, which takes any Python function."


class _Default(int):
    """Tells an argument that was left out from the same number, given."""


_USUAL_SEEDS, _USUAL_STRATEGY = _Default(100), Unnamed("cmaes")


@keywords.explained
def sweep(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    warm_start: Any = None,
    strategy: str | Strategy = _USUAL_STRATEGY,
    max_evals: int | None = None,
    target: float | None = None,
    maximize: bool = False,
    dtype: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    seeds: int | Sequence[int] | np.ndarray = _USUAL_SEEDS,
    grid: Mapping[str, Any] | None = None,
    simulate: SimulatedCluster | None = None,
    devices: Any = None,
    comm: Any = None,
    split: bool = False,
    args: tuple[Any, ...] = (),
    data: Any = None,
    max_time: float | None = None,
    constraints: Any = None,
    noise: bool = False,
) -> Result:
    """Run a strategy once for each seed and each combination of options, on all cores.

    The objective is always traced, so it must be written with `jax.numpy`. The arguments up to
    `progress` are those of `minimize`, but the default strategy is "cmaes", which never restarts.

    Args:
        seeds: A count n, for seeds 0 … n-1, or a sequence of seeds. With `data`, the default is 1.
        grid: Values to try for options of the strategy or for "sigma0", by name.
        simulate: A cluster to evaluate on, in simulated time. `grid` may then vary "workers".
        devices: The local devices to spread the runs over: a count, "all" or a list.
        comm: An mpi4py communicator, whose ranks all make this call. They divide the runs, and each
            gets the whole result. An exception on any of them ends the job.
        split: Make the runs one after another, and spread each over the devices or ranks.
        args: Further arguments of the objective, the same for all runs.
        data: A pytree whose arrays have a leading axis of data sets. Each gets runs of its own, which call
            `objective(x, data_set, *args)`. `x0` may then be a function of one data set.
        max_time: Seconds of wall time, after which all runs end with their best so far.
        constraints: As in `minimize`. A function gets the data set and `args` too.
        noise: As in `minimize`.

    Returns:
        A result whose arrays have one leading axis for each entry of `grid`, then one for `data`, if
        that is given, and one for the seeds.
    """
    given, comm = locals() | {"began": time.monotonic()}, mpi.read_comm(comm)
    with mpi.together(comm):
        strategy, shown = read_strategy(strategy, None, noise), bars.wanted(progress)
        data = None if data is None else DataSets(data)
        seed_list = read_seeds(1 if data and seeds is _USUAL_SEEDS else seeds)
        axes = read_grid(grid, strategy, simulate is not None)
        if not data or axes.keys() - {"sigma0", "workers"}:  # It is a study of the strategy as it stands.
            given["strategy"] = strategy
        checkpoints.check_path(checkpoint)
        where, cells = placement.read(devices, comm, split), read_cells(axes, strategy)
        if split and simulate is not None:
            raise ValueError("a run on a simulated cluster cannot be split; leave split out.")
        shape = (*map(len, axes.values()), *([data.count] if data else []), len(seed_list))
        task, regions = read_spaces(
            given, axes.get("sigma0", [None]), data, where.stored_defaults(checkpoint)
        )
        algorithms = [fitted(cell.strategy, task.needs) for cell in cells]
        for algorithm in algorithms:
            partitioned(algorithm, where.partition)  # It may refuse.
        largest = max(algorithms, key=lambda algorithm: algorithm.points_held(task.region.dim))
        memory.require_room(strategy.name, largest, task.region, where.devices[0])
        job = job_of(task, algorithms, task.region.dtype)
        algorithms = [budgeted(algorithm, job.max_evals, task.region.dim) for algorithm in algorithms]
        with job.precision(), backend.targeting(where.devices[0]):
            data_set = data and data.shapes()
            traced = trace(task.objective, task.layout, task.region.dtype, _INSTEAD, data_set)
            parts = groups(cells, algorithms, regions, deployment(simulate, axes.get("workers"), job))
            report = report_for(job, parts, math.prod(shape))
            sizes = [
                memory.footprint(job._replace(region=part.region), traced.on(data_set), part.algorithms[0])
                for part in parts
            ]
            memory.require_one_run(
                max(size.peak for size in sizes), strategy.name, task.layout.size, where.devices[0]
            )

            seed_array, same = np.array(seed_list, np.int64), {}
            if checkpoint is not None or comm is not None:  # It reads all of the data.
                same = identity.setup_of("sweep", task, job, seed_array, grid=axes, simulate=simulate)
                same = identity.of_data(data, regions[0][1]) | same
            if comm is not None:
                more = {"max_evals": job.max_evals, "split": split, "checkpoint": not checkpoint}
                mpi.require_same(comm, same | more | {"max_time": max_time is None})
            total = math.prod(shape) * int(job.max_evals) // where.sharers
            result = functools.partial(
                report.result,
                shape,
                target,
                data and data.count,
                strategy=described(strategy, task.needs),
                seeds=seed_array,
                grid=axes,
            )
            with (
                where.checkpoint(checkpoint, same, task.defaults, int(job.max_evals)) as saved,
                Interrupts(saved is not None, task.deadline) as interrupts,
                bars.bar(shown and not where.rank, strategy.name, total) as bar,
            ):
                journal = (
                    None if saved is None else functools.partial(Journal, saved, replays=simulate is not None)
                )
                columns = Columns(seed_words(seed_array), data)
                try:
                    run_groups(job, traced, parts, sizes, columns, where, journal, report, bar, interrupts)
                except BaseException as error:
                    if report.has_runs:
                        carrying(error, result())
                    raise
        if comm is not None:  # A signal may have reached another rank alone.
            interrupts.signalled = any(comm.allgather(interrupts.signalled))
        if interrupts.out_of_time:
            report.run_out_of_time()
        outcome = result()
    interrupts.pass_on(outcome)
    return outcome
