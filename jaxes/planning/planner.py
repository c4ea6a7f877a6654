"""The one place that chooses a call's strategy, what is wrapped around it, and how it is run."""

import dataclasses
import enum
import inspect
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.batched.grid import read_grid_points
from jaxes.batched.inputs import Starts
from jaxes.core.capabilities import RunsInNumPy
from jaxes.core.options import bases_of, describe, options_of
from jaxes.core.strategy import Algorithm, Strategy, partitioned
from jaxes.numerics import backend
from jaxes.numerics.arrays import is_traced
from jaxes.objectives.fingerprint import fingerprint
from jaxes.objectives.objective import Described
from jaxes.objectives.tracing import Traced, is_compiled, trace
from jaxes.operators.gaussian import usual_popsize
from jaxes.planning import fitting, fronts, openings
from jaxes.planning.monitoring import read_monitor
from jaxes.planning.requests import MinimizeRequest, OptimizerRequest, Request, SolveRequest, SweepRequest
from jaxes.planning.starts import read_tasks
from jaxes.planning.task import Task, job_of, read_dtype, read_task
from jaxes.planning.wrapping import budgeted, stand_in, wrapped
from jaxes.programs import compiling
from jaxes.run import memory
from jaxes.run.job import Job
from jaxes.run.monitors import Monitor
from jaxes.run.report import RunLabels
from jaxes.space.region import Region
from jaxes.space.space import check_precision
from jaxes.storage.defaults import AutoChoice, Defaults
from jaxes.strategies.auto.strategy import Auto
from jaxes.strategies.custom import Custom
from jaxes.strategies.registry import resolve_one
from jaxes.support import checks
from jaxes.support.pytree import Setting

# Beyond this many variables, a full covariance takes longer than most objectives, and too long to learn.
_MOST_FOR_FULL = 300
# A compiled objective with a larger budget per variable is so cheap that the search's own time counts.
_AMPLE = 10_000
# A generation grows to fill the workers, as long as the budget allows this many.
_LEAST_GENERATIONS = 20


class _Unnamed(str):
    """A default that can be told from the same name, given."""


# The user has named no strategy, and the budget is not one to spend on restarts.
UNRESTARTED = _Unnamed("cmaes")


class Mode(enum.Enum):
    """What is compiled. The values are how checkpoints name the driver."""

    NOTHING = "minimize"  # Of the objective; the steps may be.
    BATCHES = "minimize, compiled by steps"
    RUN = "minimize, compiled"
    BLOCKS = "sweep"
    PURE = "solve"


# What to do with an objective that cannot be traced.
_INSTEAD = {
    Mode.RUN: "pass jit=False to have it called as a plain Python function",
    Mode.BLOCKS: "call jaxes.minimize for each seed, which takes any Python function",
    Mode.PURE: "call jaxes.minimize, which takes any Python function",
}


class Plan(NamedTuple):
    task: Task
    strategy: Strategy  # As stored files name it.
    description: str  # As results do: `auto` with the strategy that it has turned to, if any.
    defaults: Defaults
    mode: Mode
    device: Any  # None if the steps are made in NumPy.
    job: Job
    algorithms: list[Algorithm]  # One for each point of a grid.
    spaces: list[tuple[Region, Starts | None]]  # One for each sigma0 of a grid.
    traced: Traced | None
    monitor: Monitor | None
    descends: bool = False  # Whether the algorithm uses residuals or derivatives.
    errors: Traced | None = None  # Of a compiled fit. It gives the Jacobian.

    @property
    def fitted(self) -> tuple[Any, Any] | None:
        """For a fit that gets errors: which variables are searched as reals, and which are discrete."""
        wanted = self.task.objective.residuals and self.task.layout.size <= fitting.MOST_WITH_ERRORS
        return fitting.searched(self.task) if wanted else None

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        function = self.task.objective.function
        return dict(function.limits) if isinstance(function, Described) else {}

    @property
    def titles(self) -> list[str]:
        """Of several objectives."""
        function, count = self.task.objective.function, self.task.objective.objectives
        own = function.titles if isinstance(function, Described) else ()
        return [*own] or [f"fun.{place}" for place in range(count)] if count > 1 else []

    def labels(self, seeds: Any, grid: dict[str, list[Any]], data_sets: Any = None) -> RunLabels:
        monitored = self.monitor.names if self.monitor else ()
        objective, counted = self.task.objective, None
        if self.descends and (self.traced or objective.jac):
            counted = "finite" if callable(objective.jac) and not self.traced else "all"
        return RunLabels(
            self.description,
            self.task.target,
            seeds,
            grid,
            data_sets,
            self.task.known_aux,
            monitored,
            counted,
            self.fitted,
            self.titles,
        )


def read_strategy(strategy: Any, max_evals: Any, noise: Any = False) -> Strategy:
    """The defaults are those of `sweep`, and of stored runs that began without `auto`."""
    if checks.flag("noise", noise) and isinstance(strategy, _Unnamed | None):
        strategy = "lra-cmaes"
    if strategy is None:
        strategy = "cmaes" if max_evals is None else "ipop-cmaes"
    return resolve_one(strategy)


