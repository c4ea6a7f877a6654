"""The trade-offs that a run with several objectives has found."""

import dataclasses
from typing import Any

import numpy as np

from jaxes.core.tables import columns
from jaxes.support.trees import rows_of


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Front:
    """Up to 100 feasible points that were evaluated, of which none dominates another.

    They are in the order of the first objective, best first. A sweep has its axes before that of the points,
    and pads each front with NaN.
    """

    x: Any  # Structured like x0, with an axis of points.
    fun: np.ndarray  # A row of values for each.
    maximize: tuple[bool, ...]

    _past: Any  # The values at up to 16 earlier moments, padded; and
    _counts: Any  # the evaluations by each, or 0.
    _titles: list[str]  # Of the objectives.
    _names: list[str] | None = None  # Of the variables, where the points do not tell.
    _labels: Any = None  # Of a sweep's runs.

    def __repr__(self) -> str:
        sizes = np.isfinite(self.fun[..., 0]).sum(axis=-1)
        points = (
            f"{sizes}" if self.fun.ndim == 2 else f"{sizes.size:,} runs with up to {sizes.max(initial=0)}"
        )
        return f"Front({points} points, {self.fun.shape[-1]} objectives)"

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each point, and a column for each objective and variable."""
        return columns.as_dataframe(front_columns(self))


def front_columns(front: Front) -> dict[str, np.ndarray]:
    shape, live = front.fun.shape[:-1], np.isfinite(front.fun[..., 0]).ravel()
    table = {
        name: np.broadcast_to(np.expand_dims(own, -1), shape).ravel()
        for name, own in (front._labels or {}).items()
    }
    table |= {title: front.fun[..., place].ravel() for place, title in enumerate(front._titles)}
    table = columns.with_variables(table, columns.variable_columns(front.x, len(shape), front._names))
    return {name: own[live] for name, own in table.items()}


def titles_of(front: Front) -> list[str]:
    return front._titles


def past_of(front: Front) -> tuple[np.ndarray, np.ndarray]:
    return front._counts, front._past


def stored(front: Front) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in vars(front).items() if name != "_labels"}


def made(x: Any, fun: Any, maximize: Any, past: Any, counts: Any, titles: list[str], names: Any) -> Front:
    return Front(
        x=x, fun=fun, maximize=tuple(maximize), _past=past, _counts=counts, _titles=titles, _names=names
    )


def labelled(front: Front, labels: Any) -> Front:
    return dataclasses.replace(front, _labels=labels)


def of_runs(front: Front, index: Any) -> Front:
    """That of a single run has no padding."""
    fields = rows_of({name: getattr(front, name) for name in ("x", "fun", "_past", "_counts")}, index)
    if fields["fun"].ndim == 2:
        fields |= rows_of({name: fields[name] for name in ("x", "fun")}, np.isfinite(fields["fun"][:, 0]))
    return dataclasses.replace(front, **fields)
