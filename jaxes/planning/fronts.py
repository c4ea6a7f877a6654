"""Several objectives: what cannot go with them, and the search for their front."""

from typing import Any

import numpy as np

from jaxes.core.options import options_of
from jaxes.core.strategy import Algorithm, Strategy
from jaxes.numerics.arrays import on_host
from jaxes.planning.requests import Request, SweepRequest
from jaxes.planning.task import Task
from jaxes.run.job import Job
from jaxes.run.keeping.fronts import Kept
from jaxes.strategies.auto.strategy import Auto
from jaxes.strategies.pareto.nsga2 import NSGA2, SortingFronts
from jaxes.strategies.pareto.screening import MOST_VARIABLES
from jaxes.strategies.pareto.search import FrontSearch

_BATCH = 8
_EVALS_PER_VARIABLE, _FEWEST_EVALS = 1000, 3000  # By default.


def checked(request: Request, task: Task) -> Task:
    """With its budget, which alone ends such a run."""
    unusable = {
        "target": task.target is not None,
        "noise=True": task.noise,
        "residuals=True": task.objective.residuals,
        "jac": task.objective.jac,
        "tolerances for stopping": request.stopping not in (None, True, False),
        "split=True": isinstance(request, SweepRequest) and request.split,
    }
    for name in (name for name, given in unusable.items() if given):
        raise ValueError(
            f"objectives={task.objective.objectives} cannot take {name}, which is for one objective."
        )
    usual = max(_EVALS_PER_VARIABLE * (task.region.dim + len(task.layout.categorical())), _FEWEST_EVALS)
    return task._replace(max_evals=task.max_evals or usual)


def _known(task: Task, dtype: Any) -> Kept | None:
    """The front of a warm start."""
    if (known := task.warm_start) is None:
        return None
    usable = np.isfinite(known.values) & (known.violations == 0)
    x = np.clip(known.x[usable].astype(task.region.dtype), *task.region.limits)
    with on_host():
        empty = Kept.empty(len(task.signs), task.layout.size, (task.region.dtype, dtype))
        kept = empty.offered(x, (known.objectives[usable] * task.signs[None]).astype(dtype))
    return kept if usable.any() else None


def with_front(job: Job, task: Task) -> Job:
    zeros = np.zeros(len(task.signs), job.sign.dtype)
    return job._replace(
        blank=job.blank._replace(objectives=zeros),
        signs=task.signs.astype(zeros.dtype),
        front=_known(task, zeros.dtype),
    )


def searching(strategy: Strategy, task: Task, x0_varies: bool, singly: bool) -> Algorithm:
    choices, dtype = task.layout.categorical(), task.region.dtype
    shared: dict[str, Any] = {
        "count": len(task.signs),
        "places": tuple(choices),
        "counts": tuple(choices.values()),
    }
    if (kept := _known(task, dtype)) is not None:
        live = kept.archive.values[0] < np.inf
        shared["known"] = kept.x[live], kept.archive.values.T[live]
    if isinstance(strategy, NSGA2):
        return SortingFronts(**shared, **options_of(strategy))
    if not isinstance(strategy, Auto):
        raise ValueError(
            f"{strategy.name} cannot take objectives={len(task.signs)}; leave strategy out, or name 'nsga2'."
        )
    x0 = task.x0 if task.guessed and not (x0_varies or task.start_is_known) else None
    reals = (
        ~task.region.integer
        if task.region.has_integers
        else np.any(task.region.limits[0] < task.region.limits[1])
    )
    discrete = task.layout.is_discrete or not np.any(reals)
    if singly and task.layout.size <= MOST_VARIABLES:
        shared["modelled"] = len(task.signs) + task.objective.count
    return FrontSearch(**shared, x0=x0, size=1 if singly else _BATCH, discrete=bool(discrete))
