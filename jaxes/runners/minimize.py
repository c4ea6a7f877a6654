"""One run."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core import checks
from jaxes.core.reasons import Stop
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, describe
from jaxes.runners import checkpoint as checkpoints
from jaxes.runners import compiling, evaluations, identity, keywords, memory, pools, precision, setup, single
from jaxes.runners import progress as bars
from jaxes.runners.defaults import Defaults
from jaxes.runners.desk import Desk
from jaxes.runners.interrupts import Interrupts
from jaxes.runners.objective import UsersError, call_users, is_compiled, trace, unwrap
from jaxes.runners.report import reporter
from jaxes.runners.run import Tally

_INSTEAD = "write it with jax.numpy, or pass jit=False to have it called as a plain Python function."


@keywords.explained
def minimize(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    warm_start: tuple[Any, Any] | None = None,
    strategy: str | Strategy | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    maximize: bool = False,
    dtype: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    seed: int = 0,
    jit: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    workers: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
) -> Result:
    """Find the best point of `objective`, which takes one point and returns one number.

    Args:
        x0: The start: a list, an array or a pytree. The objective and `result.x` get its structure.
            Without it, the run starts at a random point of the box or of the problem's range.
        sigma0: The initial step size, a scalar or like `x0`: about a quarter of the range to search.
            By default, a quarter of each variable's box or of its size in `x0`.
        lower: Lower bounds, a scalar or like `x0`; -inf for none.
        upper: Upper bounds, likewise. Equal bounds fix a variable.
        warm_start: A pair (points, values) that you have already evaluated. They supply a missing `x0`
            and `sigma0`, and train any model. The result is no worse, and `nfev` leaves them out.
        strategy: A name, or an object from `jaxes.strategies.get`. By default "cmaes", which ends once it
            has converged; with `max_evals`, "ipop-cmaes", which then restarts until that is spent.
            Either default evaluates `x0` first, so the result is no worse.
        max_evals: The budget; by default 10,000 per free variable, and at least 500 generations.
        target: Stop once a value at least this good is found.
        maximize: Look for the largest value.
        dtype: float64 (the default, except on TPU) or float32.
        checkpoint: A file to save to as the run goes; the same call then resumes it. With one, Ctrl-C,
            SIGTERM and SIGHUP end the run with the best so far, and `stop` "interrupted". Without one,
            Ctrl-C raises a `KeyboardInterrupt` whose `result` is the best so far.
        progress: Show a bar on standard error; by default, if that is a terminal.
        seed: Decides all random draws.
        jit: Compile the whole run; by default, if the objective is a problem or under `jax.jit`.
            Otherwise the objective is called once per evaluation, with NumPy values.
        callback: Called after each step with the result so far. It stops the run by returning True
            or raising StopIteration.
        workers: Evaluate this many points at once, in local processes or on `executor`. An evaluation
            that raises, times out or kills its worker is then counted as a failure.
        executor: Any `concurrent.futures` executor, or a Dask client, to evaluate on.
        timeout: The seconds that one evaluation may take.
    """
    named, dtype = setup.read_strategy(strategy, max_evals), setup.read_dtype(dtype)
    seed, shown = setup.read_seed("seed", seed), bars.wanted(progress)
    function, takes_key = unwrap(objective)
    pool = pools.choose(function, workers, executor, timeout)
    compiled = is_compiled(objective) and pool is None if jit is None else checks.flag("jit", jit)
    if compiled and pool is not None:
        raise ValueError("jit=True compiles the whole run, so workers, executor and timeout cannot apply.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    checkpoints.check_path(checkpoint)
    defaults = checkpoints.stored_defaults(checkpoint) or Defaults.of_call(strategy, x0)
    known = setup.signed(warm_start, maximize)
    space = setup.read_space(
        objective, x0, defaults, sigma0=sigma0, lower=lower, upper=upper, warm_start=known, dtype=dtype
    )
    strategy = defaults.applied(named, space, x0)
    device = compiling.default_device() if compiled else compiling.stepping_device(pool is not None)
    memory.require_room(named, space, device)
    job = setup.read_job(
        space, [strategy], max_evals, target, maximize, dtype if compiled else setup.python_dtype(device)
    )
    with jax.enable_x64(job.sign.dtype == np.float64):
        traced = trace(objective, space, _INSTEAD) if compiled else None
    size = memory.one_run(job, traced, strategy, named, device)
    result = reporter(job, strategy, describe(named), target, seed)
    whole = compiled and callback is None
    driver = "minimize, compiled" if whole else "minimize, compiled by steps" if compiled else "minimize"
    same = {} if checkpoint is None else identity.setup_of(driver, objective, job, named, seed)
    strategy, words = setup.with_arrays(strategy), setup.seed_words(seed)

    with (
        checkpoints.opened(checkpoint, same, defaults, int(job.max_evals)) as saved,
        Interrupts(saved is not None) as interrupts,
        bars.bar(shown, named.name, int(job.max_evals)) as bar,
    ):

        def show(tally: Tally) -> None:
            bar.set_postfix(best=float(job.sign) * float(tally.best), refresh=False)
            bar.update(int(tally.nfev) - bar.n)

        def stepped() -> None:
            if shown:
                show(desk.tally())
            if callback is not None and call_users(_stops, callback, result(desk.tally())):
                desk.halt(Stop.CALLBACK)

        if traced is not None and whole:
            outcome = single.in_chunks(
                job, traced, strategy, words, size.hazards, saved, interrupts, show, result
            )
        else:
            desk = Desk(job, strategy, words, device)
            if saved is not None:
                single.resume(desk, traced, saved)
            if traced is not None:
                values = evaluations.compiled(
                    desk, traced, strategy._batch_size(space._region.dim), interrupts
                )
            elif pool is not None:
                values = evaluations.on_workers(desk, pool, takes_key, interrupts)
            else:
                values = evaluations.in_turn(desk, objective, interrupts)
            try:
                outcome = single.by_points(desk, values, saved, not compiled, stepped, result)
            except UsersError as raised:
                if dtype == np.float64 and precision.holds_float32(x0) and precision.is_clash(raised.error):
                    raised.error.add_note(precision.CLASH)
                raise
    interrupts.pass_on(outcome)
    return outcome


def _stops(callback: Callable[[Result], Any], so_far: Result) -> bool:
    try:
        answer = callback(so_far)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda r: log.write(...)` returns a number by accident.
    return isinstance(answer, bool | np.bool_ | jax.Array) and bool(answer)
