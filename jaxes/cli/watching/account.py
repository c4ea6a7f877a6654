"""What is shown of a run, whichever kind of file it was read from."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxes.cli.limits import Limits


class TrialTable(NamedTuple):
    fun: np.ndarray
    status: np.ndarray
    error: np.ndarray
    violation: np.ndarray | None
    variables: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    labels: np.ndarray | None = None  # By default, they count from 1.
    several: np.ndarray | None = None  # With several objectives, a row of them. `fun` is the first.


class Curves(NamedTuple):
    label: str
    nfev: np.ndarray
    values: np.ndarray  # A row for each run.


class Fronts(NamedTuple):
    titles: list[str]
    signs: np.ndarray
    values: np.ndarray  # The axes are (run, point, objective), padded with NaN.
    variables: dict[str, np.ndarray]  # Of a lone run's points.


class BestPoint(NamedTuple):
    fun: float
    violation: float
    x: dict[str, Any]
    outputs: dict[str, float]
    error: float = math.nan


@dataclasses.dataclass(kw_only=True)
class Account:
    kind: str  # Of file.
    strategy: str
    maximize: bool
    target: float | None
    limits: Limits
    constrained: bool
    noise: bool
    # These have an entry for each run that has begun.
    nfev: np.ndarray
    failures: np.ndarray
    fun: np.ndarray
    violation: np.ndarray
    stop: np.ndarray
    runs: int
    best: BestPoint | None
    curves: Callable[[], list[Curves]]
    trials: Callable[[], TrialTable | None] = lambda: None
    fronts: Fronts | None = None
    max_evals: int | None = None
    pending: int = 0
    running: bool = False
    seconds_left: float = math.nan
    idle: float = math.nan  # Seconds since the file was written.


def best_of(fun: np.ndarray, violation: np.ndarray, maximize: bool) -> np.ndarray:
    """The places of those that have a value, by violation and then by that."""
    order = np.lexsort((-fun if maximize else fun, np.nan_to_num(violation, nan=np.inf)))
    return order[np.isfinite(fun[order])]


def first_objective(values: np.ndarray) -> dict[str, Any]:
    """The fields of a `TrialTable` for these values."""
    if values.ndim == 1:
        return {"fun": values}
    return {"fun": np.where(np.isfinite(values).all(axis=1), values[:, 0], np.nan), "several": values}


def numbers_in(aux: Any, prefix: str = "") -> dict[str, Any]:
    """The leaves of dicts that are numbers, or columns of them."""
    if isinstance(aux, dict):
        return {
            name: leaf
            for key, own in aux.items()
            for name, leaf in numbers_in(own, f"{prefix}{key}.").items()
        }
    numeric = isinstance(aux, int | float | np.number | np.ndarray) and np.asarray(aux).dtype.kind in "iuf"
    return {prefix.removesuffix(".") or "aux": aux} if numeric else {}


def scalars_in(aux: Any) -> dict[str, float]:
    return {name: float(leaf) for name, leaf in numbers_in(aux).items() if not np.ndim(leaf)}
