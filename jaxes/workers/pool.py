"""What all pools do: hand each idle worker one evaluation, and watch the clock."""

import abc
import concurrent.futures as futures
import math
import time
import uuid
from typing import Any, NamedTuple

from jaxes.core.outcome import Outcome
from jaxes.objectives.closures import Place
from jaxes.objectives.objective import Objective
from jaxes.support import checks
from jaxes.workers.remote import Failure, Reply
from jaxes.workers.settings import Settings
from jaxes.workers.shipping import PortableObjective

_POLL_SECONDS = 0.5  # Not every platform wakes a wait for a signal.


class Submission(NamedTuple):
    trial: int | None  # None while a worker starts, or is held by an evaluation that timed out.
    worker: Any
    deadline: float
    arguments: tuple[Any, ...] = ()
    submitted: float = math.nan


class Pool(abc.ABC):
    """At most one task per worker is submitted, so none waits in a queue and grows stale."""

    def __init__(self, objective: Objective, size: int, timeout: float | None) -> None:
        self.size, self._timeout, self._portable = size, timeout or math.inf, PortableObjective(objective)
        self._idle: list[Any] = []
        self._tasks: dict[futures.Future[Any], Submission] = {}
        self._drawn: set[int] = set()
        self._settings = Settings()  # For each evaluation, where the workers do not have them anyway.
        self._warned: set[str] = set()
        self.lost: str | None = None  # Why no more work can be done.

    @property
    def has_room(self) -> bool:
        return bool(self._idle) and not self.lost

    @property
    def evaluating(self) -> int:
        return sum(task.trial is not None for task in self._tasks.values())

    def submit(self, trial: int, point: Any, key_data: Any) -> bool:
        """Returns whether a worker took it."""
        return self._send(self._idle.pop(), trial, (point, key_data), again=False)

    def _send(self, worker: Any, trial: int, arguments: tuple[Any, ...], again: bool) -> bool:
        try:
            future = self._submit(worker, again, trial, *arguments, self._settings, uuid.uuid4().hex)
        except RuntimeError as error:  # It is broken, or shut down.
            self._refused(worker, error)
            return False
        now = time.monotonic()
        self._tasks[future] = Submission(trial, worker, now + self._timeout, arguments, now)
        return True

    def wait(self, deadline: float) -> None:
        """For a short while, or until something happens. It changes nothing, and may be interrupted."""
        left = min([deadline, *(task.deadline for task in self._tasks.values())]) - time.monotonic()
        futures.wait(
            self._tasks, min(max(left, 0), _POLL_SECONDS, self._timeout / 10), futures.FIRST_COMPLETED
        )

    def finished(self) -> tuple[int, Outcome | Failure, float] | None:
        """One evaluation that has ended, if any has: its trial, outcome and duration."""
        for future, task in list(self._tasks.items()):
            if task.trial is not None and self._is_queued(future):
                self._tasks[future] = task._replace(deadline=math.inf)
            elif task.trial is not None and task.deadline == math.inf > self._timeout and not future.done():
                self._tasks[future] = task._replace(
                    deadline=time.monotonic() + self._timeout
                )  # It has begun.
            elif future.done() or time.monotonic() >= task.deadline:
                del self._tasks[future]
                if task.trial is None:
                    self._came_free(future, task.worker)
                elif (reply := self._reply(future, task)).unknown:
                    self._send(task.worker, task.trial, task.arguments, again=True)
                else:
                    assert reply.outcome is not None
                    return task.trial, reply.outcome, reply.duration
        return None

    def _reply(self, future: futures.Future[Any], task: Submission) -> Reply:
        worker, waited = task.worker, time.monotonic() - task.submitted
        if not future.done():
            self._timed_out(future, worker)
            return Reply(
                Failure(f"It took longer than timeout = {self._timeout:g} s.", True), duration=waited
            )
        try:
            reply: Reply = future.result()
        except (Exception, futures.CancelledError) as error:
            self._broke(worker)
            return Reply(
                Failure(f"Its worker died or refused it: {type(error).__name__}: {error}"), duration=waited
            )
        if not reply.unknown:
            self._idle.append(worker)
        self._drawn |= reply.drawn
        for note in (*reply.notes, *map(_stale_note, reply.stale)):
            if note not in self._warned:
                self._warned.add(note)
                checks.warn(note)
        return reply

    def close(self) -> None:
        self._portable.advance(self._drawn)

    def _is_queued(self, future: futures.Future[Any]) -> bool:
        """Whether it is known not to have begun, so that its time does not count yet."""
        return False

    @abc.abstractmethod
    def _submit(self, worker: Any, again: bool, *arguments: Any) -> futures.Future[Any]:
        """`again` if the worker that got it first did not have the objective."""

    @abc.abstractmethod
    def _refused(self, worker: Any, error: Exception) -> None: ...

    @abc.abstractmethod
    def _timed_out(self, future: futures.Future[Any], worker: Any) -> None: ...

    @abc.abstractmethod
    def _broke(self, worker: Any) -> None: ...

    @abc.abstractmethod
    def _came_free(self, future: futures.Future[Any], worker: Any) -> None: ...

    @abc.abstractmethod
    def open(self) -> None: ...


def _stale_note(place: Place) -> str:
    return (
        f"{'.'.join([place.module, *place.path])} has another value on the workers, which import "
        f"{place.module} afresh. If the objective needs this script's, bind it with functools.partial."
    )
