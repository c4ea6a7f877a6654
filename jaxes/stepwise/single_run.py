"""One run to its end, point by point."""

import contextlib
import math
from collections.abc import Callable

from jaxes.core.reasons import unfinished
from jaxes.core.result import Result
from jaxes.objectives.objective import UsersError
from jaxes.objectives.precision import Float32Alarm
from jaxes.objectives.tracing import Traced
from jaxes.planning.planner import Plan
from jaxes.run import resuming
from jaxes.stepwise import evaluations
from jaxes.stepwise.ledger import TrialLedger
from jaxes.storage.checkpoint import Checkpoint
from jaxes.support.interrupts import Interrupts, carrying
from jaxes.workers.pool import Pool


def _resume(ledger: TrialLedger, objective: Traced | None, checkpoint: Checkpoint) -> None:
    state, values = checkpoint.read("run"), checkpoint.read("values")
    if state is not None and values is not None:
        ledger.restore(state, values)
        ledger.recall()
        if ledger.log is not None:
            ledger.log.restore_parts(checkpoint)
        if objective is not None:
            with ledger.job.precision():
                resuming.require_same_objective(checkpoint.path, ledger.job, objective, ledger.summary())
    checkpoint.accept()


def by_points(
    ledger: TrialLedger,
    plan: Plan,
    pool: Pool | None,
    checkpoint: Checkpoint | None,
    interrupts: Interrupts,
    stepped: Callable[[], None],
) -> Result:
    """If the points are evaluated one by one, every value is saved before the next is awaited."""
    objective, in_python = plan.task.objective, plan.traced is None
    one_by_one = in_python and not objective.vectorized
    if checkpoint is not None:
        _resume(ledger, plan.traced, checkpoint)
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

    saved, alarm = None, Float32Alarm(ledger.job.region.dtype)
    try:
        with contextlib.closing(values):
            for evaluation in values:
                whole = ledger.give(evaluation)
                interrupts.progressed |= whole or ledger.keeper.trusts_values
                if checkpoint is not None and (one_by_one or ledger.settled):
                    state = {} if saved == ledger.changes else {"run": ledger.state()}
                    trials = {} if ledger.log is None else ledger.log.unsaved_parts()
                    checkpoint.write({"values": ledger.values()} | state | trials)
                    saved = ledger.changes
                if in_python:
                    alarm.check(evaluation.fun)
                if whole or (ledger.closed and ledger.settled):
                    stepped()
        if ledger.fault is not None:
            raise ledger.fault
    except UsersError:
        raise
    except BaseException as error:
        interrupts.deadline = math.inf
        with contextlib.suppress(RuntimeError):  # A second Ctrl-C may fall in the midst of a step.
            if (so_far := result()).nfev > so_far.failures:
                carrying(error, so_far)
        raise
    return result()
