"""One run."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxes.core import checks
from jaxes.core.reasons import Stop
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, describe
from jaxes.runners import compiling, loop, memory, setup, stepwise
from jaxes.runners import progress as bars
from jaxes.runners import run as one
from jaxes.runners.objective import Traced, is_compiled, trace
from jaxes.runners.report import Report, metric_names
from jaxes.runners.run import Job, Tally
from jaxes.strategies.registry import resolve_one

_INSTEAD = "write it with jax.numpy, or pass jit=False to have it called as a plain Python function."


def minimize(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    strategy: str | Strategy = "cmaes",
    max_evals: int | None = None,
    target: float | None = None,
    maximize: bool = False,
    dtype: Any = None,
    progress: bool | None = None,
    seed: int = 0,
    jit: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Find the best point of `objective`, which takes one point and returns one number.

    Args:
        x0: The start: a list, an array or a pytree. The objective and `result.x` get its structure.
            Without it, the run starts at a random point of the box or of the problem's range.
        sigma0: The initial step size, a scalar or like `x0`: about a quarter of the range to search.
        lower: Lower bounds, a scalar or like `x0`; -inf for none.
        upper: Upper bounds, likewise. Equal bounds fix a variable.
        strategy: A name, or an object from `jaxes.strategies.get`.
        max_evals: The budget; by default 10,000 per free variable, and at least 500 generations.
        target: Stop once a value at least this good is found.
        maximize: Look for the largest value.
        dtype: float64 (the default, except on TPU) or float32.
        progress: Show a bar on standard error; by default, if that is a terminal.
        seed: Decides all random draws.
        jit: Compile the whole run; by default, if the objective is a problem or under `jax.jit`.
            Otherwise the objective is called once per evaluation, with NumPy values.
        callback: Called after each step with the result so far. It stops the run by returning True
            or raising StopIteration.
    """
    strategy, dtype, shown = resolve_one(strategy), setup.read_dtype(dtype), bars.wanted(progress)
    seed = setup.read_seed("seed", seed)
    compiled = is_compiled(objective) if jit is None else checks.flag("jit", jit)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    space = setup.read_space(objective, x0, sigma0, lower, upper, dtype)
    # A Python function's values are kept as they are, even where the search is in float32.
    fitness_dtype = dtype if compiled else np.dtype(np.float64)
    job = setup.read_job(space, [strategy], max_evals, target, maximize, fitness_dtype)
    description, strategy = describe(strategy), setup.with_arrays(strategy)
    with jax.enable_x64(fitness_dtype == np.float64):
        traced = trace(objective, space, _INSTEAD) if compiled else None
        size = memory.footprint(job, traced, strategy)
        memory.require_one_run(size, strategy, job)
        metrics = metric_names(job, strategy)

    def result(tally: Tally) -> Result:
        report = Report(job, 1, metrics)
        report.store(0, tally, space)
        return report.result((), target, strategy=description, seeds=np.int64(seed), grid={})

    if traced is not None and callback is None:
        tallies = _chunks(job, traced, strategy, setup.seed_words(seed), size.hazards)
    else:
        tallies = stepwise.steps(job, traced or objective, strategy, setup.seed_words(seed))
    with bars.bar(shown, strategy.name, int(job.max_evals)) as bar:
        for tally in tallies:
            if shown:
                bar.set_postfix(best=float(job.sign) * float(tally.best), refresh=False)
                bar.update(int(tally.nfev) - bar.n)
            if callback is not None and _interrupts(callback, result(tally)) and not int(tally.stop):
                return result(tally._replace(stop=np.int32(Stop.CALLBACK)))
    return result(tally)


def _interrupts(callback: Callable[[Result], Any], so_far: Result) -> bool:
    try:
        answer = callback(so_far)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda r: log.write(...)` returns a number by accident.
    return isinstance(answer, bool | np.bool_ | jax.Array) and bool(answer)


def _chunks(
    job: Job, objective: Traced, strategy: Strategy, seed: np.ndarray, hazards: compiling.Hazards
) -> Iterator[Tally]:
    x64, pacer = job.sign.dtype == np.float64, bars.Pacer()
    advance = compiling.jitted(loop.advance_run, objective.function, donate=3, checked=hazards)
    with jax.enable_x64(x64):
        job, objective, strategy = jax.device_put((job, objective, strategy))
        run = compiling.jitted(one.begin)(job, strategy, seed)
    while int(run.tally.stop) == Stop.RUNNING:
        with jax.enable_x64(x64), pacer.chunk() as rounds:
            run = jax.block_until_ready(advance(job, objective, strategy, run, rounds))
        yield run.tally
