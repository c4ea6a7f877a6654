"""The argument `monitor`, read and tried before any work."""

from typing import Any

from jaxes.core.result import RESERVED_ENTRIES
from jaxes.numerics import backend
from jaxes.objectives.objective import Objective
from jaxes.objectives.tracing import trace
from jaxes.planning.requests import Request, SweepRequest
from jaxes.planning.task import Task, some_point
from jaxes.run.job import Job
from jaxes.run.monitors import CalledMonitor, CompiledMonitor, Monitor
from jaxes.support import checks


def _further_arguments(function: Any, data_set: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """It gets the data set and `args` only if it cannot do without them."""
    if isinstance(function, Objective):
        raise TypeError("monitor takes no key; give it fixed ones, so that all its values are comparable.")
    if not callable(function):
        raise TypeError(f"monitor must be a function of a point, not {function!r}.")
    for own, more in ((None, ()), (data_set, ()), (data_set, args)):
        if checks.takes(function, 1 + (own is not None) + len(more)):
            return own, more
    raise TypeError("monitor must take a point; or that and the data set or args, as the objective does.")


def read_monitor(request: Request, task: Task, job: Job, device: Any) -> Monitor:
    """With a `device`, the objective is compiled, and so is the monitor if it can be."""
    function, sweep = request.monitor, request if isinstance(request, SweepRequest) else None
    of_suite = bool(sweep and sweep.data and sweep.data.families)

    def numbers(x: Any, *rest: Any) -> dict[str, Any]:
        return checks.numbers_by_name("monitor", function(x, *rest), RESERVED_ENTRIES)

    with job.precision():
        given = (
            (None, ()) if of_suite else (sweep and sweep.data and sweep.data.shapes(), task.objective.args)
        )
        data_set, args = _further_arguments(function, *given)
        if device is not None:
            own = Objective(lambda *all_: (0.0, numbers(*all_)), args=args, has_aux=True, role="monitor")
            try:
                with backend.targeting(device):
                    traced = trace(own, task.layout, job.region.dtype, "write it with jax.numpy.", data_set)
                    return CompiledMonitor(job, traced.on(data_set), device)
            except TypeError:
                if sweep:
                    raise
    return CalledMonitor(job, lambda x: numbers(x, *args), some_point(task.region, task.x0))
