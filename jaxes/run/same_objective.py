"""Whether a checkpoint's run had this compiled objective."""

import functools
import hashlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes.numerics import backend
from jaxes.numerics.traces.signatures import Signature
from jaxes.objectives.tracing import Traced
from jaxes.programs.compiling import Program
from jaxes.run.job import Job
from jaxes.run.summary import RunSummary
from jaxes.support import checks

_PART = "objective"
_log = logging.getLogger("jaxes")


def another_objective(path: Any, sign: str) -> ValueError:
    return ValueError(
        f"{path} belongs to another objective, or other constraints: {sign}; change it back, or name another "
        "checkpoint."
    )


@functools.cache
def _versions() -> str:
    """With others, the same function may be traced differently."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"{jax.__version__} {hashlib.sha256(b''.join(map(Path.read_bytes, files))).hexdigest()[:16]}"


def _require_same_value(path: Any, job: Job, objective: Traced, summary: RunSummary) -> None:
    answer, eps = summary.answer, np.finfo(job.sign.dtype).eps
    now = Program(Traced.outcome_at, objective.function).jitted()(objective, answer.x)
    before, value = float(job.sign * answer.best), float(now.value)
    # Near an optimum a value may be all rounding, of terms as large as the run's first values.
    values = np.abs(summary.history.values[:, 0])
    if not abs(value - before) <= eps**0.5 * abs(before) + 1e3 * eps * values[np.isfinite(values)].max():
        raise another_objective(path, f"at its best point the value was {before:.8g}, and is now {value:.8g}")
    if now.constraints is not None and not (worst := float(now.constraints.max())) <= eps**0.5:
        raise another_objective(path, f"its best point was feasible, and now misses by {worst:.8g}")


def _can_tell(job: Job, objective: Traced, summary: RunSummary) -> bool:
    """Whether its answer has a value that this objective gave, and would give again."""
    answer, known = summary.answer, job.region.known
    given = known is not None and np.array_equal(answer.x, known.x[0])
    return (
        bool(np.isfinite(answer.best))
        and isinstance(answer.error, tuple)
        and not (objective.takes_key or given)
    )


def require_same_trace(
    checkpoint: Any,
    job: Job,
    objective: Traced,
    stored_runs: Callable[[], Iterator[tuple[Traced, RunSummary]]],
) -> None:
    """Where the traces cannot tell, a best point is evaluated again. It writes nothing."""
    now, stored = objective.signature(job.layout.size, job.region.dtype), checkpoint.read(_PART)
    versions = f"{_versions()} {backend.target()}"
    if stored is not None:
        before = Signature(*stored["signature"])
        if before[:2] == now[:2] and not now.calls_host:
            return
        if stored["versions"] == versions and not before.is_near(now):
            sign = "with other numbers" if before.steps == now.steps else "something else"
            raise another_objective(checkpoint.path, f"it now computes {sign}")
    runs = list(stored_runs())
    telling = next((run for run in runs if _can_tell(job, *run)), None)
    if telling is not None:
        if now.calls_host:
            _log.warning(
                "One point of %s is evaluated again, to see that the objective is the same.", checkpoint.path
            )
        _require_same_value(checkpoint.path, job, *telling)
    elif any(summary.nfev for _, summary in runs):
        doubt = f"jaxes cannot tell whether {checkpoint.path} had this objective, and takes it to be so."
        (_log.warning if stored is None or before[:2] == now[:2] else checks.warn)(doubt)
    checkpoint.write_once_accepted(
        {_PART: {"signature": tuple(now), "versions": versions}} if stored is None else {}
    )
