"""Three ways to evaluate a desk's points. Each yields tickets and their values until the run ends."""

import logging
import math
import time
from collections.abc import Generator
from typing import Any

from jaxes.core.reasons import Stop
from jaxes.core.values import as_number
from jaxes.runners import remote
from jaxes.runners.desk import Desk
from jaxes.runners.interrupts import Interrupts
from jaxes.runners.objective import Traced, call_users, unwrap
from jaxes.runners.pools import Pool
from jaxes.runners.remote import Failure

_log = logging.getLogger("jaxes")
Values = Generator[tuple[int, float], None, None]
_PATIENCE = 20


class EvaluationError(RuntimeError):
    """No evaluation has succeeded, and none is likely to."""


def in_turn(desk: Desk, objective: Any, interrupts: Interrupts) -> Values:
    """The objective runs here, under the caller's own JAX settings."""
    function, takes_key = unwrap(objective)
    while not interrupts.requested and (ticket := desk.take()) is not None:
        arguments = function, desk.point(ticket), desk.key_words(ticket) if takes_key else None
        if returned := interrupts.breakable(lambda *given: [call_users(remote.call, *given)], *arguments):
            yield ticket, as_number(returned[0])


def compiled(desk: Desk, objective: Traced, size: int, interrupts: Interrupts) -> Values:
    while not interrupts.requested:
        tickets = [ticket for _ in range(size) if (ticket := desk.take()) is not None]
        if not tickets:
            return
        yield from zip(tickets, desk.evaluate(objective, tickets), strict=True)


class _Errors:
    """Shows the first error, and gives up if the evaluations that began first all end in one.

    It is not enough that those which end first do: errors are often quicker than results.
    """

    def __init__(self, patience: int, succeeded: bool) -> None:
        self._patience, self._succeeded = patience, succeeded
        self._early: set[int] = set()
        self._count = 0
        self._first: str | None = None

    def began(self, ticket: int) -> None:
        if len(self._early) < self._patience:
            self._early.add(ticket)

    def ended(self, ticket: int, outcome: float | Failure) -> float:
        if not isinstance(outcome, Failure):
            self._succeeded = True
            return outcome
        if self._first is None:
            self._first = outcome.cause
            _log.warning(
                "An evaluation failed. It and any later ones are counted in failures.\n%s", outcome.cause
            )
        self._count += ticket in self._early
        if self._count >= self._patience:
            self.require_success()
        return math.nan

    def require_success(self) -> None:
        if self._first is not None and not self._succeeded:
            raise EvaluationError(
                f"the first {self._count} evaluations all failed. The first error:\n{self._first}"
            )


def on_workers(desk: Desk, pool: Pool, takes_key: bool, interrupts: Interrupts) -> Values:
    """Evaluations that are under way when the run ends are awaited, and count."""
    so_far = desk.tally()
    errors, ticket = _Errors(max(_PATIENCE, pool.size), bool(so_far.failures < so_far.nfev)), None
    try:
        pool.open()
        while True:
            while pool.has_room and not interrupts.requested:
                ticket = desk.take() if ticket is None else ticket
                if ticket is None:
                    break
                if pool.submit(ticket, desk.point(ticket), desk.key_words(ticket) if takes_key else None):
                    errors.began(ticket)
                    ticket = None
            if ended := pool.finished():
                if isinstance(ended[1], Failure) and _was_signalled(interrupts):
                    continue
                yield ended[0], errors.ended(*ended)
            elif interrupts.requested or (
                not pool.evaluating and (pool.lost or (desk.closed and ticket is None))
            ):
                break
            elif not (pool.has_room and desk.has_more):
                interrupts.breakable(pool.wait)
    finally:
        pool.close()
    if not interrupts.requested:
        errors.require_success()
        if pool.lost and not desk.tally().nfev:
            raise EvaluationError(pool.lost)
        if pool.lost:
            _log.warning("%s", pool.lost)
            desk.halt(Stop.NO_WORKERS)


def _was_signalled(interrupts: Interrupts) -> bool:
    """A signal to the whole job may kill a worker just before it reaches us. That is no failure."""
    if not interrupts.requested:
        time.sleep(0.02)
    return interrupts.requested
