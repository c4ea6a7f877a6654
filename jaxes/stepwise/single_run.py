"""One run to its end, point by point."""

import contextlib
import functools
import math
from collections.abc import Callable

from jaxes.core.reasons import unfinished
from jaxes.core.result import Result
from jaxes.objectives.objective import UsersError
from jaxes.objectives.precision import Float32Alarm
from jaxes.planning.planner import Plan
from jaxes.stepwise import evaluations
from jaxes.stepwise.saving import LedgerSaver, ResumableLedger
from jaxes.storage.checkpoint import Checkpoint
from jaxes.support.interrupts import Interrupts, carrying
from jaxes.workers.pool import Pool


def by_points(
    ledger: ResumableLedger,
    plan: Plan,
    pool: Pool | None,
    checkpoint: Checkpoint | None,
    interrupts: Interrupts,
    stepped: Callable[[], None],
) -> Result:
    """If the points are evaluated one by one, every value is saved before the next is awaited."""
    objective, in_python = plan.task.objective, plan.traced is None
    structured = ledger.fit is not None or objective.objectives > 1
    one_by_one = in_python and not objective.vectorized
    saver = None if checkpoint is None else LedgerSaver(ledger, plan, checkpoint)
    if plan.traced is not None:
        values = evaluations.compiled(ledger, plan.traced, interrupts)
    elif pool is not None:
        values = evaluations.on_workers(ledger, pool, objective.takes_key, interrupts)
    else:
        values = (evaluations.in_turn if one_by_one else evaluations.by_batches)(
            ledger, objective, interrupts
        )

    def result() -> Result:
        ledger.halt(unfinished(interrupts.out_of_time))  # Unless it has ended otherwise.
        return ledger.result()

    def evaluate_all() -> None:
        alarm = Float32Alarm(ledger.job.region.dtype)
        for evaluation in values:
            if structured and evaluation.outcome is not None:
                evaluation = evaluation._replace(outcome=ledger.checked(evaluation.outcome))
            if saver:
                saver.note(evaluation)
            whole = ledger.give(evaluation)
            interrupts.progressed |= whole or ledger.keeper.trusts_values
            if saver and (one_by_one or ledger.settled):
                saver.save()
            if in_python:
                alarm.check(evaluation.fun)
            if whole or (ledger.closed and ledger.settled):
                stepped()

    resumed = False
    try:
        with contextlib.closing(pool) if pool else contextlib.nullcontext():
            if pool:
                pool.open()
            if saver:
                saver.resume(functools.partial(evaluations.again, ledger.job, objective, pool, interrupts))
            resumed = True
            evaluate_all()
        if saver:
            saver.close()
        if ledger.fault is not None:
            raise ledger.fault
    except UsersError:
        if saver and resumed:
            with contextlib.suppress(OSError):  # The records have it all.
                saver.close()
        raise
    except BaseException as error:
        if not resumed:
            raise
        interrupts.deadline = math.inf
        with contextlib.suppress(RuntimeError):  # A second Ctrl-C may fall in the midst of a step.
            if (so_far := result()).nfev > so_far.failures:
                carrying(error, so_far)
        raise
    return result()
