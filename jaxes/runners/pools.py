"""Places where evaluations run side by side: processes of our own, or a user's executor."""

import abc
import concurrent.futures as futures
import contextlib
import math
import multiprocessing
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax

from jaxes.core import checks, resources
from jaxes.runners import module_data, remote
from jaxes.runners.captures import Place
from jaxes.runners.parcel import Parcel
from jaxes.runners.remote import Failure, Reply

_POLL_SECONDS = 0.5  # Not every platform wakes a wait for a signal.
_BYTES_PER_PROCESS = 25 * 10**6  # Python and NumPy.


class _Task(NamedTuple):
    ticket: int | None  # None while a worker starts, or is held by an evaluation that timed out.
    worker: Any
    deadline: float


class Pool(abc.ABC):
    """At most one task per worker is submitted, so none waits in a queue and grows stale."""

    def __init__(self, function: Callable[..., Any], size: int, timeout: float | None) -> None:
        self.size, self._timeout, self._parcel = size, timeout or math.inf, Parcel(function)
        self._idle: list[Any] = []
        self._tasks: dict[futures.Future[Any], _Task] = {}
        self._drawn: set[int] = set()
        self._warned: set[str] = set()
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
            future = self._submit(worker, ticket, point, key_words, uuid.uuid4().hex)
        except RuntimeError as error:  # It is broken, or shut down.
            self._refused(worker, error)
            return False
        self._tasks[future] = _Task(ticket, worker, time.monotonic() + self._timeout)
        return True

    def wait(self) -> None:
        """For a short while, or until something happens. It changes nothing, and may be interrupted."""
        left = min((task.deadline for task in self._tasks.values()), default=math.inf) - time.monotonic()
        futures.wait(
            self._tasks, min(max(left, 0), _POLL_SECONDS, self._timeout / 4), futures.FIRST_COMPLETED
        )

    def finished(self) -> tuple[int, float | Failure] | None:
        """One evaluation that has ended, if any has."""
        for future, task in list(self._tasks.items()):
            if task.ticket is not None and self._is_queued(future):
                self._tasks[future] = task._replace(deadline=time.monotonic() + 1.25 * self._timeout)
            elif future.done() or time.monotonic() >= task.deadline:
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
            reply: Reply = future.result()
        except (Exception, futures.CancelledError) as error:
            self._broke(worker)
            return Failure(f"Its worker died or refused it: {type(error).__name__}: {error}")
        self._idle.append(worker)
        self._drawn |= reply.drawn
        for note in (*reply.notes, *map(_stale_note, reply.stale)):
            if note not in self._warned:
                self._warned.add(note)
                checks.warn(note)
        assert reply.outcome is not None
        return reply.outcome

    def close(self) -> None:
        self._parcel.advance(self._drawn)

    def _is_queued(self, future: futures.Future[Any]) -> bool:
        """Whether it is known not to have begun, so that its time does not count yet."""
        return False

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


def _stale_note(place: Place) -> str:
    return (
        f"{'.'.join([place.module, *place.path])} has another value on the workers, which import "
        f"{place.module} afresh. If the objective needs this script's, bind it with functools.partial."
    )


@contextlib.contextmanager
def _free_to_have_children() -> Iterator[None]:
    """A task of `multiprocessing.Pool` may start none, lest they be orphaned. Ours follow their parent."""
    process = multiprocessing.current_process()
    daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = daemon


def worker_environment() -> dict[str, str]:
    return {
        "JAX_ENABLE_X64": str(int(jax.config.values["jax_enable_x64"])),
        # Else each worker that touches JAX would take three quarters of a GPU's memory.
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false"),
        # Else loky would take data that the objective loads for a leak, and replace the worker.
        "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
    }


