"""The fronts in stored states. It does not load JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.cli.watching.account import Fronts


def of_states(
    about: dict[str, Any], tallies: dict[str, np.ndarray], named: Callable[[np.ndarray], Any]
) -> Fronts | None:
    """`named` makes columns of flat points."""
    if "front.x" not in tallies:
        return None
    values = np.swapaxes(tallies["front.archive.values"], 1, 2).astype(float)
    values = np.take_along_axis(values, order := np.argsort(values[..., :1], axis=1), axis=1)
    live = np.isfinite(values[0, :, 0])
    variables = named(tallies["front.x"][0][order[0, live, 0]]) if len(values) == 1 else {}
    return Fronts(
        about["titles"],
        about["signs"],
        np.where(np.isfinite(values), values * about["signs"], np.nan),
        variables,
    )


def with_newer(tallies: dict[str, np.ndarray], x: np.ndarray, signed: np.ndarray) -> dict[str, np.ndarray]:
    """Those of one run, after these feasible points. None is dropped for want of room."""
    import moocore  # It is slow to import.

    if "front.x" in tallies:
        x, signed = (
            np.vstack([tallies["front.x"][0], x]),
            np.vstack([tallies["front.archive.values"][0].T, signed]),
        )
    x, signed = (part[np.isfinite(signed).all(axis=1)] for part in (x, signed))
    kept = moocore.is_nondominated(signed) if len(signed) else slice(None)
    return tallies | {"front.x": x[kept][None], "front.archive.values": signed[kept].T[None]}
