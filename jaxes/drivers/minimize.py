"""One run."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxes.batched.grid import Group
from jaxes.batched.groups import CompiledRuns
from jaxes.batched.placement import Placement
from jaxes.core.reasons import Stop
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy
from jaxes.core.tolerances import Stopping
from jaxes.drivers import identity, keywords
from jaxes.drivers.about import about
from jaxes.numerics.partition import Partition
from jaxes.objectives import precision
from jaxes.objectives.objective import Objective, UsersError, call_users
from jaxes.planning import planner
from jaxes.planning.planner import Mode, Plan
from jaxes.planning.requests import MinimizeRequest
from jaxes.programs import backends
from jaxes.stepwise.ledger import TrialLedger
from jaxes.stepwise.saving import ResumableLedger
from jaxes.stepwise.single_run import by_points
from jaxes.storage import checkpoint as checkpoints
from jaxes.support import checks
from jaxes.support import progress as bars
from jaxes.support.interrupts import Interrupts, deadline_after
from jaxes.workers import choosing


@keywords.explained
def minimize(
    objective: Callable[..., Any],
    x0: Any = None,
    *,
    sigma0: Any = None,
    lower: Any = None,
    upper: Any = None,
    warm_start: Any = None,
    strategy: str | Strategy | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    maximize: bool | Sequence[bool] = False,
    dtype: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    seed: int = 0,
    jit: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    workers: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
    args: tuple[Any, ...] = (),
    vectorized: bool = False,
    max_time: float | None = None,
    record: bool = False,
    constraints: Any = None,
    noise: bool = False,
    has_aux: bool = False,
    stopping: bool | Stopping = True,
    monitor: Callable[..., Mapping[str, Any]] | None = None,
    residuals: bool = False,
    jac: Any = None,
    objectives: int = 1,
) -> Result:
    """Find the best point of `objective`, which takes one point and returns one number.

    Args:
        x0: The start: a list, an array or a pytree. The objective and `result.x` get its structure.
            A leaf may declare a variable, as a `Real`, an `Integer` or a `Choice`.
            Without it, the run starts at a random point of the box or of the problem's range.
        sigma0: The initial step size, a scalar or like `x0`: about a quarter of the range to search.
            By default, a quarter of each variable's box or of its size in `x0`.
        lower: Lower bounds, a scalar or like `x0`; -inf for none.
        upper: Upper bounds, likewise. Equal bounds fix a variable.
        warm_start: A pair (points, values) that you have already evaluated, or an earlier result's `trials`.
            They supply a missing `x0` and `sigma0`, and train any model. The result is no worse, and
            `nfev` leaves them out.
        strategy: A name, or an object from `jaxes.strategies.get`. By default "auto", which evaluates `x0`
            first, so the result is no worse. It ends once it has converged; with `max_evals`, it restarts
            until that is spent.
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
            Otherwise the objective is called once per evaluation, with NumPy values. Unless this is True,
            "auto" may compile the objective alone, which starts sooner.
        callback: Called after each step (with "auto", each generation's worth of evaluations) with the
            result so far. It stops the run by returning True or raising StopIteration.
        workers: Evaluate this many points at once, in local processes or on `executor`. An evaluation
            that raises, times out or kills its worker is then counted as a failure.
        executor: Any `concurrent.futures` executor, or a Dask client, to evaluate on.
        timeout: The seconds that one evaluation may take.
        args: Further arguments of the objective. Compiled, their arrays are traced, so new values do not
            compile again.
        vectorized: The objective takes a generation's points as rows, and returns a value for each.
        max_time: Seconds of wall time, after which the run ends with the best so far.
        record: Keep every evaluation in `result.trials`.
        constraints: A function that is feasible where no entry is above 0; SciPy's `LinearConstraint` or
            `NonlinearConstraint`; a list of these; or a count k, if the objective returns (value, k numbers).
        noise: Recommend the point that is best on average, and estimate its value from fresh evaluations.
        has_aux: The objective returns a pair: what it would have returned, and a pytree of anything else.
            `result.aux` is that of `result.x`, and `trials.aux` has that of each trial.
        stopping: False to end only by the budget, the time, the target or divergence; or a `Stopping`.
        monitor: A function from the run's answer (its mean, if it has one) to a dict of numbers, which join
            `history`. It is called for each of its up to 128 moments, and does not count in `nfev`.
        residuals: The objective returns a vector, whose sum of squares is minimised. The result then has
            `x_error` and `covariance`.
        jac: The gradient, or the Jacobian of the residuals: a function with the objective's arguments; True
            if the objective returns (value, derivative); or "auto", to compile it and use JAX's.
        objectives: The objective returns so many values, and `result.front` has their trade-offs. `maximize`
            may then have an entry for each. `x` and `fun` go by the first alone.
    """
    deadline, seed, shown = deadline_after(max_time), checks.seed("seed", seed), bars.wanted(progress)
    checkpoints.check_path(checkpoint)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    request = MinimizeRequest(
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
        monitor=monitor,
        jit=None if jit is None else checks.flag("jit", jit),
        workers=choosing.size_of(workers, executor, timeout),
        watched=checks.flag("record", record) or callback is not None,
    )
    with backends.cpu_alone() if request.workers and executor is None else contextlib.nullcontext():
        plan = planner.plan(request, checkpoints.stored_defaults(checkpoint))
        pool, budget = (
            choosing.choose(plan.task.objective, workers, executor, timeout),
            int(plan.job.max_evals),
        )
        run = _compiled(plan, seed) if plan.mode is Mode.RUN else ResumableLedger(plan, seed, record)
        same = {} if checkpoint is None else identity.setup_of(plan, seed, bool(record))
        described = {} if checkpoint is None else about(plan)
        with (
            checkpoints.opened(checkpoint, same, plan.defaults, described, deadline) as saved,
            Interrupts(saved is not None, deadline) as interrupts,
            bars.bar(shown, plan.strategy.name, budget) as bar,
        ):
            if isinstance(run, CompiledRuns):
                result = run.run(saved, bar, interrupts)
            else:
                try:
                    result = by_points(
                        run, plan, pool, saved, interrupts, lambda: _stepped(run, bar, callback)
                    )
                except UsersError as raised:
                    precision.explain_clash(raised.error, x0, plan.job.region.dtype)
                    if "integer" in plan.job.layout.kinds:
                        precision.explain_integers(raised.error)
                    raise
    keywords.warn_of_wrong_jac(result)
    interrupts.pass_on(result)
    return result


def _compiled(plan: Plan, seed: int) -> CompiledRuns:
    """As a block of one run."""
    assert plan.traced is not None
    where = Placement((plan.device,), 1, None, Partition(), alone=True)
    labels = plan.labels(np.int64(seed), {})
    return CompiledRuns(
        plan.job,
        plan.traced,
        [Group(plan.job.region, None, [0], plan.algorithms)],
        None,
        where,
        labels,
        plan.monitor,
        plan.errors,
    )


def _stepped(ledger: TrialLedger, bar: Any, callback: Callable[[Result], Any] | None) -> None:
    if ledger.job.monitored:
        ledger.follow()
    if not bar.disable:
        summary = ledger.summary()
        bar.set_postfix(best=float(ledger.job.sign) * float(summary.answer.best), refresh=False)
        bar.update(int(summary.nfev) - bar.n)
    if callback is not None and call_users(_stops, callback, ledger.result()):
        ledger.halt(Stop.CALLBACK)


def _stops(callback: Callable[[Result], Any], so_far: Result) -> bool:
    try:
        answer = callback(so_far)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda r: log.write(...)` returns a number by accident.
    return isinstance(answer, bool | np.bool_ | jax.Array) and bool(answer)
