"""Reading the arguments `workers`, `executor` and `timeout`."""

from typing import Any

from jaxes.objectives.objective import Objective
from jaxes.support import checks, resources
from jaxes.workers.executors import ExecutorPool, capacity
from jaxes.workers.pool import Pool
from jaxes.workers.processes import ProcessPool


def _as_executor(executor: Any) -> Any:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # A Dask client.
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    return executor


def size_of(workers: Any, executor: Any, timeout: Any) -> int | None:
    """How many evaluations run at once; None if they run in turn, in this process."""
    size = None if workers is None else checks.whole("workers", workers)
    if executor is None:
        return size or (None if timeout is None else 1)
    executor = _as_executor(executor)
    if size is None or timeout is not None:  # What waits behind a slow evaluation would time out with it.
        size = min(filter(None, (size, capacity(executor))), default=None)
    if size is None:
        raise ValueError("the size of executor is unknown; give workers, the evaluations to run at once.")
    return size


def choose(objective: Objective, workers: Any, executor: Any, timeout: Any) -> Pool | None:
    """The pool that the arguments of `minimize` ask for, not yet open; None to evaluate in turn."""
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    if (size := size_of(workers, executor, timeout)) is None:
        return None
    if objective.vectorized:
        raise ValueError(
            "vectorized=True makes one call per generation, so workers, executor and timeout cannot apply."
        )
    if executor is None:
        return ProcessPool(objective, size, timeout)
    resources.require_memory(size * 1000, f"{size:,} evaluations at once", "lower workers")
    return ExecutorPool(objective, _as_executor(executor), size, timeout)
