"""Places where evaluations run side by side: processes of our own, or a user's executor."""

import abc
import concurrent.futures as futures
import math
import os
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxes.core import checks
from jaxes.runners import remote
from jaxes.runners.remote import Failure, Portable

_POLL_SECONDS = 0.5  # Not every platform wakes a wait for a signal.


class _Task(NamedTuple):
    ticket: int | None  # None while a worker starts, or is held by an evaluation that timed out.
    worker: Any
    deadline: float


class Pool(abc.ABC):
    """At most one task per worker is submitted, so none waits in a queue and grows stale."""

    def __init__(self, size: int, timeout: float | None) -> None:
        self.size, self._timeout = size, timeout or math.inf
        self._idle: list[Any] = []
        self._tasks: dict[futures.Future[Any], _Task] = {}
        self.lost: str | None = None  # Why no more work can be done.

    @property
    def has_room(self) -> bool:
        return bool(self._idle) and not self.lost

    @property
    def evaluating(self) -> int:
        return sum(task.ticket is not None for task in self._tasks.values())

    def submit(self, ticket: int, point: Any, key_words: Any) -> bool:
        """Returns whether a worker took it."""
        worker = self._idle.pop()
        try:
            future = self._submit(worker, point, key_words, uuid.uuid4().hex)
        except RuntimeError as error:  # It is broken, or shut down.
            self._refused(worker, error)
            return False
        self._tasks[future] = _Task(ticket, worker, time.monotonic() + self._timeout)
        return True

    def wait(self) -> None:
        """For a short while, or until something happens. It changes nothing, and may be interrupted."""
        left = min((task.deadline for task in self._tasks.values()), default=math.inf) - time.monotonic()
        futures.wait(self._tasks, min(max(left, 0), _POLL_SECONDS), futures.FIRST_COMPLETED)

    def finished(self) -> tuple[int, float | Failure] | None:
        """One evaluation that has ended, if any has."""
        for future, task in list(self._tasks.items()):
            if future.done() or time.monotonic() >= task.deadline:
                del self._tasks[future]
                if task.ticket is not None:
                    return task.ticket, self._outcome(future, task.worker)
                self._came_free(future, task.worker)
        return None

    def _outcome(self, future: futures.Future[Any], worker: Any) -> float | Failure:
        if not future.done():
            self._timed_out(future, worker)
            return Failure(f"It took longer than timeout = {self._timeout:g} s.")
        try:
            value: float | Failure = future.result()
        except (Exception, futures.CancelledError) as error:
            self._broke(worker)
            return Failure(f"Its worker died or refused it: {type(error).__name__}: {error}")
        self._idle.append(worker)
        return value

    @abc.abstractmethod
    def _submit(self, worker: Any, *arguments: Any) -> futures.Future[Any]: ...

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

    @abc.abstractmethod
    def close(self) -> None: ...


class _Processes(Pool):
    """An executor of one process for each worker, so that one can be killed without harm to the rest."""

    def __init__(self, function: Callable[..., Any], size: int, timeout: float | None) -> None:
        super().__init__(size, timeout)
        self._pickled = Portable(function).pickled()
        self._workers: set[Any] = set()

    def open(self) -> None:
        for _ in range(self.size):
            self._start()

    def _start(self) -> None:
        import loky

        settings = {"JAX_ENABLE_X64": str(int(jax.config.values["jax_enable_x64"]))}
        worker = loky.ProcessPoolExecutor(
            1, initializer=remote.become_worker, initargs=(os.getpid(),), env=settings
        )
        self._workers.add(worker)
        # Starting and importing do not count against the timeout.
        self._tasks[worker.submit(remote.install, self._pickled)] = _Task(None, worker, math.inf)

    def _broke(self, worker: Any) -> None:
        self._workers.remove(worker)
        worker.shutdown(kill_workers=True)  # With all their descendants.
        self._start()

    def _submit(self, worker: Any, *arguments: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = worker.submit(remote.evaluate, remote.installed, *arguments)
        return future

    def _refused(self, worker: Any, error: Exception) -> None:
        self._broke(worker)

    def _timed_out(self, future: futures.Future[Any], worker: Any) -> None:
        self._broke(worker)

    def _came_free(self, future: futures.Future[Any], worker: Any) -> None:
        failure = future.exception() or future.result()
        if failure is None:
            self._idle.append(worker)
        else:
            self.lost = f"A worker could not load the objective:\n{getattr(failure, 'cause', failure)}"

    def close(self) -> None:
        busy = {task.worker for task in self._tasks.values()}
        with futures.ThreadPoolExecutor(self.size) as closing:
            list(closing.map(lambda worker: worker.shutdown(kill_workers=worker in busy), self._workers))


class _Borrowed(Pool):
    """A user's executor. A task on it cannot be killed, so one that times out keeps its worker."""

    def __init__(self, function: Callable[..., Any], executor: Any, size: int, timeout: float | None) -> None:
        super().__init__(size, timeout)
        self._function, self._executor = Portable(function), executor

    def open(self) -> None:
        self._idle = [None] * self.size

    def _submit(self, worker: Any, *arguments: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = self._executor.submit(remote.evaluate, self._function, *arguments)
        return future

    def _refused(self, worker: Any, error: Exception) -> None:
        self.lost = f"The executor takes no more work: {type(error).__name__}: {error}"

    def _timed_out(self, future: futures.Future[Any], worker: Any) -> None:
        if future.cancel():
            self._idle.append(worker)
        else:
            self._tasks[future] = _Task(None, worker, time.monotonic() + 10 * self._timeout)

    def _broke(self, worker: Any) -> None:
        self._idle.append(worker)

    def _came_free(self, future: futures.Future[Any], worker: Any) -> None:
        if future.done():
            self._idle.append(worker)
        elif not self._idle and not self._tasks:
            self.lost = "Every worker of the executor is held by an evaluation that timed out."

    def close(self) -> None:
        for future in self._tasks:
            future.cancel()


def _capacity(executor: Any) -> int:
    client = getattr(executor, "_client", None)  # Dask's.
    size = sum(client.nthreads().values()) if client is not None else None
    # mpi4py's name, then that of the standard library and loky.
    size = size or getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    if not size:
        raise ValueError("the size of executor is unknown; give workers, the evaluations to run at once.")
    return int(size)


def choose(function: Callable[..., Any], workers: Any, executor: Any, timeout: Any) -> Pool | None:
    """The pool that the arguments of `minimize` ask for, not yet open; None to evaluate in turn."""
    size = None if workers is None else checks.whole("workers", workers)
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    if executor is None:
        return None if size is None and timeout is None else _Processes(function, size or 1, timeout)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # A Dask client.
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    return _Borrowed(function, executor, size or _capacity(executor), timeout)
