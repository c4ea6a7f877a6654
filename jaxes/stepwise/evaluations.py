"""The ways to evaluate a ledger's points. Each yields evaluations until the run ends."""

import itertools
import logging
import math
import time
from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from jaxes.core import auxiliary
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import Stop
from jaxes.objectives.constraints import violation_of
from jaxes.objectives.objective import Objective, call_users
from jaxes.objectives.tracing import Traced
from jaxes.run.job import Job
from jaxes.stepwise.ledger import TrialLedger
from jaxes.stepwise.log import Evaluation
from jaxes.stepwise.witnesses import Witness
from jaxes.support.interrupts import Interrupts
from jaxes.support.trees import rows_of
from jaxes.support.values import check_aux_rows
from jaxes.workers.pool import Pool
from jaxes.workers.remote import Failure

_log = logging.getLogger("jaxes")
Values = Generator[Evaluation, None, None]
_PATIENCE = 20
_UNCOUNTED = itertools.count(2**62)  # Numbers that no trial has, and so fresh streams of noise.


class EvaluationError(RuntimeError):
    """No evaluation has succeeded, and none is likely to."""


def in_turn(ledger: TrialLedger, objective: Objective, interrupts: Interrupts) -> Values:
    """The objective runs here, under the caller's own JAX settings."""
    while not interrupts.requested and (trial := ledger.take()) is not None:
        arguments = ledger.point(trial), ledger.key_data(trial) if objective.takes_key else None
        if returned := interrupts.breakable(_timed, objective, *arguments):
            yield Evaluation(trial, *returned)


def _timed(objective: Objective, *arguments: Any) -> tuple[Outcome, float]:
    start = time.perf_counter()
    return call_users(objective.on_host, *arguments), time.perf_counter() - start


def by_batches(ledger: TrialLedger, objective: Objective, interrupts: Interrupts) -> Values:
    """A vectorized objective. Its trials share the time of the call equally."""
    while not interrupts.requested and (trials := ledger.take_batch()):
        arguments = ledger.points(trials), ledger.key_data(trials[0]) if objective.takes_key else None
        if returned := interrupts.breakable(_timed, objective, *arguments, len(trials)):
            yield from _shared(trials, *returned)


def compiled(ledger: TrialLedger, objective: Traced, interrupts: Interrupts) -> Values:
    with ledger.job.precision():
        objective = jax.device_put(objective)
    while not interrupts.requested and (trials := ledger.take_batch()):
        start, values = time.perf_counter(), ledger.evaluate(objective, trials)
        yield from _shared(trials, values, time.perf_counter() - start)


def _shared(trials: list[int], outcome: Outcome, duration: float) -> Values:
    if outcome.aux is not None:
        check_aux_rows(jax.tree.leaves(aux := auxiliary.copied(outcome.aux)), len(trials))
        outcome = outcome._replace(aux=aux)
    for row, trial in enumerate(trials):
        rest = (None if part is None else rows_of(part, row) for part in outcome[1:])
        yield Evaluation(trial, Outcome(outcome.value[row], *rest), duration / len(trials))


class _Errors:
    """Shows the first error, and gives up if the evaluations that began first all end in one.

    It is not enough that those which end first do: errors are often quicker than results.
    """

    def __init__(self, patience: int, succeeded: bool) -> None:
        self._patience, self._succeeded = patience, succeeded
        self._early: set[int] = set()
        self._count = 0
        self._first: str | None = None

    def began(self, trial: int) -> None:
        if len(self._early) < self._patience:
            self._early.add(trial)

    def ended(self, trial: int, outcome: Outcome | Failure) -> Outcome:
        if not isinstance(outcome, Failure):
            self._succeeded = True
            return outcome
        if outcome.fatal and not self._succeeded:
            raise EvaluationError(f"an output was not found.\n{outcome.cause}")
        if self._first is None:
            self._first = outcome.cause
            _log.warning(
                "An evaluation failed. It and any later ones are counted in failures.\n%s", outcome.cause
            )
        if outcome.constraints is not None and 0 < violation_of(outcome.constraints) < math.inf:
            self._early.discard(trial)  # It may be undefined there, and the constraints lead the way.
        self._count += trial in self._early
        if self._count >= self._patience:
            self.require_success()
        return Outcome(math.nan, outcome.constraints)

    def require_success(self) -> None:
        if self._first is not None and not self._succeeded and self._count:
            raise EvaluationError(
                f"the first {self._count} evaluations all failed. The first error:\n{self._first}"
            )


def on_workers(ledger: TrialLedger, pool: Pool, takes_key: bool, interrupts: Interrupts) -> Values:
    """Evaluations that are under way when the run ends are awaited, and count."""
    so_far = ledger.summary()
    errors, trial = _Errors(max(_PATIENCE, pool.size), bool(so_far.failures < so_far.nfev)), None
    while True:
        while pool.has_room and not interrupts.requested:
            trial = ledger.take() if trial is None else trial
            if trial is None:
                break
            if pool.submit(trial, ledger.point(trial), ledger.key_data(trial) if takes_key else None):
                errors.began(trial)
                trial = None
        if ended := pool.finished():
            number, outcome, duration = ended
            failure = outcome if isinstance(outcome, Failure) else Failure("")
            if failure.cause and _was_signalled(interrupts):
                continue
            yield Evaluation(
                number, errors.ended(number, outcome), duration, failure.cause, failure.timed_out
            )
        elif interrupts.requested or (
            not pool.evaluating and (pool.lost or (ledger.closed and trial is None))
        ):
            break
        elif not (pool.has_room and ledger.has_more):
            interrupts.breakable(pool.wait, interrupts.deadline if interrupts.progressed else math.inf)
    if not interrupts.requested:
        errors.require_success()
        if pool.lost and not ledger.summary().nfev:
            raise EvaluationError(pool.lost)
        if pool.lost:
            _log.warning("%s", pool.lost)
            ledger.halt(Stop.NO_WORKERS)


def again(
    job: Job, objective: Objective, pool: Pool | None, interrupts: Interrupts, witness: Witness
) -> np.ndarray:
    """A stored point's value and constraints, from where the run would evaluate it. Nothing counts it."""
    rows = 1 if objective.vectorized else None
    point = job.layout.as_given(witness.x[None].copy() if rows else witness.x.copy())
    outcome: Outcome | Failure | None
    if pool is None:
        returned = interrupts.breakable(_timed, objective, point, witness.key_data, rows)
        outcome = returned and returned[0]
    else:
        outcome = _on_one_worker(pool, point, witness.key_data, interrupts)
    if outcome is None:
        raise KeyboardInterrupt
    if isinstance(outcome, Failure):
        _log.warning("That evaluation failed.\n%s", outcome.cause)
        return np.full_like(witness.row, np.nan)
    return np.ravel(outcome.completed(job.blank).as_row()).astype(float)


def _on_one_worker(pool: Pool, point: Any, key_data: Any, interrupts: Interrupts) -> Outcome | Failure | None:
    sent = False
    while not interrupts.signalled:
        if ended := pool.finished():
            return ended[1]
        if pool.lost and not pool.evaluating:
            raise EvaluationError(pool.lost)
        if not sent and pool.has_room:
            sent = pool.submit(next(_UNCOUNTED), point, key_data)
        else:
            interrupts.breakable(pool.wait, math.inf)
    return None


def _was_signalled(interrupts: Interrupts) -> bool:
    """A signal to the whole job may kill a worker just before it reaches us. That is no failure."""
    if not interrupts.signalled:
        time.sleep(0.02)
    return interrupts.signalled
