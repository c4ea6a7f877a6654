"""A whole run as a pure function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from jaxes.core.strategy import Strategy
from jaxes.core.tolerances import Stopping
from jaxes.drivers import keywords
from jaxes.numerics import random
from jaxes.numerics.traces import callbacks
from jaxes.objectives.objective import Objective
from jaxes.planning import planner
from jaxes.planning.planner import UNRESTARTED
from jaxes.planning.requests import SolveRequest
from jaxes.run.solution import Solution, solved


@keywords.explained_pure
def solve(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    key: Any,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    warm_start: Any = None,
    strategy: str | Strategy = UNRESTARTED,
    max_evals: int | None = None,
    target: Any = None,
    maximize: bool | Sequence[bool] = False,
    dtype: Any = None,
    args: tuple[Any, ...] = (),
    vectorized: bool = False,
    constraints: Any = None,
    noise: bool = False,
    has_aux: bool = False,
    stopping: bool | Stopping = True,
    residuals: bool = False,
    jac: Any = None,
    objectives: int = 1,
) -> Solution:
    """One whole run, for use under `jit`, `vmap` and `scan`. It makes no call to the host.

    The arguments are those of `minimize`, and the default strategy is that of `sweep`. `x0`, `sigma0`, the
    bounds, `target`, `args`, numeric options and whatever the objective closes over may be traced.

    `jax.grad` of `fun` gives the objective's own gradient at `x`. Any other derivative raises an error.

    Args:
        key: A JAX random key. `jax.random.key(seed)` gives the run that a sweep has for that seed.
        dtype: By default, JAX's current float type.

    Returns:
        A pytree of arrays, with the fields `x`, `fun`, `mean`, `nfev`, `success`, `stop`, `failures`,
        `evals_to_target`, `violation`, `fun_error`, `aux`, `njev`, `x_error`, `covariance` and `front` of a
        `Result`. `stop` is a number, which `message` puts into words. If a traced argument is invalid,
        `success` is False and `fun` is NaN.
    """
    words, dtype = random.words_of(key), jnp.result_type(float) if dtype is None else dtype
    request = SolveRequest(
        Objective.of(
            objective,
            args,
            constraints,
            jac,
            objectives,
            vectorized=vectorized,
            has_aux=has_aux,
            residuals=residuals,
        ),
        *(x0, sigma0, lower, upper, warm_start, strategy, max_evals, target, maximize, dtype, noise),
        stopping=stopping,
    )
    # Its code may outlast the call of a driver whose objective it is part of.
    plan = callbacks.relaying(lambda: planner.plan(request), wanted=False)
    fit = plan.errors and (plan.errors, plan.fitted)
    return solved(plan.traced, plan.job, plan.algorithms[0], words, target is not None, fit)
