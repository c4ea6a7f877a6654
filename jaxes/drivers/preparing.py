"""What `minimize` and `Optimizer` do between reading their arguments and the first evaluation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxes.core.capabilities import RunsInNumPy
from jaxes.core.result import Result
from jaxes.core.strategy import Algorithm
from jaxes.drivers.task import Task, job_of, python_dtype
from jaxes.objectives.tracing import Traced, trace
from jaxes.programs.compiling import Hazards
from jaxes.run import memory
from jaxes.run.job import Job
from jaxes.run.report import reporter
from jaxes.run.summary import RunSummary
from jaxes.stepwise.ledger import TrialLedger
from jaxes.strategies.fitting import budgeted, described, fitted


class Prepared(NamedTuple):
    job: Job
    algorithm: Algorithm
    traced: Traced | None
    hazards: Hazards
    device: Any  # None if the steps are made in NumPy.
    report: Callable[[RunSummary], Result]


def prepare(task: Task, seed: int, device: Any, instead: str | None = None, whole: bool = False) -> Prepared:
    """With `instead`, the objective is traced, and that is the advice if it cannot be.

    Unless the `whole` run must be compiled, a portable algorithm makes its steps in NumPy.
    """
    name, algorithm, traced = task.strategy.name, fitted(task.strategy, task.needs), None
    memory.require_room(name, algorithm, task.region, device)
    job = job_of(task, [algorithm], python_dtype(device) if instead is None else task.region.dtype)
    algorithm = budgeted(algorithm, job.max_evals, task.region.dim)
    if instead is not None:
        with job.precision():
            traced = trace(
                task.objective,
                task.layout,
                task.region.dtype,
                instead,
                None,
                algorithm.batch_size(task.region.dim),
            )
    in_numpy = not whole and isinstance(algorithm, RunsInNumPy) and task.region.dtype == np.float64
    hazards = Hazards() if in_numpy else memory.one_run(job, traced, algorithm, name, device).hazards
    report = reporter(job, algorithm, described(task.strategy, task.needs), task.target, seed, in_numpy)
    return Prepared(job, algorithm, traced, hazards, None if in_numpy else device, report)


def with_trials(
    report: Callable[[RunSummary], Result], ledger: TrialLedger
) -> Callable[[RunSummary], Result]:
    if (log := ledger.log) is None:
        return report
    return lambda summary: dataclasses.replace(report(summary), trials=log.trials())
