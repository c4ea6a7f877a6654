"""Residuals and derivatives: whether descents take over, and what is traced for them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.outcome import Slopes
from jaxes.core.strategy import Algorithm
from jaxes.objectives import derivatives
from jaxes.objectives.objective import Objective, UsersError
from jaxes.objectives.tracing import Traced
from jaxes.planning.requests import MinimizeRequest, OptimizerRequest, Request, SweepRequest
from jaxes.planning.task import Task
from jaxes.strategies.descents.differences import Differences
from jaxes.strategies.descents.search import Descents
from jaxes.strategies.descents.verdicts import Caution

MOST_WITH_ERRORS = 1000  # Variables.
_MOST_FOR_MARQUARDT = 300
# One run from the user's guess, which may be costly; any other fit; and a gradient of a plain objective.
_GUESSED = Caution((1, 1), (2, 3), (3, 6), 3, 20, 3)
_GLOBAL = Caution((1, 1), (3, 16), (4, 40), 10, 60, 1)
_LOCAL = Caution((1, 1), (1, 1), (1, 1), 1, 2, 3)


def obstacle(request: Request, task: Task, named: bool, traced: bool) -> str | None:
    """What keeps descents from a task that has residuals or a `jac`."""
    objective, sweep = task.objective, request if isinstance(request, SweepRequest) else None
    found = {
        "a strategy other than 'auto'": named,
        "constraints": objective.count,
        "integers, steps or choices": task.region.has_integers or task.layout.options(),
        "noise=True or jaxes.noisy": task.noise or objective.takes_key,
        "vectorized=True": objective.vectorized and not (traced and objective.jac in (None, "auto")),
        "split=True or simulate": sweep and (sweep.split or sweep.simulate),
        "a grid of options": sweep and sweep.grid.keys() - {"sigma0"},
        "so many variables": objective.jac is None and task.region.dim > _MOST_FOR_MARQUARDT,
    }
    return next((name for name, present in found.items() if present), None)


def descends(request: Request, task: Task, named: bool, traced: bool) -> bool:
    objective = task.objective
    if objective.residuals and task.maximize:
        raise ValueError("residuals=True minimises a sum of squares, so it cannot take maximize=True.")
    if objective.jac is None and not objective.residuals:
        return False
    if (cause := obstacle(request, task, named, traced)) and objective.jac is not None:
        raise ValueError(f"jac cannot go with {cause}, since no descent would use it; leave one of them out.")
    return cause is None and not task.region.is_one_point


def descents(request: Request, task: Task, traced: bool, endless: bool, x0_varies: bool) -> Algorithm:
    objective, alone = task.objective, isinstance(request, MinimizeRequest | OptimizerRequest)
    search = Descents(
        squares=objective.residuals,
        audited=objective.jac not in (None, "auto"),
        caution=(_GUESSED if alone and task.guessed else _GLOBAL) if objective.residuals else _LOCAL,
        endless=endless,
        x0=task.x0 if task.guessed and not (x0_varies or task.start_is_known) else None,
        sign=-1.0 if task.maximize else 1.0,
    )
    return search if traced or objective.jac is not None else Differences(base=search)


def blank_slopes(task: Task, zero: np.ndarray) -> Slopes:
    size = task.layout.size
    more = (np.full((size, size), zero), zero, zero) if task.objective.residuals else ()
    return Slopes(np.full(size, zero), *more)


def searched(task: Task) -> tuple[Any, np.ndarray]:
    """Which variables are real and not fixed, and which are discrete."""
    region, layout, (lower, upper) = task.region, task.layout, task.region.limits
    discrete = np.repeat(
        [kind not in (None, "real") for kind in layout.kinds or (None,) * len(layout.shapes)],
        list(map(math.prod, layout.shapes)),
    )
    if region.ticks is not None:
        discrete = discrete | region.per_variable(region.integer)
    return (lower < upper) & ~discrete, discrete & (lower < upper)


def _point_by_point(objective: Objective) -> Objective:
    def function(x: Any, *rest: Any) -> Any:
        return jax.tree.map(
            lambda leaf: leaf[0], objective.function(jax.tree.map(lambda leaf: leaf[None], x), *rest)
        )

    return (
        dataclasses.replace(objective, function=function, vectorized=False)
        if objective.vectorized
        else objective
    )


def _differentiated(objective: Objective, task: Task, trace: Callable[[Objective], Traced]) -> Traced:
    """A custom rule, a loop or a callback may allow only one mode of JAX's, or neither."""
    for way in (jax.jacfwd, jax.jacrev) if objective.residuals else (jax.jacrev, jax.jacfwd):
        with contextlib.suppress(TypeError, ValueError, UsersError):
            return trace(dataclasses.replace(objective, around=functools.partial(derivatives.by_jax, way)))
    if not objective.residuals:
        trace(objective)  # The fault may be its own.
        raise ValueError("JAX cannot differentiate the objective; leave out jac='auto', or give a function.")
    region = task.region
    around = functools.partial(derivatives.by_differences, region.per_variable(region.scale), region.limits)
    return dataclasses.replace(trace(dataclasses.replace(objective, around=around)), approximate=True)


def traces(task: Task, descends: bool, trace: Callable[[Objective], Traced]) -> tuple[Traced, Traced | None]:
    """That of the search; and for a fit's errors, one whose Jacobian never rests on a `jac` of the user's."""
    own, errors = task.objective, None
    has_errors = own.residuals and task.layout.size <= MOST_WITH_ERRORS
    if descends and own.jac in (None, "auto"):
        searching = errors = _differentiated(_point_by_point(own), task, trace)
    elif descends:
        searching = trace(
            dataclasses.replace(own, around=functools.partial(derivatives.by_user, task.layout))
        )
    else:
        searching = trace(own)
    if has_errors and errors is None:
        count, jac = own.count * (not own.constraints), own.jac is True or None
        errors = _differentiated(
            _point_by_point(dataclasses.replace(own, constraints=(), count=count, jac=jac)), task, trace
        )
    return dataclasses.replace(searching, condensed=descends), errors if has_errors else None
