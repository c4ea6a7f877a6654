"""Residuals and derivatives: whether descents take over, and what is traced for them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.outcome import Outcome, Slopes
from jaxes.core.strategy import Algorithm
from jaxes.numerics.covariance import covariance
from jaxes.objectives import derivatives
from jaxes.objectives.objective import Objective
from jaxes.planning.requests import MinimizeRequest, OptimizerRequest, Request, SweepRequest
from jaxes.planning.task import Task
from jaxes.strategies.descents.differences import Differences
from jaxes.strategies.descents.search import Descents
from jaxes.strategies.descents.verdicts import Caution

MOST_WITH_ERRORS = 1000  # Variables.
_MOST_FOR_MARQUARDT = 300
# One run from the user's guess, which may be costly; any other fit; and a gradient of a plain objective.
_GUESSED, _GLOBAL, _LOCAL = (
    Caution((1, 1), (3, 5), 15, 3),
    Caution((2, 3), (4, 24), 60, 3),
    Caution((1, 1), (1, 1), 2, 3),
)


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


def _differentiated(task: Task, function: Callable[..., Outcome], x: Any) -> tuple[Outcome, Any, bool]:
    return derivatives.differentiated(
        function, x, task.region.per_variable(task.region.scale), task.region.limits
    )


def _with_slopes(task: Task, function: Callable[..., Outcome], x: Any) -> Outcome:
    if task.objective.jac in (None, "auto"):
        outcome, derivative, _ = _differentiated(task, function, x)
    else:
        count = None if (outcome := function(x)).residuals is None else len(outcome.residuals)
        derivative = derivatives.flat_derivative(jnp, outcome.slopes, task.layout, count)
    return derivatives.with_slopes(jnp, outcome, derivative.astype(x.dtype))


def _with_covariance(task: Task, function: Callable[..., Outcome], x: Any) -> Outcome:
    outcome, jacobian, exact = _differentiated(task, function, x)
    eps, jacobian = jnp.finfo(x.dtype).eps, jnp.where(jnp.isfinite(jacobian), jacobian, 0).astype(x.dtype)
    count = Slopes.of(jnp, outcome.residuals, jacobian).observations
    found = covariance(jacobian, outcome.value, count, searched(task)[0], eps**0.75 if exact else eps**0.4)
    return Outcome(outcome.value, aux=found)


def for_descents(task: Task) -> Objective:
    return dataclasses.replace(_point_by_point(task.objective), around=functools.partial(_with_slopes, task))


def for_errors(task: Task) -> Objective:
    """Its `aux` is the covariance. That never rests on a `jac` of the user's."""
    own = task.objective
    own = dataclasses.replace(
        own, constraints=(), count=own.count * (not own.constraints), jac=own.jac is True or None
    )
    return dataclasses.replace(_point_by_point(own), around=functools.partial(_with_covariance, task))