def _mode(request: Request) -> tuple[Mode, Any]:
    """And the device of a compiled objective. Merely to ask for one opens every backend."""
    if isinstance(request, SweepRequest):
        return Mode.BLOCKS, request.placement.devices[0]
    if isinstance(request, SolveRequest):
        return Mode.PURE, backend.default_device()
    if not isinstance(request, MinimizeRequest):
        return Mode.NOTHING, None
    if request.objective.jac == "auto" and (request.workers or request.jit is False):
        raise ValueError(
            "jac='auto' compiles the objective, so it cannot take workers or jit=False; give a function."
        )
    if request.jit and request.workers:
        raise ValueError("jit=True compiles the whole run, so workers, executor and timeout cannot apply.")
    if request.jit or (request.jit is None and is_compiled(request.objective) and not request.workers):
        return Mode.BATCHES if request.watched else Mode.RUN, backend.default_device()
    return Mode.NOTHING, None


def _auto_choice(request: Request, task: Task, mode: Mode) -> AutoChoice:
    dim, choices = task.region.dim, len(task.layout.categorical())
    budget = None if request.strategy is UNRESTARTED else task.max_evals
    workers, generations = 1, task.objective.vectorized
    if isinstance(request, SweepRequest):
        workers, generations = getattr(request.simulate, "workers", 1), request.split
    elif isinstance(request, MinimizeRequest):
        workers = request.workers or 1
    ample = mode in (Mode.BATCHES, Mode.RUN) and (budget or 0) > _AMPLE * dim
    restarts = budget is not None or bool(task.tolerances and task.tolerances.outlasts_convergence)
    if dim > _MOST_FOR_FULL:
        name = "sep-cmaes" if choices or task.region.has_integers else "vkd-cmaes"
    elif task.noise:
        name = "lra-cmaes"
    elif choices or task.objective.count or generations or ample:
        name = "cmaes"
    else:
        name = Auto.name
    popsize = min(workers, (budget or sys.maxsize) // _LEAST_GENERATIONS)
    grows = name != Auto.name and popsize > usual_popsize(dim + choices)
    choice = AutoChoice(name, popsize if grows else None, restarts)
    if generations or ample or not _may_step_in_numpy(request, task):
        return choice
    # Without a budget, whoever hands out the points one by one has no cheap objective.
    by_hand = isinstance(request, OptimizerRequest) or workers > 1
    return openings.chosen(choice, task, by_hand)


def _chosen(request: Request, task: Task, mode: Mode, stored: Defaults | None) -> tuple[Strategy, Defaults]:
    """A run that is `stored` keeps the defaults that it began with."""
    alone = isinstance(request, MinimizeRequest | OptimizerRequest)
    unnamed = isinstance(request.strategy, _Unnamed | None)
    if alone and unnamed and (not stored or stored.choice):
        strategy: Strategy = Auto()
    else:
        strategy = read_strategy(request.strategy, task.max_evals if alone else None, task.noise)
    ours = isinstance(strategy, Auto) or (unnamed and isinstance(request, SweepRequest) and request.fits_data)
    defaults = stored or Defaults(False, ours and task.x0 is not None, ours and alone)
    if isinstance(strategy, Auto) and defaults.choice is None:
        defaults = defaults._replace(choice=_auto_choice(request, task, mode))
    return strategy, defaults


def _for_own_search(request: Request, task: Task, stored: Defaults | None) -> tuple[Strategy, Defaults]:
    """For descents and for fronts, where `auto` is the default of every driver."""
    strategy = Auto() if isinstance(request.strategy, _Unnamed | None) else resolve_one(request.strategy)
    spends = request.strategy is not UNRESTARTED and isinstance(request, MinimizeRequest | OptimizerRequest)
    restarts = (spends and task.max_evals is not None) or bool(
        task.tolerances and task.tolerances.outlasts_convergence
    )
    return strategy, stored or Defaults(False, False, False, AutoChoice(Auto.name, None, restarts))


def _dtype(request: Request, device: Any, stored: Defaults | None) -> np.dtype:
    if request.dtype is None and stored and stored.single and compiling.platform() == "tpu":
        return np.dtype(np.float32)  # Releases took that for a Python function too.
    return read_dtype(request.dtype, device)


def _fitness_dtype(mode: Mode, region: Region, device: Any) -> np.dtype:
    """It decides whether JAX computes in 64 bits, which `solve` leaves as it is."""
    if mode is Mode.NOTHING:  # A Python function's values are kept as they are, even in a float32 search.
        return np.dtype(np.float32 if device and device.platform == "tpu" else np.float64)
    if mode is Mode.PURE:
        check_precision(region)
        return jax.dtypes.canonicalize_dtype(np.float64)
    return region.dtype


def _may_step_in_numpy(request: Request, task: Task) -> bool:
    """That starts sooner than the compiler."""
    if task.region.dtype != np.float64 or task.region.dim > _MOST_FOR_FULL:
        return False
    if isinstance(request, MinimizeRequest):
        return request.watched or not request.jit
    return isinstance(request, OptimizerRequest)


def _stamp(strategies: list[Strategy]) -> Setting | None:
    """JAX knows a function by its identity, and would keep a trace whose globals have since changed."""

    def code(strategy: Strategy) -> Iterator[Any]:
        yield from [type(strategy)] * isinstance(strategy, Custom)
        yield from (value for value in options_of(strategy).values() if inspect.isfunction(value))
        for base in bases_of(strategy):
            yield from code(base)

    parts = list(dict.fromkeys(part for strategy in strategies for part in code(strategy)))
    return Setting(value=fingerprint(*parts).digest) if parts else None


def plan(request: Request, stored: Defaults | None = None) -> Plan:
    """Whatever cannot work is refused here, before any work."""
    mode, device = _mode(request)
    request = dataclasses.replace(request, dtype=_dtype(request, device, stored))
    sweep = request if isinstance(request, SweepRequest) else None
    task, spaces = read_tasks(sweep, stored) if sweep else (read_task(request, stored), [])
    if several := task.objective.objectives > 1:
        task = fronts.checked(request, task)
    named = not (isinstance(request.strategy, _Unnamed | Auto | None) or request.strategy == Auto.name)
    descends, region = fitting.descends(request, task, named, mode is not Mode.NOTHING), task.region
    strategy, defaults = (
        _for_own_search(request, task, stored)
        if descends or several
        else _chosen(request, task, mode, stored)
    )

    x0_varies, singly = bool(spaces and spaces[0][1]), bool(sweep and sweep.simulate)
    variants = [point.strategy for point in read_grid_points(sweep.grid, strategy)] if sweep else [strategy]
    cheap = mode in (Mode.BLOCKS, Mode.PURE) and not singly
    if descends:
        endless = (
            bool(defaults.choice and defaults.choice.restarts) and options_of(strategy)["max_restarts"] != 0
        )
        algorithms = [fitting.descents(request, task, mode is not Mode.NOTHING, endless, x0_varies)] * len(
            variants
        )
    elif several:
        singly |= mode is Mode.NOTHING and not task.objective.vectorized
        algorithms = [fronts.searching(variant, task, x0_varies, singly) for variant in variants]
    else:
        algorithms = [wrapped(variant, task, defaults, x0_varies, singly, cheap) for variant in variants]
    if defaults.choice and isinstance(strategy, Auto) and _may_step_in_numpy(request, task):
        algorithms = [openings.opened(algorithms[0], task, defaults)]
    if sweep:
        for algorithm in algorithms:
            partitioned(algorithm, sweep.placement.partition)  # It may refuse.
    largest = max(algorithms, key=lambda algorithm: algorithm.points_held(region.dim))
    in_numpy = isinstance(largest, RunsInNumPy) and _may_step_in_numpy(request, task)
    in_numpy &= not (several and mode is Mode.RUN)
    in_numpy |= descends and mode in (Mode.NOTHING, Mode.BATCHES)
    if not in_numpy:
        device = device or compiling.stepping_device(
            isinstance(request, MinimizeRequest) and bool(request.workers)
        )
        memory.require_room(strategy.name, largest, region, device)

    job, traced, errors = job_of(task, algorithms, _fitness_dtype(mode, region, device)), None, None
    job = fronts.with_front(job, task) if several else job
    algorithms = [budgeted(algorithm, task, job.max_evals) for algorithm in algorithms]
    if mode is not Mode.NOTHING:
        instead = f"write it with jax.numpy, or {_INSTEAD.get(mode, _INSTEAD[Mode.RUN])}."
        with job.precision(), backend.targeting(device):
            data_set, rows = sweep and sweep.data and sweep.data.shapes(), largest.batch_size(region.dim)
            rest = task.layout, region.dtype, instead, data_set, rows
            traced, errors = fitting.traces(task, descends, lambda objective: trace(objective, *rest))

    if mode is Mode.PURE:  # It keeps the last row of a history, for its metrics.
        job = job._replace(marks=job.marks[-1:])
    elif is_traced(jax.tree.leaves((job, algorithms, traced))):
        raise TypeError("the objective or an argument holds a traced value; use jaxes.solve.")

    job, monitor = job._replace(code=_stamp(variants)), None
    if request.monitor is not None:
        job = job._replace(monitored=Setting())
        monitor = read_monitor(request, task, job, traced and device)

    if in_numpy:
        mode, device = Mode.BATCHES if mode is Mode.RUN else mode, None
    elif descends:
        job = job._replace(blank=job.blank._replace(slopes=fitting.blank_slopes(task, job.blank.value)))
    if task.objective.has_aux:  # A ledger holds it itself, under the number of its trial.
        aux = traced.blank_aux() if traced and mode is not Mode.BATCHES else np.zeros_like(job.max_evals)
        job = job._replace(blank=job.blank._replace(aux=aux))
    description, runs = describe(strategy), stand_in(strategy, defaults, task.noise)
    description += "" if type(runs) is type(strategy) else f": {describe(runs)}"
    return Plan(
        task,
        strategy,
        description,
        defaults,
        mode,
        device,
        job,
        algorithms,
        spaces,
        traced,
        monitor,
        descends,
        errors,
    )
