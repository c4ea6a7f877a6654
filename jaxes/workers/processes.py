"""Worker processes of our own."""

import concurrent.futures as futures
import contextlib
import math
import multiprocessing
import os
import sys
from collections.abc import Iterator
from typing import Any

import cloudpickle

from jaxes.objectives.closures import Place
from jaxes.objectives.objective import Objective
from jaxes.programs import backends
from jaxes.support import resources
from jaxes.workers import module_data, remote
from jaxes.workers.pool import Pool, Submission
from jaxes.workers.settings import Settings, thread_limits

_BYTES_PER_PROCESS = 25 * 10**6  # Python and NumPy.


@contextlib.contextmanager
def _free_to_have_children() -> Iterator[None]:
    """A task of `multiprocessing.Pool` may start none, lest they be orphaned. Ours follow their parent."""
    process = multiprocessing.current_process()
    daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = daemon


def worker_environment(workers: int = 1) -> dict[str, str]:
    platforms = backends.users_platforms()
    return {
        **Settings.here().environment(),
        **({"JAX_PLATFORMS": platforms} if platforms else {}),
        **thread_limits(workers),
        # Else each worker that touches JAX would take three quarters of a GPU's memory.
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false"),
        # Else loky would take data that the objective loads for a leak, and replace the worker.
        "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
    }


class ProcessPool(Pool):
    """An executor of one process for each worker, so that one can be killed without harm to the rest."""

    def __init__(self, objective: Objective, size: int, timeout: float | None) -> None:
        resources.require_memory(size * _BYTES_PER_PROCESS, f"{size:,} worker processes", "lower workers")
        super().__init__(objective, size, timeout)
        self._pickled = self._portable.pickled()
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
                1, initializer=remote.become_worker, initargs=settings, env=worker_environment(self.size)
            )
            self._workers.add(worker)
            # Starting and importing do not count against the timeout.
            self._tasks[worker.submit(remote.prepare, self._pickled, self._settings)] = Submission(
                None, worker, math.inf
            )

    def _broke(self, worker: Any) -> None:
        self._workers.remove(worker)
        worker.shutdown(kill_workers=True)  # With all their descendants.
        self._start()

    def _submit(self, worker: Any, again: bool, *arguments: Any) -> futures.Future[Any]:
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
            self._tasks[worker.submit(remote.receive, dict(self._copies))] = Submission(
                None, worker, math.inf
            )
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
