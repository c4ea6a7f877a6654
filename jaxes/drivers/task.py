"""The one reader of the arguments that the drivers share."""

import dataclasses
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.capabilities import Ragged
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Algorithm, Strategy
from jaxes.drivers.evaluated import read_warm_start
from jaxes.objectives.constraints import read_constraints
from jaxes.objectives.objective import Objective, UsersError, call_users
from jaxes.objectives.tracing import is_compiled
from jaxes.problems.problem import Problem
from jaxes.programs.compiling import platform
from jaxes.run import history
from jaxes.run.job import Job
from jaxes.space import reading
from jaxes.space.bounds import round_down
from jaxes.space.layout import Layout
from jaxes.space.region import Region
from jaxes.storage.defaults import Defaults
from jaxes.strategies.auto.strategy import Auto, Situation, plan_for
from jaxes.strategies.fitting import Needs
from jaxes.strategies.registry import resolve_one
from jaxes.support import checks
from jaxes.workers import choosing

# The default budget is the larger of these.
_EVALS_PER_VARIABLE, _GENERATIONS = 10_000, 500


class Unnamed(str):
    """Where the user has named no strategy: the default without `auto`. "cmaes" says not to restart."""


class Task(NamedTuple):
    """The user's problem, and how it is to be searched."""

    objective: Objective
    region: Region
    layout: Layout
    strategy: Strategy  # As results and stored files name it.
    needs: Needs
    defaults: Defaults
    max_evals: int | None
    target: float | None
    maximize: bool
    warm_start: tuple[list[Any], np.ndarray] | None  # In the user's sign.
    record: bool
    deadline: float  # By `time.monotonic`.


def read_dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float32 if platform() == "tpu" else np.float64)
    return checks.float_dtype(dtype)


def python_dtype(device: Any) -> np.dtype:
    """A Python function's values are kept as they are, even where the search is in float32."""
    return np.dtype(np.float32 if device.platform == "tpu" else np.float64)


def read_strategy(strategy: Any, max_evals: Any, noise: Any = False, auto: bool = False) -> Strategy:
    """Without `auto`, the defaults are those of `sweep`, and of stored runs that began without it."""
    if auto and isinstance(strategy, Unnamed | None):
        strategy = Auto.name
    if checks.flag("noise", noise) and isinstance(strategy, Unnamed | None):
        strategy = "lra-cmaes"
    if strategy is None:
        strategy = "cmaes" if max_evals is None else "ipop-cmaes"
    return resolve_one(strategy)


def _read_objective(given: Mapping[str, Any]) -> Objective:
    if not isinstance(args := given.get("args", ()), tuple):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}; for one argument, write args=(value,)."
        )
    vectorized = checks.flag("vectorized", given.get("vectorized", False))
    constraints, count = read_constraints(given.get("constraints"))
    objective = Objective.of(given.get("objective", float))  # Under `Optimizer`, the user evaluates.
    return dataclasses.replace(
        objective, args=tuple(args), vectorized=vectorized, constraints=constraints, count=count
    )


def _counted(objective: Objective, region: Region, layout: Layout, x0: Any, data_set: Any) -> Objective:
    """The constraint functions are called once at the start, to see how many numbers they give."""
    flat = region.per_variable((region.low / 2 + region.high / 2) * region.scale) if x0 is None else x0
    flat = np.clip(np.where(np.isnan(flat), region.limits[0], flat), *region.limits).astype(region.dtype)
    rows = flat[None] if objective.vectorized else flat
    try:
        with np.errstate(all="ignore"):
            found = call_users(objective.constraints_at, np, layout.as_given(rows), data_set, rows.shape[:-1])
    except UsersError as on_host:  # They may need JAX's arrays.
        try:
            found = jax.eval_shape(
                lambda x: objective.constraints_at(jnp, layout.unflatten(x), data_set, x.shape[:-1]), rows
            )
        except Exception:
            raise on_host from None
    return dataclasses.replace(
        objective, count=found.shape[-1], constraints=objective.constraints * bool(found.shape[-1])
    )


