"""Points that the user has already evaluated."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.numerics.arrays import is_traced
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout
from jaxes.space.region import KnownPoints
from jaxes.support.values import as_number

# More than any model keeps, at the sizes at which one is of use.
MOST_POINTS = 2048


def require_known(*arguments: Any) -> None:
    if is_traced(jax.tree.leaves(arguments)):
        raise TypeError("warm_start cannot go with traced values; pass its best point as x0.")


def read_pair(warm_start: Any) -> tuple[list[Any], np.ndarray]:
    """The points, and their values in float64."""
    if not (isinstance(warm_start, tuple | list) and len(warm_start) == 2 and all(map(_is_list, warm_start))):
        raise TypeError(
            "warm_start must be a pair (points, values): a list of points like x0, and one of their values; "
            "or the trials of an earlier result."
        )
    require_known(warm_start[1])
    points, values = map(_items, warm_start)
    if len(points) != len(values):
        raise ValueError(f"warm_start has {len(points)} points and {len(values)} values; give one for each.")
    try:
        return points, np.array([as_number(value) for value in values], np.float64)
    except TypeError as error:
        raise TypeError(
            str(error).replace("objective must return", "each value of warm_start must be")
        ) from None


def _items(part: Any) -> list[Any]:
    if is_labelled(part) and part.ndim == 2:
        return [row.rename(None) for _, row in part.iterrows()]
    return list(np.asarray(part) if hasattr(part, "shape") else part)


def _is_list(part: Any) -> bool:
    return hasattr(part, "__len__") and not isinstance(part, str | Mapping) and getattr(part, "ndim", 1) > 0


def best_first(
    layout: Layout, points: list[Any], values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> KnownPoints | None:
    """Without the failed ones; None if that leaves nothing."""
    rows = []
    for number, point in enumerate(points):
        name = f"warm_start[0][{number}]"
        if layout.size > 1 and not layout.kinds and Layout.of(name, point).size != layout.size:
            raise ValueError(
                f"{name} is not a point of {layout.size} variables; give a list of points like x0."
            )
        rows.append(row := layout.flatten(name, point))
        outside = ~(np.isfinite(row) & (row >= lower) & (row <= upper))
        if outside.any():
            i = int(np.argmax(outside))
            raise ValueError(
                f"{name}{layout.label(i)} = {row[i]} is outside its bounds [{lower[i]}, {upper[i]}]; "
                "leave that point out, or widen lower and upper."
            )
    usable = np.flatnonzero(np.isfinite(values))
    order = usable[np.argsort(values[usable], kind="stable")][:MOST_POINTS]
    return KnownPoints(np.array(rows)[order], values[order]) if order.size else None


def scale(known: KnownPoints, usual: np.ndarray, most: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Each variable's first step size: how far the best tenth lie from the best point, if they vary."""
    if len(known.x) < 5:
        return usual
    leaders = known.x[1 : max(5, len(known.x) // 10)]
    spread = np.mean(np.abs(leaders - known.x[:1]), axis=0)
    # The last points of a converged run would leave no room to move.
    least = np.maximum(usual * 1e-3, np.abs(known.x[0]) * np.finfo(dtype).eps * 16)
    return np.where(spread > 0, np.minimum(np.maximum(spread, least), most), usual)
