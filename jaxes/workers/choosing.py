"""Reading the arguments `workers`, `executor` and `timeout`."""

from typing import Any

from jaxes.objectives.objective import Objective
from jaxes.support import checks, resources
from jaxes.workers.executors import ExecutorPool, capacity
from jaxes.workers.pool import Pool
from jaxes.workers.processes import ProcessPool


def choose(objective: Objective, workers: Any, executor: Any, timeout: Any) -> Pool | None:
    """The pool that the arguments of `minimize` ask for, not yet open; None to evaluate in turn."""
    size = None if workers is None else checks.whole("workers", workers)
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    if objective.vectorized and not (size is None and timeout is None and executor is None):
        raise ValueError(
            "vectorized=True makes one call per generation, so workers, executor and timeout cannot apply."
        )
    if executor is None:
        return None if size is None and timeout is None else ProcessPool(objective, size or 1, timeout)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # A Dask client.
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if size is None or timeout is not None:  # What waits behind a slow evaluation would time out with it.
        size = min(filter(None, (size, capacity(executor))), default=None)
    if size is None:
        raise ValueError("the size of executor is unknown; give workers, the evaluations to run at once.")
    resources.require_memory(size * 1000, f"{size:,} evaluations at once", "lower workers")
    return ExecutorPool(objective, executor, size, timeout)
