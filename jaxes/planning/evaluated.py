"""The forms in which `warm_start` may come, as a list of points and their values."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.core import columns
from jaxes.core.result import MEASURED, OUTCOME
from jaxes.core.trials import FIELDS, Trials
from jaxes.objectives.objective import Objective, call_users
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout
from jaxes.space.warm_start import MOST_POINTS, read_pair
from jaxes.support.trees import rows_of

# The columns that jaxes's own tables have beside the variables.
OTHER_COLUMNS = (*FIELDS, *OUTCOME, *MEASURED, "strategy", "seed", "data")


def is_other_column(name: Any) -> bool:
    return name in OTHER_COLUMNS or str(name).startswith("aux.")


class FeasiblePoints(tuple[Any, Any]):
    """A pair (points, values) in which a point that is not feasible has no value."""


def read_warm_start(
    given: Any, x0: Any, maximize: bool, objective: Objective
) -> tuple[list[Any], np.ndarray]:
    """With constraints, the value of a point that is not feasible becomes NaN."""
    points, values, violations = _read(given, x0, maximize, objective.has_aux)
    if objective.constraints and not objective.vectorized:
        layout = Layout.of("x0", points[0] if x0 is None and points else x0) if points else None
        typed = [layout.as_given(layout.flatten("warm_start", point)) for point in points] if layout else []
        violations = [call_users(objective.constraints_at, np, x, None, ()).max(initial=0) for x in typed]
    elif violations is None and (objective.count or objective.constraints):
        raise ValueError(
            "warm_start does not say which of its points are feasible; pass the trials of a run with these "
            "constraints, or a table with a column 'violation'."
        )
    return points, values if violations is None else np.where(np.equal(violations, 0), values, np.nan)


def _best_rows(trials: Trials, maximize: bool) -> np.ndarray:
    """As many as a warm start keeps, in their own order."""
    usable = np.isfinite(trials.fun) & (trials.violation is None or trials.violation == 0)
    fitness = np.where(usable, -trials.fun if maximize else trials.fun, np.inf)
    return np.sort(np.argsort(fitness, kind="stable")[:MOST_POINTS])


def best_aux(given: Any, values: np.ndarray, maximize: bool) -> Any:
    """That of the point that a run starts with as its answer, if known. `values` are those that were read."""
    if not isinstance(given, Trials) or not np.isfinite(values).any():
        return None
    best = np.argmin(np.where(np.isfinite(values), -values if maximize else values, np.inf))
    return rows_of(given.aux, _best_rows(given, maximize)[best])


def _read(given: Any, x0: Any, maximize: bool, has_aux: bool) -> tuple[list[Any], np.ndarray, Any]:
    if isinstance(given, FeasiblePoints):
        return *read_pair(given), np.zeros(len(given[1]))
    if isinstance(given, Trials):
        rows = _best_rows(given, maximize)
        violations = None if given.violation is None else given.violation[rows]
        return [rows_of(given.x, row) for row in rows], given.fun[rows], violations
    if is_labelled(given) and given.ndim == 2:
        return *_from_table(given, x0, has_aux), given[
            "violation"
        ].to_numpy() if "violation" in given else None
    if isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], Mapping):
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(given[0])}
        if lengths == {np.shape(given[1])} != {()}:
            given = [rows_of(given[0], row) for row in range(len(given[1]))], given[1]
    return *read_pair(given), None


def _from_table(table: Any, x0: Any, has_aux: bool) -> tuple[list[Any], np.ndarray]:
    """With the columns that `to_dataframe` gives."""
    if "fun" not in table:
        raise ValueError(
            "warm_start is a table without a column 'fun'; name the values so, or pass (points, values)."
        )
    if x0 is None:
        names = [str(name) for name in table if not is_other_column(name) and (name != "aux" or not has_aux)]
        bare = names == [f"x.{place}" for place in range(len(names))]
        x0 = np.zeros(len(names)) if bare else dict.fromkeys(names, 0.0)
    layout = Layout.of("x0", x0)
    options = layout.options()
    flat = np.empty((len(table), layout.size))
    for place, name in enumerate(layout.names()):
        heading = f"x.{name}" if f"x.{name}" in table else columns.heading(name, FIELDS)
        if heading not in table:
            raise ValueError(f"warm_start has no column {heading!r}; it needs one for each variable of x0.")
        flat[:, place] = (
            table[heading]
            if place not in options
            else [options[place].index(heading, item) for item in table[heading]]
        )
    return read_pair((list(map(layout.as_given, flat)), table["fun"]))
