"""Lohmann's two ill-conditioned least-squares problems: the polynomial fit and the edge filter."""

import functools
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.linalg import matmul
from jaxes.problems import inputs
from jaxes.problems.problem import Definition
from jaxes.support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CUBIC = (-4.0, 0.9, -0.03, 0.0003)
_OUTLINE = ((-41.3, -27.8), (44.9, -19.4), (12.6, 8.7), (23.2, 40.1), (-30.4, 21.5))  # In pixels.


def _least_squares(design: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, float]:
    norms = np.linalg.norm(design, axis=0)
    solution = np.linalg.lstsq(design / norms, goal)[0] / norms
    return solution, float(np.sum(np.square(design @ solution - goal)))


def _polynomial_error(coefficients: Array, x: Array, y: Array) -> Array:
    def square(x: Array, y: Array) -> Array:
        value = coefficients[-1]
        for power in reversed(range(len(coefficients) - 1)):
            value = value * x + coefficients[power]
        return jnp.square(value - y)

    # Written out, a short sum vectorises across candidates.
    if len(x) * len(coefficients) <= 100:
        return jnp.asarray(sum(map(square, x, y)))
    return jnp.sum(square(x, y))


def _polynomial_picture(ax: "Axes", coefficients: Any, x: Any, y: Any) -> None:
    fine = np.linspace(x.min(), x.max(), 200)
    ax.plot(fine, np.polyval(coefficients[::-1], fine))
    ax.plot(x, y, "x", color="black")


def polynomial_fit(dim: int | None, *, x: Any = None, y: Any = None) -> Definition:
    dim = 4 if dim is None else checks.whole("dim", dim)
    own = inputs.together(x=x, y=y)
    x = inputs.table("x", x, "points") if own else np.linspace(15, 50, 20)
    y = inputs.table("y", y, len(x)) if own else np.polyval(_CUBIC[::-1], x)
    if len(np.unique(x)) < dim:
        raise ValueError(f"x has {len(np.unique(x))} distinct values, too few for dim = {dim}; lower dim.")
    x_opt, f_opt = _least_squares(np.vander(x, dim, increasing=True), y)
    if not own and dim >= len(_CUBIC):
        x_opt, f_opt = np.pad(_CUBIC, (0, dim - len(_CUBIC))), 0.0
    reach = float(np.abs(y).max()) or 1.0
    definition = Definition.around_zero(_polynomial_error, (x, y), max(reach, 5.0 * (not own)), x_opt, f_opt)
    return definition._replace(picture=_polynomial_picture)


def _inside(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Whether an odd number of a polygon's edges lie to the right of each complex point."""
    inside = np.zeros(points.shape, bool)
    for start, end in zip(corners, np.roll(corners, 1), strict=True):
        share = (points.imag - start.imag) / (end - start).imag
        inside ^= (share >= 0) & (share < 1) & (points.real < start.real + share * (end - start).real)
    return inside


@functools.cache
def _turned_polygons() -> tuple[np.ndarray, float]:
    """A polygon on a raster of 128 by 128 pixels, turned in steps of 5°; and the length of its edge.

    Every other picture shows two at half the size. Local patterns can count shapes exactly, so with
    one shape in all pictures a filter could give the right length without measuring it.
    """
    corners = np.array(_OUTLINE) @ [1, 1j]
    line = np.arange(128) - 63.73  # Off centre, so that no two pictures are the same.
    turns = np.exp(1j * np.radians(np.arange(0, 360, 5)))
    pixels = turns[:, None, None] * (line[None] + 1j * (line[:, None] + 0.41))
    pictures = _inside(pixels, corners)
    pictures[1::2] = _inside(pixels[1::2], corners / 2 - 30) | _inside(pixels[1::2], corners / 2 + 30)
    return pictures, float(np.abs(corners - np.roll(corners, 1)).sum())


def count_patterns(pictures: np.ndarray) -> np.ndarray:
    """How often each picture shows each 3 by 3 pattern of an edge, commonest first.

    Patterns that are turned or mirrored images of each other count as one.
    """
    weights = 1 << np.arange(9).reshape(3, 3)
    patterns = (np.arange(512)[:, None, None] & weights) > 0
    images = [np.rot90(side, turn, (1, 2)) for side in (patterns, patterns[:, ::-1]) for turn in range(4)]
    kind = np.min([(image * weights).sum(axis=(1, 2)) for image in images], axis=0)
    padded, (height, width) = np.pad(pictures, ((0, 0), (2, 2), (2, 2))).astype(np.int16), pictures.shape[1:]
    codes = sum(padded[:, i : i + height + 2, j : j + width + 2] << (3 * i + j) for i, j in np.ndindex(3, 3))
    counts = np.array([np.bincount(kind[code].ravel(), minlength=512) for code in np.asarray(codes)])[:, 1:-1]
    order = np.argsort(-counts.sum(axis=0), kind="stable")
    return counts[:, order[: np.count_nonzero(counts.any(axis=0))]].astype(np.float64)


def _filter_error(coefficients: Array, counts: Array, lengths: Array) -> Array:
    return jnp.mean(jnp.square(lengths - matmul(counts, coefficients)))


def _filter_picture(ax: "Axes", coefficients: Any, counts: Any, lengths: Any) -> None:
    ax.plot(counts @ coefficients, ".-", label="measured")
    ax.plot(lengths, color="black", label="true")
    ax.set(xlabel="picture", ylabel="edge length")
    ax.legend()


def edge_filter(dim: int | None, *, pictures: Any = None, lengths: Any = None) -> Definition:
    if not inputs.together(pictures=pictures, lengths=lengths):
        pictures, lengths = _turned_polygons()
    pictures = inputs.flags("pictures", pictures, "pictures", "rows", "columns")
    lengths = inputs.table(
        "lengths", [lengths] * len(pictures) if np.isscalar(lengths) else lengths, len(pictures)
    )
    counts = count_patterns(pictures)
    if counts.size == 0:
        raise ValueError("pictures are all empty; mark the pixels of each shape with True.")
    dim = min(24, counts.shape[1]) if dim is None else checks.whole("dim", dim)
    if dim > counts.shape[1]:
        raise ValueError(f"the pictures show {counts.shape[1]} patterns, fewer than dim = {dim}; lower dim.")
    x_opt, squares = _least_squares(counts[:, :dim], lengths)
    definition = Definition.around_zero(
        _filter_error, (counts[:, :dim], lengths), 1.0, x_opt, squares / len(lengths)
    )
    return definition._replace(picture=_filter_picture)
