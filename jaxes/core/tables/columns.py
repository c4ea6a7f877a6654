"""Points as the columns of a table."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from jaxes.space.constants import are_constant
from jaxes.space.labels import Labels
from jaxes.space.layout import Layout, column_name


def is_option(node: Any) -> bool:
    """Whether a part of a single point is a `Choice`'s option, and so no container of variables."""
    if node is None or type(node) in (list, tuple):
        return not any(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(node))
    return False


def _flat_columns(x: Any, leading: int) -> dict[str, np.ndarray]:
    columns = {}
    pairs, constant = jax.tree.leaves_with_path(x, is_leaf=is_option), are_constant(x, is_option)
    for (path, leaf), fixed in zip(pairs, constant, strict=True):
        if fixed or (leaf is None and leading):
            continue
        labels, values = Labels.of(leaf), np.empty((), object)
        if labels or isinstance(leaf, np.ndarray | np.generic | int | float):
            values = np.asarray(leaf)
        else:
            values[()] = leaf
        for index in np.ndindex(values.shape[leading:]):
            columns[column_name(path, index, labels)] = values[..., *index].ravel()
    return columns


def flat_names(x: Any, leading: int) -> list[str]:
    """In the order of the flat variables."""
    return list(_flat_columns(x, leading))


def variable_columns(x: Any, leading: int, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """A flat column for each variable of points that have `leading` axes, by names such as "weights.0".

    A bare array's are "0", "1" and so on. `names` replaces them all.
    """
    columns = _flat_columns(x, leading)
    if names is not None and len(names) == len(columns):
        return dict(zip(names, columns.values(), strict=True))
    written = list(x) if type(x) is dict else []  # JAX has sorted its keys.
    order = {str(key): place for place, key in enumerate(written)}
    return dict(
        sorted(columns.items(), key=lambda item: order.get(item[0], order.get(item[0].split(".")[0], 0)))
    )


def labelled_names(layout: Layout) -> list[str] | None:
    """Those of variables that have pandas labels, which an array of several points does not keep."""
    return layout.names() if any(layout.labels) else None


def variable_names(trials: Any) -> list[str] | None:
    """The same, of the variables of trials."""
    return trials._names  # type: ignore[no-any-return]


def heading(name: str, taken: Collection[str]) -> str:
    """A variable's name, with "x." in front if it is only a number or if another column has it."""
    return f"x.{name}".rstrip(".") if not name or name[0].isdigit() or name in taken else name


def with_variables(fields: dict[str, Any], variables: dict[str, np.ndarray]) -> dict[str, Any]:
    return fields | {heading(name, fields): values for name, values in variables.items()}


def as_dataframe(columns: dict[str, Any]) -> Any:
    try:
        import pandas
    except ModuleNotFoundError as error:
        raise ImportError("to_dataframe needs pandas; run: pip install pandas") from error
    return pandas.DataFrame(columns)
