"""What a stored run needs before it goes on: the same objective, and a history for its new budget."""

from typing import Any

import numpy as np

from jaxes.objectives.tracing import Traced
from jaxes.programs.compiling import Program
from jaxes.run.job import Job
from jaxes.run.summary import RunSummary


def require_same_objective(path: Any, job: Job, objective: Traced, summary: RunSummary) -> None:
    """Code cannot be compared, so the objective is evaluated once, at a stored run's best point."""
    if (
        objective.takes_key
        or not isinstance(summary.answer.error, tuple)
        or not np.isfinite(summary.answer.best)
    ):
        return
    now = float(Program(Traced.value_at, objective.function).jitted()(objective, summary.answer.x))
    before = float(job.sign * summary.answer.best)
    # Near an optimum a value may be all rounding, so the run's first values set the scale.
    values = np.abs(summary.history.values[:, 0])
    if not abs(now - before) <= np.finfo(job.sign.dtype).eps ** 0.5 * values[np.isfinite(values)].max():
        raise ValueError(
            f"{path} belongs to another objective: at its best point the value was {before:.8g}, and is now "
            f"{now:.8g}; change it back, or name another checkpoint."
        )