class _Processes(Pool):
    """An executor of one process for each worker, so that one can be killed without harm to the rest."""

    def __init__(self, function: Callable[..., Any], size: int, timeout: float | None) -> None:
        resources.require_memory(size * _BYTES_PER_PROCESS, f"{size:,} worker processes", "lower workers")
        super().__init__(function, size, timeout)
        self._packed = self._parcel.packed()
        self._workers: set[Any] = set()
        self._copies: dict[Place, bytes] = {}

    def open(self) -> None:
        for _ in range(self.size):
            self._start()

    def _start(self) -> None:
        import loky

        method = (
            multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
        )
        settings = os.getpid(), method, getattr(sys.modules["__main__"], "__file__", None)
        with _free_to_have_children():
            worker = loky.ProcessPoolExecutor(
                1, initializer=remote.become_worker, initargs=settings, env=worker_environment()
            )
            self._workers.add(worker)
            # Starting and importing do not count against the timeout.
            self._tasks[worker.submit(remote.prepare, self._packed)] = _Task(None, worker, math.inf)

    def _broke(self, worker: Any) -> None:
        self._workers.remove(worker)
        worker.shutdown(kill_workers=True)  # With all their descendants.
        self._start()

    def _submit(self, worker: Any, *arguments: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = worker.submit(remote.evaluate, None, *arguments)
        return future

    def _refused(self, worker: Any, error: Exception) -> None:
        self._broke(worker)

    def _timed_out(self, future: futures.Future[Any], worker: Any) -> None:
        self._broke(worker)

    def _came_free(self, future: futures.Future[Any], worker: Any) -> None:
        if failure := future.exception() or future.result().outcome:
            self.lost = f"A worker could not load the objective:\n{getattr(failure, 'cause', failure)}"
        elif stale := future.result().stale:
            for place in filter(module_data.can_be_copied, set(stale) - self._copies.keys()):
                with contextlib.suppress(Exception):  # The worker reports what it did not get.
                    self._copies[place] = cloudpickle.dumps(module_data.value_at(place))
            self._tasks[worker.submit(remote.receive, dict(self._copies))] = _Task(None, worker, math.inf)
        else:
            self._idle.append(worker)

    def close(self) -> None:
        super().close()
        busy = {task.worker for task in self._tasks.values()}

        def end(worker: Any) -> None:
            if worker not in busy:
                with contextlib.suppress(RuntimeError):  # It has died.
                    worker.submit(remote.retire)
            worker.shutdown(kill_workers=worker in busy)

        with futures.ThreadPoolExecutor(self.size) as closing:
            list(closing.map(end, self._workers))


class _Borrowed(Pool):
    """A user's executor. A task on it cannot be killed, so one that times out keeps its worker.

    Nor is it cancelled: Dask would report that as done, while the task runs on.
    """

    def __init__(self, function: Callable[..., Any], executor: Any, size: int, timeout: float | None) -> None:
        super().__init__(function, size, timeout)
        self._executor = executor

    def open(self) -> None:
        if self._timeout == math.inf:
            self._idle = [None] * self.size
            return
        try:
            for _ in range(self.size):  # Starting and importing do not count against the timeout.
                future = self._executor.submit(remote.prepare, self._parcel, uuid.uuid4().hex)
                self._tasks[future] = _Task(None, None, math.inf)
        except RuntimeError as error:
            self._refused(None, error)

    def _is_queued(self, future: futures.Future[Any]) -> bool:
        tells = isinstance(self._executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor)
        return tells and not (future.running() or future.done())

    def _submit(self, worker: Any, *arguments: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = self._executor.submit(remote.evaluate, self._parcel, *arguments)
        return future

    def _refused(self, worker: Any, error: Exception) -> None:
        self.lost = f"The executor takes no more work: {type(error).__name__}: {error}"

    def _timed_out(self, future: futures.Future[Any], worker: Any) -> None:
        self._tasks[future] = _Task(None, worker, time.monotonic() + 10 * self._timeout)

    def _broke(self, worker: Any) -> None:
        self._idle.append(worker)

    def _came_free(self, future: futures.Future[Any], worker: Any) -> None:
        if future.done():
            self._idle.append(worker)
        elif not self._idle and not self._tasks:
            self.lost = "Every worker of the executor is held by an evaluation that timed out."

    def close(self) -> None:
        super().close()
        for future in self._tasks:
            future.cancel()


def _capacity(executor: Any) -> int | None:
    client = getattr(executor, "_client", None)  # Dask's.
    size = sum(client.nthreads().values()) if client is not None else None
    # mpi4py's name, then that of the standard library and loky.
    size = size or getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return int(size) if size else None


def choose(function: Callable[..., Any], workers: Any, executor: Any, timeout: Any) -> Pool | None:
    """The pool that the arguments of `minimize` ask for, not yet open; None to evaluate in turn."""
    size = None if workers is None else checks.whole("workers", workers)
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    if executor is None:
        return None if size is None and timeout is None else _Processes(function, size or 1, timeout)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # A Dask client.
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if size is None or timeout is not None:  # What waits behind a slow evaluation would time out with it.
        size = min(filter(None, (size, _capacity(executor))), default=None)
    if size is None:
        raise ValueError("the size of executor is unknown; give workers, the evaluations to run at once.")
    resources.require_memory(size * 1000, f"{size:,} evaluations at once", "lower workers")
    return _Borrowed(function, executor, size, timeout)
