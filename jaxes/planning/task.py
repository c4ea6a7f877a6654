"""The user's problem, read and checked; and the same in the form that compiled code takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.capabilities import Ragged
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Algorithm
from jaxes.core.tolerances import Tolerances
from jaxes.numerics.arrays import is_traced, mixed
from jaxes.objectives.objective import Objective, UsersError, call_users
from jaxes.planning.evaluated import Evaluated, read_warm_start
from jaxes.planning.requests import Request, SolveRequest
from jaxes.problems.bbob.suites import WholeSuite
from jaxes.problems.problem import Problem
from jaxes.run import history
from jaxes.run.job import Job
from jaxes.space import reading
from jaxes.space.bounds import round_down
from jaxes.space.layout import Layout
from jaxes.space.region import KnownPoints, Region
from jaxes.space.variables import Choice, Range
from jaxes.storage.defaults import Defaults
from jaxes.support import checks
from jaxes.support.pytree import Setting

# The default budget is the larger of these.
_EVALS_PER_VARIABLE, _GENERATIONS = 10_000, 500


class Task(NamedTuple):
    objective: Objective
    region: Region
    layout: Layout
    x0: Any  # Flat, with NaN where a variable starts at random; or None.
    guessed: bool  # Whether it gives every variable a start.
    max_evals: int | None
    target: Any
    maximize: bool
    noise: bool
    warm_start: Evaluated | None
    start_is_known: bool  # Whether it is among those points.
    tolerances: Tolerances | None
    signs: np.ndarray  # Of each objective: -1 to maximise. `maximize` is that of the first.

    @property
    def known_aux(self) -> Any:
        """That of the answer that a run begins with."""
        return self.warm_start.aux if self.warm_start and self.objective.has_aux and not self.noise else None


def read_dtype(dtype: Any, device: Any) -> np.dtype:
    """`device` is that of a compiled objective, or None. A search beside Python is on the CPU."""
    on_tpu = device is not None and device.platform == "tpu"
    if dtype is None:
        return np.dtype(np.float32 if on_tpu else np.float64)
    if (dtype := checks.float_dtype(dtype)) == np.float64 and on_tpu:
        checks.warn(
            'a TPU only emulates float64, slowly and not for every operation; pass dtype="float32", or run '
            "on the CPU."
        )
    return dtype  # type: ignore[no-any-return]


def _read_signs(maximize: Any, count: int) -> np.ndarray:
    flags = list(maximize) if count > 1 and np.ndim(maximize) == 1 else [maximize] * count
    if len(flags) != count:
        raise ValueError(
            f"maximize has {len(flags)} entries, but objectives={count}; give one flag, or one for each."
        )
    return np.array([-1.0 if checks.flag("maximize", own) else 1.0 for own in flags])


def some_point(region: Region, x0: Any) -> np.ndarray:
    """The start, or the middle of its range, on which to try a user's function."""
    flat = region.per_variable((region.low / 2 + region.high / 2) * region.scale) if x0 is None else x0
    return np.clip(np.where(np.isnan(flat), region.limits[0], flat), *region.limits).astype(region.dtype)  # type: ignore[no-any-return]


def _counted(
    objective: Objective, region: Region, layout: Layout, x0: Any, data_set: Any, pure: bool
) -> Objective:
    """The constraint functions are called once at the start, to see how many numbers they give."""
    leading = (1,) * objective.vectorized

    def traced() -> Any:
        rows = jax.ShapeDtypeStruct((*leading, layout.size), region.dtype)
        return jax.eval_shape(
            lambda x: objective.constraints_at(jnp, layout.unflatten(x), data_set, leading), rows
        )

    def on_host() -> Any:
        with np.errstate(all="ignore"):
            x = layout.as_given(some_point(region, x0).reshape(*leading, -1))
            return call_users(objective.constraints_at, np, x, data_set, leading)

    try:
        count = (traced if pure else on_host)().shape[-1]
    except jax.errors.JAXTypeError as error:
        raise TypeError("constraints cannot be traced by JAX; write them with jax.numpy.") from error
    except UsersError as first:  # They may need JAX's arrays.
        try:
            count = traced().shape[-1]
        except Exception:
            raise first from None
    return dataclasses.replace(objective, count=count)


