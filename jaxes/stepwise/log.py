"""The record of every evaluation, as it grows."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxes.core import auxiliary
from jaxes.core.outcome import Outcome
from jaxes.core.tables import columns
from jaxes.core.trials import FIELDS, STATUSES, Trials
from jaxes.objectives.constraints import violation_of
from jaxes.run.job import Job
from jaxes.storage.checkpoint import Checkpoint
from jaxes.support.trees import rows_of

# A checkpoint holds the record in parts of this many rows, and rewrites only the last.
_ROWS_PER_PART = 64
_PREFIX = "trials/"
_NUMBERS = ("fun", "violation", "duration")


class Evaluation(NamedTuple):
    trial: int
    outcome: Outcome | None  # None if it was abandoned.
    duration: float = math.nan
    error: str = ""
    timed_out: bool = False

    @property
    def fun(self) -> float:
        return math.nan if self.outcome is None else float(self.outcome.value)

    @property
    def status(self) -> str:
        if self.outcome is None:
            return "abandoned"
        if self.error:
            return "timeout" if self.timed_out else "error"
        return "ok" if math.isfinite(self.fun) else "failed"


class TrialLog:
    def __init__(self, job: Job) -> None:
        self._layout, self._count, self._saved = job.layout, 0, 0
        self._constrained = job.blank.constraints is not None
        self._aux: list[Any] | None = None if job.blank.aux is None else []  # None for a trial without.
        self._columns: dict[str, np.ndarray] = {}  # Of the first rows of that, by leaf.
        self._names = columns.labelled_names(job.layout)
        fields: Any = [("x", job.region.dtype, (job.layout.size,)), *((name, float) for name in _NUMBERS)]
        fields[1] = "fun", float, np.shape(job.signs)
        self._rows = np.zeros(16, [*fields, ("status", f"U{max(map(len, STATUSES))}"), ("error", object)])

    def add(self, x: np.ndarray, evaluation: Evaluation, aux: Any) -> None:
        if self._aux is not None:
            self._aux.append(aux)
        constraints, violation = evaluation.outcome and evaluation.outcome.constraints, math.nan
        if constraints is not None:
            violation = float(violation_of(constraints))
        several = evaluation.outcome and evaluation.outcome.objectives
        fun = evaluation.fun if several is None else several
        self._append((x, fun, violation, evaluation.duration, evaluation.status, evaluation.error))

    def _append(self, row: tuple[Any, ...]) -> None:
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)])
        self._rows[self._count], self._count = row, self._count + 1

    def _all_aux(self) -> Any:
        like = next((aux for aux in reversed(self._aux or ()) if aux is not None), None)
        if self._aux is None or like is None:
            return None
        done = len(next(iter(self._columns.values()), ()))
        for name, rows in auxiliary.by_name(auxiliary.stacked(self._aux[done:], like)).items():
            self._columns[name] = np.concatenate([self._columns.get(name, rows[:0]), rows])
        return auxiliary.dressed(like, self._columns)

    def trials(self) -> Trials:
        """Views that cannot be written, so that a callback gets them at no cost."""
        rows = self._rows[: self._count]
        rows.flags.writeable = False
        violation = rows["violation"] if self._constrained else None
        fields = {name: rows[name] for name in FIELDS}
        x = self._layout.as_given(rows["x"])
        return Trials(x=x, **fields, violation=violation, aux=self._all_aux(), _names=self._names)

    def stored(self, first: int = 0, last: int | None = None) -> dict[str, Any]:
        rows = self._rows[: self._count][first:last]
        status = np.array([STATUSES.index(name) for name in rows["status"]], np.int8)
        arrays: dict[str, Any] = {name: np.array(rows[name]) for name in ("x", *_NUMBERS)}
        if self._aux is not None:
            present = {row: aux for row, aux in enumerate(self._aux[first:last]) if aux is not None}
            own = [*present.values()]
            arrays["aux"] = list(present), auxiliary.storable(auxiliary.stacked(own, own[0])) if own else None
        return arrays | {
            "status": status,
            "errors": {int(i): rows["error"][i] for i in np.flatnonzero(rows["error"])},
        }

    def restore(self, stored: dict[str, Any]) -> None:
        for row, numbers in enumerate(zip(*(stored[name] for name in ("x", *_NUMBERS)), strict=True)):
            self._append((*numbers, STATUSES[stored["status"][row]], stored["errors"].get(row, "")))
        if self._aux is not None:
            rows, aux = stored["aux"]
            present = {row: rows_of(aux, place) for place, row in enumerate(rows)}
            self._aux += map(present.get, range(len(stored["fun"])))
        self._saved = self._count

    def unsaved_parts(self) -> dict[str, dict[str, Any]]:
        starts = range(self._saved // _ROWS_PER_PART * _ROWS_PER_PART, self._count, _ROWS_PER_PART)
        self._saved = self._count
        return {f"{_PREFIX}{first:012}": self.stored(first, first + _ROWS_PER_PART) for first in starts}

    def restore_parts(self, checkpoint: Checkpoint) -> None:
        for name in checkpoint.names(_PREFIX):
            self.restore(checkpoint.read(name) or {})
