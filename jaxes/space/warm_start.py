"""Points that the user has already evaluated."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxes.numerics.arrays import is_traced
from jaxes.space.kinds import Declared
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout
from jaxes.space.region import KnownPoints, Region
from jaxes.support import checks, resources
from jaxes.support.trees import is_scalar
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
    count = max(map(len, warm_start))
    resources.require_memory(500 * count, f"a warm_start of {count:,} points", "pass only the best of them")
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


def flat_rows(layout: Layout, points: list[Any]) -> np.ndarray:
    rows = np.empty((len(points), layout.size))
    plain = layout.tree.num_nodes == 1 and not (layout.kinds or any(layout.labels))
    for number, point in enumerate(points):
        name = f"warm_start[0][{number}]"
        if plain and type(point) is np.ndarray and (point.shape, point.dtype.kind) == (layout.shapes[0], "f"):
            rows[number] = point.ravel()
        elif layout.size > 1 and (
            is_scalar(point) or (not layout.kinds and Layout.of(name, point).size != layout.size)
        ):
            raise ValueError(
                f"{name} is not a point of {layout.size} variables; give a list of points like x0."
            )
        else:
            rows[number] = layout.flatten(name, point)
    return rows


def admissible(
    layout: Layout,
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    declared: Declared | None,
    name: Callable[[int], str],
    among: np.ndarray,
) -> np.ndarray:
    """Those `among` the rows of x that are points of the space. It warns of others, and needs one."""
    outside = ~(np.isfinite(x) & (x >= lower[None]) & (x <= upper[None]))
    wrong = outside if declared is None else outside | declared.between_values(x)
    if (faulty := among[wrong[among].any(axis=1)]).size:
        row, i = faulty[0], int(np.argmax(wrong[faulty[0]]))
        fault = f"is outside its bounds [{lower[i]}, {upper[i]}]" if outside[row, i] else "is no whole number"
        if declared and declared.ticks and not outside[row, i]:
            fault = f"lies between two steps of {declared.ticks.step[i]:g}"
        fault = "is none of its options" if i in layout.options() else f"= {x[row, i]} {fault}"
        cause = f"{name(row)}{layout.label(i)} {fault}"
        if len(faulty) == len(among):
            raise ValueError(f"no point of warm_start can be used: {cause}; mend them, or widen the bounds.")
        checks.warn(f"warm_start is used without {len(faulty):,} of its {len(among):,} points: {cause}.")
    return np.setdiff1d(among, faulty)


def best_first(
    layout: Layout, points: list[Any], values: np.ndarray, lower: Any, upper: Any, declared: Declared | None
) -> KnownPoints | None:
    """Without the failed ones; None if that leaves nothing."""
    if not points:
        return None
    x = flat_rows(layout, points)
    rows = admissible(layout, x, lower, upper, declared, "warm_start[0][{}]".format, np.arange(len(x)))
    usable = rows[np.isfinite(values[rows])]
    order = usable[np.argsort(values[usable], kind="stable")][:MOST_POINTS]
    return KnownPoints(x[order], values[order]) if order.size else None


def scale(known: KnownPoints, usual: np.ndarray, most: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Each variable's first step size: how far the best tenth lie from the best point, if they vary."""
    if len(known.x) < 5:
        return usual
    leaders = known.x[1 : max(5, len(known.x) // 10)]
    spread = np.mean(np.abs(leaders - known.x[:1]), axis=0)
    # The last points of a converged run would leave no room to move.
    least = np.maximum(usual * 1e-3, np.abs(known.x[0]) * np.finfo(dtype).eps * 16)
    return np.where(spread > 0, np.minimum(np.maximum(spread, least), most), usual)


def read_point(x: Any, layout: Layout, region: Region) -> np.ndarray:
    """One that was evaluated by hand, as a row. It may lie between the steps of a variable."""
    if layout.size > 1 and is_scalar(x):
        raise ValueError(f"x is not a point of {layout.size} variables; give one like x0.")
    kinds = layout.kinds or (None,) * len(layout.shapes)
    whole = np.repeat([kind == "integer" for kind in kinds], list(map(math.prod, layout.shapes)))
    row, (lower, upper) = layout.flatten("x", x), region.limits
    slack = np.finfo(region.dtype).eps * np.abs(row)  # The bounds have been rounded inwards.
    for i in np.flatnonzero(~(np.isfinite(row) & (row >= lower - slack) & (row <= upper + slack))).tolist():
        raise ValueError(f"x{layout.label(i)} = {row[i]} is outside its bounds [{lower[i]}, {upper[i]}].")
    for i in np.flatnonzero(whole & (row != np.round(row))).tolist():
        raise ValueError(f"x{layout.label(i)} = {row[i]} is no whole number.")
    return np.clip(row.astype(region.dtype), lower, upper)  # type: ignore[no-any-return]
