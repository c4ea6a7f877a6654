"""One run to its end, point by point."""

import contextlib
import math
from collections.abc import Callable

from jaxes.core.reasons import unfinished
from jaxes.core.result import Result
from jaxes.objectives.objective import UsersError
from jaxes.objectives.precision import Float32Alarm
from jaxes.objectives.tracing import Traced
from jaxes.run import resuming
from jaxes.run.summary import RunSummary
from jaxes.stepwise.evaluations import Values
from jaxes.stepwise.ledger import TrialLedger
from jaxes.storage.checkpoint import Checkpoint
from jaxes.support.interrupts import Interrupts, carrying


def resume(ledger: TrialLedger, objective: Traced | None, checkpoint: Checkpoint) -> None:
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
    values: Values,
    checkpoint: Checkpoint | None,
    interrupts: Interrupts,
    in_python: bool,
    one_by_one: bool,
    stepped: Callable[[], None],
    report: Callable[[RunSummary], Result],
) -> Result:
    """If the points are evaluated `one_by_one`, every value is saved before the next is awaited."""

    def result() -> Result:
        ledger.halt(unfinished(interrupts.out_of_time))  # Unless it has ended otherwise.
        return report(ledger.summary())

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
    except UsersError:
        raise
    except BaseException as error:
        interrupts.deadline = math.inf
        with contextlib.suppress(RuntimeError):  # A second Ctrl-C may fall in the midst of a step.
            if (so_far := result()).nfev > so_far.failures:
                carrying(error, so_far)
        raise
    return result()
