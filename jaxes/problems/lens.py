"""Lohmann's lens: a pile of prisms that should bend parallel beams onto one point.

The light runs along x, and the pile stands symmetric about x = 0. The variables are its thickness
at evenly spaced heights; their signs are ignored. One beam enters the middle of each prism.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.problems import inputs
from jaxes.problems.problem import Definition
from jaxes.support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _beams(x: Array, heights: Array, focus: Array, index: Array) -> tuple[Array, Array]:
    """x and y of where each beam enters, leaves and hits the screen; NaN if it is reflected."""
    half, middle = jnp.abs(x) / 2, heights[1:] / 2 + heights[:-1] / 2
    slope, depth = jnp.diff(half) / jnp.diff(heights), half[1:] / 2 + half[:-1] / 2
    tilt = jnp.arctan(slope)  # Of each face; Snell's law at both gives the beam's angle to the axis.
    inside = tilt - jnp.arcsin(jnp.sin(tilt) / index)
    incidence = jnp.where(
        jnp.abs(inside + tilt) < np.pi / 2, inside + tilt, jnp.nan
    )  # Else it misses the face.
    outside = jnp.arcsin(index * jnp.sin(incidence)) - tilt
    across = 2 * depth / (1 - slope * jnp.tan(inside))
    exit_x, exit_y = across - depth, middle + across * jnp.tan(inside)
    hit = exit_y + (focus[0] - exit_x) * jnp.tan(outside)
    return jnp.stack([-depth, exit_x, jnp.full_like(hit, focus[0])]), jnp.stack([middle, exit_y, hit])


def _blur(x: Array, heights: Array, focus: Array, index: Array) -> Array:
    return jnp.sum(jnp.square(_beams(x, heights, focus, index)[1][2] - focus[1]))


def _picture(ax: "Axes", x: Any, heights: Any, focus: Any, index: Any) -> None:
    xs, ys = map(np.asarray, _beams(x, heights, focus, index))
    start = np.full_like(xs[:1], -np.abs(x).max() / 2 - np.ptp(heights) / 4)
    ax.fill_betweenx(heights, -np.abs(x) / 2, np.abs(x) / 2, color="C0", alpha=0.35)
    ax.plot(np.vstack([start, xs]), np.vstack([ys[:1], ys]), color="C1", lw=0.8)
    ax.axvline(focus[0], color="black")
    ax.plot(*focus, "o", color="C3")
    ax.set_aspect("equal")


def lens(dim: int | None, *, aperture: Any = 1.0, focus: Any = (2.0, 0.0), index: Any = 1.5) -> Definition:
    dim = 11 if dim is None else checks.whole("dim", dim, 2)
    aperture, focus = checks.positive("aperture", aperture), inputs.table("focus", focus, 2)
    if focus[0] <= 0:
        raise ValueError(f"focus[0] is {focus[0]:g}; it is the screen's distance, and must be above zero.")
    heights = np.linspace(-aperture / 2, aperture / 2, dim)
    # Within this range no face is steep enough to reflect a beam in glass.
    middle, reach = np.full(dim, 0.15 * aperture), aperture / (dim - 1) / 10
    setting = heights, focus, checks.number("index", index, 1)
    return Definition(_blur, setting, middle - reach, middle + reach, picture=_picture)