def _space(
    request: Request, start_range: Any, known: Evaluated | None, maximize: bool, format_1: bool
) -> tuple[Region, Layout]:
    ranked: Any = None if request.warm_start is None else ([], [])
    shortfall = None
    if known is not None:
        x, values = known.x[known.ranking], known.values[known.ranking]
        fitness = np.where(np.isfinite(values), -values if maximize else values, np.inf)
        if (violations := known.violations[known.ranking]).any():
            fitness, shortfall = fitness + np.inf, (violations[0], fitness[0])
        ranked = reading.Ranked(
            known.layout.as_given(known.x[0]), KnownPoints(x, fitness) if len(x) else None
        )
    given = request.x0, request.sigma0, request.lower, request.upper
    region, layout = reading.read_space(*given, start_range, ranked, request.dtype, format_1)
    return region._replace(known=region.known and region.known._replace(shortfall=shortfall)), layout


def read_task(request: Request, stored: Defaults | None, data_set: Any = None) -> Task:
    """A run that is `stored` reads its arguments as it did when it began."""
    objective, x0, known = request.objective, request.x0, request.warm_start
    format_1, format_2 = bool(stored and stored.format_1), bool(stored and stored.format_2)
    if objective.has_aux and isinstance(objective.function, Problem):
        raise TypeError("a built-in problem returns no aux; wrap it in a function of your own.")
    max_evals = None if request.max_evals is None else checks.whole("max_evals", request.max_evals)
    if (target := request.target) is not None and not (is_traced(target) and np.ndim(target) == 0):
        target = checks.number("target", target)
    signs, noise = _read_signs(request.maximize, objective.objectives), checks.flag("noise", request.noise)
    maximize = bool(signs[0] < 0)
    if (tolerances := Tolerances.read(request.stopping)) and tolerances.ends_sooner and noise:
        raise ValueError(
            "stopping cannot take noise=True, which ends with a measurement; give max_evals or a target."
        )
    if known is not None and objective.has_aux and isinstance(request, SolveRequest):
        raise ValueError("solve cannot take both warm_start and has_aux, since x might have no aux; give x0.")
    start_range = (
        objective.function.start_range if isinstance(objective.function, Problem | WholeSuite) else None
    )
    if known is not None:
        with jax.ensure_compile_time_eval():  # Its constraints are known, under the user's `jit` too.
            known = read_warm_start(request, start_range, signs, format_2)
    region, layout = _space(request, start_range, known, maximize, format_1)
    declared = (
        [leaf for leaf in layout.leaves_of(x0) if isinstance(leaf, Range | Choice)]
        if layout.kinds and x0 is not None
        else []
    )
    guessed = x0 is not None and all(leaf.start is not None for leaf in declared)
    x0 = None if x0 is None else layout.flatten("x0", x0)
    if objective.constraints:
        objective = _counted(objective, region, layout, x0, data_set, isinstance(request, SolveRequest))
    start_is_known = False
    if known is not None and not format_2:
        best = known.x[known.ranking[0]] if known.ranking.size else np.full(layout.size, np.nan)
        start_is_known = known.has(best if x0 is None else np.where(np.isnan(x0), best, x0))
    region = region.beside_start() if start_is_known else region
    if objective.takes_key and not (noise or format_2):
        region = region._replace(noisy=Setting())
    return Task(
        objective,
        region,
        layout,
        x0,
        guessed,
        max_evals,
        target,
        maximize,
        noise,
        known,
        start_is_known,
        tolerances,
        signs,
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
    if task.region.is_one_point and not task.noise:
        max_evals = 1
    sign, zero = -1.0 if task.maximize else 1.0, np.zeros((), fitness_dtype)
    goal = -np.inf if task.target is None else sign * task.target
    batch_size = max(1 if isinstance(each, Ragged) else each.batch_size(dim) for each in algorithms)
    return Job(
        region=task.region,
        layout=task.layout,
        max_evals=np.asarray(max_evals, counter),
        sign=np.asarray(sign, fitness_dtype),
        target=round_down(mixed.minimum(goal, float(np.finfo(fitness_dtype).max)), fitness_dtype),
        blank=Outcome(zero, np.full(task.objective.count, zero) if task.objective.count else None),
        marks=history.marks(max_evals, batch_size).astype(counter),
        tolerances=task.tolerances and task.tolerances.in_dtype(fitness_dtype),
    )
