"""The forms in which `warm_start` may come, as a list of points and their values."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.core import columns
from jaxes.core.result import OUTCOME
from jaxes.core.trials import FIELDS, Trials
from jaxes.space.constants import is_key
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout, dict_orders, in_order
from jaxes.space.warm_start import MOST_POINTS, read_pair

# The columns that jaxes's own tables have beside the variables.
OTHER_COLUMNS = (*FIELDS, *OUTCOME, "strategy", "seed", "data")


def read_warm_start(given: Any, x0: Any, maximize: bool) -> tuple[list[Any], np.ndarray]:
    if isinstance(given, Trials):
        best = np.argsort(
            np.where(np.isfinite(given.fun), -given.fun if maximize else given.fun, np.inf), kind="stable"
        )
        rows = np.sort(best[:MOST_POINTS])
        return _points(given.x, rows), given.fun[rows]
    if is_labelled(given) and given.ndim == 2:
        return _from_table(given, x0)
    if isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], Mapping):
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(given[0])}
        if lengths == {np.shape(given[1])} != {()}:
            given = _points(given[0], range(len(given[1]))), given[1]
    return read_pair(given)


def _points(stacked: Any, rows: Any) -> list[Any]:
    def point(row: int) -> Any:
        return jax.tree.map(
            lambda leaf: leaf[row] if isinstance(leaf, np.ndarray | jax.Array) or is_key(leaf) else leaf,
            stacked,
        )

    orders = dict_orders(stacked)
    return [in_order(point(row), orders) for row in rows]


def _from_table(table: Any, x0: Any) -> tuple[list[Any], np.ndarray]:
    """With the columns that `to_dataframe` gives."""
    if "fun" not in table:
        raise ValueError(
            "warm_start is a table without a column 'fun'; name the values so, or pass (points, values)."
        )
    if x0 is None:
        names = [str(name) for name in table if name not in OTHER_COLUMNS]
        bare = names == [f"x.{place}" for place in range(len(names))]
        x0 = np.zeros(len(names)) if bare else dict.fromkeys(names, 0.0)
    layout = Layout.of("x0", x0)
    flat = np.empty((len(table), layout.size))
    for place, name in enumerate(layout.names()):
        heading = f"x.{name}" if f"x.{name}" in table else columns.heading(name, FIELDS)
        if heading not in table:
            raise ValueError(f"warm_start has no column {heading!r}; it needs one for each variable of x0.")
        flat[:, place] = table[heading]
    return read_pair((list(map(layout.as_given, flat)), table["fun"]))
