"""Every evaluation of a run."""

import dataclasses
from typing import Any

import numpy as np

from jaxes.core import auxiliary
from jaxes.core.tables import columns

STATUSES = ("ok", "failed", "error", "timeout", "abandoned")  # Checkpoints hold their numbers.
FIELDS = ("fun", "status", "error", "duration")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trials:
    """The evaluations of a run with `record=True`, in the order in which they ended."""

    x: Any  # Structured like x0, with a leading axis of trials.
    fun: np.ndarray  # As returned; NaN if there was no value. Several objectives make a row.
    status: np.ndarray  # "ok", "failed" (NaN or infinite), "error", "timeout" or "abandoned".
    error: np.ndarray  # The text of an error or time-out; else "".
    duration: np.ndarray  # In seconds; NaN if unknown.

    violation: Any = None  # With constraints: the largest of each point; 0 if it is feasible.
    aux: Any = None  # With `has_aux=True`: its leaves have a leading axis of trials.

    _names: list[str] | None = None

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        return f"Trials({', '.join(f'{count:,} {name}' for name, count in zip(names, counts, strict=True))})"

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each trial, and a column for each variable."""
        return columns.as_dataframe(trial_columns(self))


def trial_columns(trials: Trials) -> dict[str, Any]:
    fields = {name: getattr(trials, name) for name in FIELDS}
    if trials.fun.ndim > 1:
        fields = {f"fun.{place}": own for place, own in enumerate(fields.pop("fun").T)} | fields
    fields |= {} if trials.violation is None else {"violation": trials.violation}
    fields |= auxiliary.as_columns(trials.aux, 1)
    return columns.with_variables(fields, columns.variable_columns(trials.x, 1, trials._names))


def encoded(trials: Trials) -> dict[str, Any]:
    texts = {int(row): trials.error[row] for row in np.flatnonzero(trials.error)}
    return {
        "x": trials.x,
        "fun": trials.fun,
        "status": trials.status.astype(str),
        "errors": texts,
        "duration": trials.duration,
        "names": trials._names,
        "violation": trials.violation,
        "aux": auxiliary.storable(trials.aux),
    }


def decoded(stored: dict[str, Any]) -> Trials:
    error = np.full(len(stored["fun"]), "", object)
    error[list(stored["errors"])] = list(stored["errors"].values())
    fields = {name: stored[name] for name in ("x", "fun", "status", "duration", "violation")}
    return Trials(**fields, error=error, aux=stored.get("aux"), _names=stored["names"])
