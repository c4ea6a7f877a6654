"""The forms in which `warm_start` may come: a pair, trials or a table. Each is read as flat rows."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.answers.front import Front
from jaxes.core.tables import columns, headings
from jaxes.core.trials import Trials
from jaxes.objectives.objective import Objective
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout
from jaxes.space.variables import Options
from jaxes.space.warm_start import flat_rows, read_pair
from jaxes.support import checks
from jaxes.support.trees import rows_of

# Such a trial has no value that the objective stands by.
UNFINISHED = ("error", "timeout", "abandoned")


class GivenPoints(NamedTuple):
    """A warm start from one of jaxes's own readers."""

    points: Any
    values: np.ndarray
    violations: np.ndarray | None = None


class Form(NamedTuple):
    like: Any  # A point with the structure of all; None if there are none.
    rows: Callable[[Layout], np.ndarray]
    values: np.ndarray
    name: Callable[[int], str]  # Of a row, for messages.
    violations: Any = None
    finished: Any = True


def read_form(given: Any, x0: Any, objective: Objective) -> Form:
    """With several objectives, its values have a column for each."""
    count, several = objective.objectives, None
    if isinstance(given, Front):
        if given.fun.ndim > 2:
            raise ValueError("warm_start has the fronts of many runs; pass that of one, as runs[0].front.")
        own = np.zeros(len(given.fun))
        given = Trials(
            x=given.x, fun=given.fun, status=np.full(len(own), "ok"), error=own, duration=own, violation=own
        )
    if count > 1 and is_labelled(given) and given.ndim == 2:
        titles = headings.objective_titles("warm_start", [str(title) for title in given.columns], count)
        given = given.dropna(how="all")
        several = np.column_stack([_as_numbers(given[title]) for title in titles])
        given = given.drop(columns=titles[1:]).rename(columns={titles[0]: "fun"})
    elif count > 1 and isinstance(given, tuple | list) and len(given) > 1:
        several = np.reshape(
            np.asarray(given[1], float), (len(given[1]), -1) if len(given[1]) else (0, count)
        )
        given = (
            given._replace(values=several[:, 0])
            if isinstance(given, GivenPoints)
            else (given[0], several[:, 0], *given[2:])
        )
    form = _read_form(given, x0, objective)
    form = form if several is None else form._replace(values=several)
    if (found := math.prod(form.values.shape[1:])) != count:
        raise ValueError(f"warm_start has {found} values for each point, but objectives={count}.")
    return form


def _read_form(given: Any, x0: Any, objective: Objective) -> Form:
    if isinstance(given, Trials):
        return Form(
            rows_of(given.x, 0) if len(given) else None,
            lambda layout: _of_trials(given, layout),
            np.asarray(given.fun, float),
            "warm_start.x[{}]".format,
            given.violation,
            ~np.isin(given.status, UNFINISHED),
        )
    if is_labelled(given) and given.ndim == 2:
        return _of_table(given, x0, objective)
    given, violations = (given[:2], given.violations) if isinstance(given, GivenPoints) else (given, None)
    if isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], Mapping):
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(given[0])}
        if lengths == {np.shape(given[1])} != {()}:
            given = [rows_of(given[0], row) for row in range(len(given[1]))], given[1]
    points, values = read_pair(given)
    like = points[0] if points else None
    return Form(
        like, lambda layout: flat_rows(layout, points), values, "warm_start[0][{}]".format, violations
    )


def _numbers_of(options: Options, items: Any) -> np.ndarray:
    """NaN for what is no option. A file has an option as text, or as the number that its text reads as."""
    texts = [str(option) for option in options.values]

    def number(item: Any) -> float:
        try:
            return float(options.index("", item))
        except ValueError:
            found = headings.matching_options(texts, item)
            return found[0] if len(found) == 1 else np.nan

    return np.array([number(item) for item in items], float)


def _of_trials(trials: Trials, layout: Layout) -> np.ndarray:
    kinds = layout.kinds or (None,) * len(layout.shapes)
    try:
        leaves = zip(layout.leaves_of(trials.x), layout.shapes, kinds, strict=True)
        parts = [
            _numbers_of(kind, leaf) if isinstance(kind, Options) else np.reshape(leaf, (len(trials), *shape))
            for leaf, shape, kind in leaves
        ]
        flat = np.column_stack([np.reshape(part, (len(trials), -1)).astype(float) for part in parts])
    except (TypeError, ValueError):
        flat = flat_rows(layout, [rows_of(trials.x, row) for row in range(len(trials))])
    theirs, ours = columns.variable_names(trials), columns.labelled_names(layout)
    if theirs is None or ours is None or theirs == ours:
        return flat
    if sorted(theirs) != sorted(ours):
        raise ValueError(f"warm_start has the variables {theirs}, but x0 has {ours}; use the same labels.")
    return flat[:, [theirs.index(name) for name in ours]]


def _as_numbers(column: Any) -> np.ndarray:
    for label, cell in column.items() if column.dtype.kind not in "iuf" else ():
        try:
            float(cell if cell is not None and type(cell).__name__ != "NAType" else 0)
        except (TypeError, ValueError):
            raise ValueError(
                f"warm_start has {cell!r} in row {label!r} of its column {column.name!r}, which is no "
                "number; mend it, or give pandas.read_csv the file's decimal mark, as in decimal=','."
            ) from None
    return np.asarray(column.to_numpy(dtype=object, na_value=np.nan), float)


def _of_table(table: Any, x0: Any, objective: Objective) -> Form:
    """With the columns that `to_dataframe` gives."""
    table, titles = table.dropna(how="all"), [str(title) for title in table.columns]
    layout = None if x0 is None else Layout.of("x0", x0)
    found = headings.find(
        "warm_start",
        titles,
        None if layout is None else layout.names(),
        lambda place: table.iloc[:, place].dtype.kind in "iuf" and table.iloc[:, place].notna().any(),
        constrained=bool(objective.count or objective.constraints),
        has_aux=objective.has_aux,
        guess_values=False,
    )
    if layout is None:
        names = [titles[place].strip().removeprefix("x.") for place in found.variables]
        x0 = np.zeros(len(names)) if found.numbered else dict.fromkeys(names, 0.0)
        order = Layout.of("warm_start", x0).names()
        places = found.variables if found.numbered else [found.variables[names.index(name)] for name in order]
        found = found._replace(variables=places)

    def rows(layout: Layout) -> np.ndarray:
        options, own = layout.options(), (table.iloc[:, place] for place in found.variables)
        return np.column_stack(
            [
                _numbers_of(options[place], column) if place in options else _as_numbers(column)
                for place, column in enumerate(own)
            ]
        )

    values = _as_numbers(table.iloc[:, found.value])
    if len(values) and np.isnan(values).all() and found.status is None:
        checks.warn(f"warm_start is of no use, since its column {titles[found.value]!r} is empty.")
        return Form(x0, rows, values, str, finished=False)
    return Form(
        x0,
        rows,
        values,
        lambda row: f"in row {table.index[row]} of warm_start, x",
        None if found.violation is None else _as_numbers(table.iloc[:, found.violation]),
        found.status is None or ~table.iloc[:, found.status].isin(UNFINISHED).to_numpy(),
    )
