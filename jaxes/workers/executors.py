"""A user's executor as a pool."""

import concurrent.futures as futures
import math
import time
import uuid
import weakref
from typing import Any

from jaxes.objectives.objective import Objective
from jaxes.workers import remote
from jaxes.workers.pool import Pool, Submission
from jaxes.workers.settings import Settings
from jaxes.workers.shipping import Named


class ExecutorPool(Pool):
    """A user's executor. A task on it cannot be killed, so one that times out keeps its worker.

    Nor is it cancelled: Dask would report that as done, while the task runs on.
    """

    def __init__(self, objective: Objective, executor: Any, size: int, timeout: float | None) -> None:
        super().__init__(objective, size, timeout)
        self._executor, self._sent, self._settings = executor, 0, Settings.here()
        self._heralds: weakref.WeakKeyDictionary[Any, futures.Future[Any]] = weakref.WeakKeyDictionary()

    def open(self) -> None:
        if self._timeout == math.inf:
            self._idle = [None] * self.size
            return
        self._sent = self.size
        try:
            for _ in range(self.size):  # Starting and importing do not count against the timeout.
                future = self._executor.submit(
                    remote.prepare, self._portable, self._settings, uuid.uuid4().hex
                )
                self._tasks[future] = Submission(None, None, math.inf)
        except RuntimeError as error:
            self._refused(None, error)

    def _is_queued(self, future: futures.Future[Any]) -> bool:
        if (herald := self._heralds.get(future)) is not None:
            return not (herald.done() or future.done())
        return isinstance(self._executor, futures.ThreadPoolExecutor) and not (
            future.running() or future.done()
        )

    def _submit(self, worker: Any, again: bool, *arguments: Any) -> futures.Future[Any]:
        self._sent += 1
        named = self._sent > self.size and self._portable.is_large and not again
        objective = Named(self._portable) if named else self._portable
        herald = None
        # Only threads tell when a task begins. Elsewhere one that does nothing goes just before it.
        if self._timeout < math.inf and not isinstance(self._executor, futures.ThreadPoolExecutor):
            herald = self._executor.submit(len, uuid.uuid4().hex)
        future: futures.Future[Any] = self._executor.submit(remote.evaluate, objective, *arguments)
        if herald is not None:
            self._heralds[future] = herald
        return future

    def _refused(self, worker: Any, error: Exception) -> None:
        self.lost = f"The executor takes no more work: {type(error).__name__}: {error}"

    def _timed_out(self, future: futures.Future[Any], worker: Any) -> None:
        self._tasks[future] = Submission(None, worker, time.monotonic() + 10 * self._timeout)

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


def capacity(executor: Any) -> int | None:
    client = getattr(executor, "_client", None)  # Dask's.
    size = sum(client.nthreads().values()) if client is not None else None
    # mpi4py's name, then that of the standard library and loky.
    size = size or getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return int(size) if size else None
