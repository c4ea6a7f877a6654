"""Many independent runs at once."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxes.batched import mpi, placement
from jaxes.batched.cluster import SimulatedCluster, deployment
from jaxes.batched.grid import groups, read_grid, read_grid_points, read_seeds
from jaxes.batched.groups import CompiledRuns
from jaxes.core.options import describe
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy
from jaxes.core.tolerances import Stopping
from jaxes.drivers import identity, keywords
from jaxes.drivers.about import about_sweep
from jaxes.numerics import backend
from jaxes.objectives.data_sets import DataSets
from jaxes.objectives.objective import Objective
from jaxes.planning import planner
from jaxes.planning.planner import UNRESTARTED, read_strategy
from jaxes.planning.requests import SweepRequest
from jaxes.problems.bbob.suites import Suite, WholeSuite
from jaxes.support import progress as bars
from jaxes.support.interrupts import Interrupts, deadline_after


class _Default(int):
    """Tells an argument that was left out from the same number, given."""


_USUAL_SEEDS = _Default(100)


def _refuse_for_suite(arguments: dict[str, Any]) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise TypeError(f"a suite takes no {name}; sweep its problems one by one, in a function of your own.")


@keywords.explained
def sweep(
    objective: Callable[..., Any] | Suite,
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    warm_start: Any = None,
    strategy: str | Strategy = UNRESTARTED,
    max_evals: int | None = None,
    target: float | None = None,
    maximize: bool | Sequence[bool] = False,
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
    has_aux: bool = False,
    stopping: bool | Stopping = True,
    monitor: Callable[..., Mapping[str, Any]] | None = None,
    residuals: bool = False,
    jac: Any = None,
    objectives: int = 1,
) -> Result:
    """Run a strategy once for each seed and each combination of options, on all cores.

    The objective is always traced, so it must be written with `jax.numpy`; or it is a `problems.suite`, whose
    problems take the place of data sets. The arguments up to
    `progress` are those of `minimize`, but the default strategy is "cmaes", which never restarts.

    Args:
        x0: It may be a function too. Without `data`, that gets `jax.random.key(seed)` for each seed.
        seeds: A count n, for seeds 0 … n-1, or a sequence of seeds. With `data`, the default is 1.
        grid: Values to try for options of the strategy or its base, or for "sigma0", by name.
        simulate: A cluster to evaluate on, in simulated time. `grid` may then vary "workers".
        devices: The devices to spread the runs over: a count or "all" of the local ones, or a list. Under
            `jax.distributed`, `jax.devices()` spreads them over all hosts, as `comm` does over ranks.
        comm: An mpi4py communicator, whose ranks all make this call. They divide the runs, and each
            gets the whole result. An exception on any of them ends the job.
        split: Make the runs one after another, and spread each over the devices or ranks.
        args: Further arguments of the objective, the same for all runs.
        data: A pytree whose arrays have a leading axis of data sets. Each gets runs of its own, which call
            `objective(x, data_set, *args)`. `x0` may then be a function of one data set.
        max_time: Seconds of wall time, after which all runs end with their best so far.
        constraints: As in `minimize`. A function gets the data set and `args` too.
        noise: As in `minimize`.
        stopping: Likewise.
        monitor: Likewise, but it must be traceable. It gets the data set too, if it takes one.
        residuals: As in `minimize`. With no strategy named, each run is a global fit.
        jac: Likewise.
        objectives: Likewise.
        has_aux: As in `minimize`. Its leaves must be numbers, and get the axes of the result.

    Returns:
        A result whose arrays have one leading axis for each entry of `grid`, then one for `data`, if
        that is given, and one for the seeds.
    """
    comm = placement.read_comm(comm, devices)
    with mpi.together(comm), (where := placement.read(devices, comm, split)).by_default():
        deadline, shown = deadline_after(max_time), bars.wanted(progress)
        if isinstance(objective, Suite):
            given = {"data": data, "warm_start": warm_start, "constraints": constraints or None}
            given |= {
                "residuals": residuals or None,
                "jac": jac or None,
                "objectives": objectives != 1 or None,
            }
            _refuse_for_suite(
                given
                | {"args": args or None, "has_aux": has_aux or None, "maximize": np.any(maximize) or None}
            )
            objective = whole = WholeSuite(objective)
            data, args = DataSets(whole.data, whole.labels, whole.families), whole.families[0][:1]
        elif data is not None:
            data = DataSets(data)
        seed_list = read_seeds(1 if data and seeds is _USUAL_SEEDS else seeds)
        chosen = "auto" if objectives != 1 and (strategy is None or strategy is UNRESTARTED) else strategy
        axes = read_grid(grid, read_strategy(chosen, None, noise), simulate is not None)
        if split and simulate is not None:
            raise ValueError("a run on a simulated cluster cannot be split; leave split out.")
        request = SweepRequest(
            Objective.of(objective, args, constraints, jac, objectives, has_aux=has_aux, residuals=residuals),
            *(x0, sigma0, lower, upper, warm_start, strategy, max_evals, target, maximize, dtype, noise),
            stopping=stopping,
            monitor=monitor,
            seeds=seed_list,
            grid=axes,
            data=data,
            simulate=simulate,
            split=split,
            placement=where,
        )
        plan = planner.plan(request, where.stored_defaults(checkpoint))
        job, budget = plan.job, int(plan.job.max_evals)
        assert plan.traced is not None
        with job.precision(), backend.targeting(plan.device):
            deploy = deployment(simulate, axes.get("workers"), job)
        parts = groups(read_grid_points(axes, plan.strategy), plan.algorithms, plan.spaces, deploy)
        labels, same = plan.labels(seed_list, axes, data and data.labels), {}
        runs = CompiledRuns(job, plan.traced, parts, data, where, labels, plan.monitor, plan.errors)

        if checkpoint is not None or comm is not None:  # It reads all of the data.
            same = identity.of_data(data, plan.spaces[0][1])
            same |= identity.setup_of(plan, seed_list, grid=axes, simulate=simulate)
            if strategy is None and plan.task.max_evals and request.fits_data:
                same["strategy"] = describe(read_strategy(None, max_evals, noise))  # As such files have it.
        if comm is not None:
            more = {
                "max_evals": budget,
                "split": split,
                "checkpoint": not checkpoint,
                "max_time": max_time is None,
            }
            mpi.require_same(comm, same | more)
        total = math.prod(labels.shape) * budget // where.sharers
        described = {} if checkpoint is None else about_sweep(plan, parts, labels, where.sharers)
        with (
            where.checkpoint(checkpoint, same, plan.defaults, described, deadline) as saved,
            Interrupts(saved is not None, deadline) as interrupts,
            bars.bar(shown and not where.rank, plan.strategy.name, total) as bar,
        ):
            result = runs.run(saved, bar, interrupts, replays=simulate is not None)
    keywords.warn_of_wrong_jac(result)
    interrupts.pass_on(result)
    return result