def _situation(
    given: Mapping[str, Any], objective: Objective, region: Region, layout: Layout, max_evals: int | None
) -> Situation:
    workers = choosing.size_of(given.get("workers"), given.get("executor"), given.get("timeout"))
    compiled = is_compiled(objective) and not workers if given.get("jit") is None else given["jit"] is True
    return Situation(
        region=region,
        layout=layout,
        max_evals=None if given["strategy"] == "cmaes" else max_evals,
        constraints=bool(objective.count),
        noise=bool(given.get("noise")),
        workers=workers or getattr(given.get("simulate"), "workers", 1),
        generations=objective.vectorized or bool(given.get("split")),
        compiled=compiled and "seeds" not in given,
    )


def read_task(given: Mapping[str, Any], stored: Defaults | None = None) -> Task:
    """`given` holds a driver's arguments by name. A run that is `stored` keeps the defaults that it had."""
    began, max_time = given.get("began") or time.monotonic(), given.get("max_time")
    objective, noise = _read_objective(given), given.get("noise", False)
    x0, max_evals, target, known = (given[name] for name in ("x0", "max_evals", "target", "warm_start"))
    max_evals = None if max_evals is None else checks.whole("max_evals", max_evals)
    alone, maximize = "seeds" not in given, checks.flag("maximize", given["maximize"])
    strategy = read_strategy(given["strategy"], max_evals, noise, alone and (not stored or bool(stored.plan)))
    chosen = isinstance(given["strategy"], Unnamed | None) or isinstance(strategy, Auto)
    defaults = stored or Defaults(False, chosen and x0 is not None, chosen and alone)
    known = None if known is None else read_warm_start(known, x0, maximize, objective)
    region, layout = reading.read_space(
        x0,
        sigma0=given["sigma0"],
        lower=given["lower"],
        upper=given["upper"],
        start_range=objective.function.start_range if isinstance(objective.function, Problem) else None,
        warm_start=(known[0], -known[1]) if known and maximize else known,
        dtype=read_dtype(given["dtype"]),
        format_1=defaults.format_1,
    )
    x0 = None if x0 is None else layout.flatten("x0", x0)
    if objective.constraints:
        objective = _counted(objective, region, layout, x0, given.get("data_set"))
    if isinstance(strategy, Auto) and defaults.plan is None:
        defaults = defaults._replace(plan=plan_for(_situation(given, objective, region, layout, max_evals)))
    needs = Needs(
        *(region, layout, x0, objective.count, bool(noise), defaults.from_x0, defaults.descents),
        x0_varies=given.get("x0_varies", False),
        plan=defaults.plan,
        singly=given.get("simulate") is not None,
    )
    return Task(
        objective=objective,
        region=region,
        layout=layout,
        strategy=strategy,
        needs=needs,
        defaults=defaults,
        max_evals=max_evals,
        target=None if target is None else checks.number("target", target),
        maximize=maximize,
        warm_start=known,
        record=checks.flag("record", given.get("record", False)),
        deadline=math.inf if max_time in (None, math.inf) else began + checks.positive("max_time", max_time),
    )


@np.errstate(all="ignore")
def job_of(task: Task, algorithms: Sequence[Algorithm], fitness_dtype: np.dtype) -> Job:
    """The task in the form that compiled code takes, with a budget that suits all `algorithms`."""
    dim, max_evals = task.region.dim, task.max_evals
    counter: Any = np.int64 if fitness_dtype == np.float64 else np.int32
    most = int(np.iinfo(counter).max)
    if max_evals is None:
        generation = max(algorithm.generation_size(dim) for algorithm in algorithms)
        max_evals = min(max(_EVALS_PER_VARIABLE * dim, _GENERATIONS * generation), most)
    if max_evals > most:
        raise ValueError(f"max_evals = {max_evals} is more than a {fitness_dtype} run can count; use {most}.")
    if np.array_equal(*task.region.limits):  # The box holds a single point.
        max_evals = 1
    sign, zero = -1.0 if task.maximize else 1.0, np.zeros((), fitness_dtype)
    goal = -np.inf if task.target is None else sign * task.target
    batch_size = max(1 if isinstance(each, Ragged) else each.batch_size(dim) for each in algorithms)
    return Job(
        region=task.region,
        layout=task.layout,
        max_evals=np.asarray(max_evals, counter),
        sign=np.asarray(sign, fitness_dtype),
        target=round_down(min(goal, float(np.finfo(fitness_dtype).max)), fitness_dtype),
        blank=Outcome(zero, np.full(task.objective.count, zero) if task.objective.count else None),
        marks=history.marks(max_evals, batch_size).astype(counter),
    )
