"""A global linear-quadratic model (Hansen, "A global surrogate assisted CMA-ES", 2019).

It is linear at first, gains squares and then cross terms as samples come in, and is fitted by
least squares to the better three quarters of them, weighted by rank.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized
from jaxes.numerics.linalg import matmul, nonzero, solve_definite, solve_with_basis, whitening
from jaxes.numerics.ranking import ranks
from jaxes.support.stored_names import stored_as
from jaxes.surrogates.running import RunningFit
from jaxes.surrogates.samples import Archive

# Beyond this many variables a fit of the cross terms takes seconds, and thousands of samples.
CROSS_TERMS_UP_TO = 32
_KEPT = 0.75
# In sweeps, it is fitted anew when at most this share of its samples is new.
REFIT_SHARE = 0.1
# A kind of term joins the model once the kept samples are this many per coefficient.
_SURPLUS = 1.1


@stored_as("origin axes level height bias slope curvature")
class Paraboloid(NamedTuple):
    """level + 2·height·(bias + u·slope + u·curvature·u / 2), where u = (x - origin)·axes."""

    origin: Array
    axes: Array
    level: Array
    height: Array
    bias: Array
    slope: Array
    curvature: Array

    def _own(self, x: Array) -> Array:
        return matmul(x - self.origin[None], self.axes)

    def rise(self, x: Array) -> Array:
        """Orders rows as their predictions do, without the digits that the level would cost."""
        u = self._own(x)
        return xp.sum(u * (self.slope[None] + matmul(u, self.curvature) / 2), axis=1)

    def gradient(self, x: Array) -> Array:
        """Of `rise`, at one point."""
        return matmul(self.axes, self.slope + matmul(self._own(x[None])[0], self.curvature))

    def with_weights(self, weights: Array) -> "Paraboloid":
        """Those of the `_features`."""
        dim = len(self.origin)
        bias, slope, squares, crossed = xp.split(weights, [1, dim + 1, 2 * dim + 1])
        return self._replace(bias=bias[0], slope=slope, curvature=_curvature(squares, crossed))


@functools.cache
def _pairs(dim: int) -> tuple[np.ndarray, ...]:
    # JAX would remember an array of 64-bit integers as it first converted it, whatever the mode is later.
    return tuple(part.astype(np.int32) for part in np.triu_indices(dim * (dim <= CROSS_TERMS_UP_TO), 1))


def _curvature(squares: Array, crossed: Array) -> Array:
    dim = len(squares)
    if dim > CROSS_TERMS_UP_TO:
        return xp.diag(squares)
    (first, second), places = _pairs(dim), np.diag(np.arange(dim, dtype=np.int32))
    places[first, second] = places[second, first] = dim + np.arange(len(first))
    return xp.concatenate([squares, crossed])[places]


def sample_count(dim: int) -> int:
    """Twice the number of coefficients."""
    return max(2 * (2 * dim + 1 + len(_pairs(dim)[0])), 10)


def _rank_weights(rank: Array, count: Array, coefficients: Array) -> Array:
    """From 1 for the best sample down to 1/20 for the last one that is kept."""
    kept = xp.minimum(xp.maximum(coefficients + 2, xp.floor(_KEPT * (count + 1))), count)
    return xp.where(rank < kept, 1 - 0.95 * rank.astype(count.dtype) / nonzero(kept - 1), 0)


def _axes(offsets: Array, weights: Array, rounded: Array | None) -> Array:
    """In which the points have unit size, and if `rounded` no preferred direction."""
    weighted = weights[:, None] * offsets
    extent = nonzero(xp.abs(weighted).max())
    weighted, axes = weighted / extent, xp.eye(offsets.shape[1], dtype=offsets.dtype)
    if rounded is not None:
        axes = lazy.branch(rounded, lambda: whitening(weighted), lambda: axes)
    size = xp.linalg.norm(matmul(weighted, axes)) / nonzero(xp.linalg.norm(weights))
    return axes / nonzero(size) / extent


def _features(u: Array) -> Array:
    """Of points on the last axis, where they vectorise."""
    first, second = _pairs(len(u))
    return xp.concatenate([xp.ones_like(u[:1]), u, u * u / 2, u[first] * u[second]])


def _samples_needed(dim: int, dtype: Any) -> np.ndarray:
    """For each feature to join the model."""
    kinds = [dim + 1, dim, len(_pairs(dim)[0])]
    return np.repeat(np.cumsum(kinds) * [0, 1, 1] * _SURPLUS / _KEPT, kinds).astype(dtype)


def _normal_equations(
    x: Array, fitness: Array, valid: Array, scale: Array
) -> tuple[Paraboloid, Array, Array]:
    """A model that lacks its weights; the equations for these; and which features it has."""
    dim, dtype = x.shape[1], x.dtype
    count, rank = xp.sum(valid, dtype=dtype), ranks(xp.where(valid, fitness, xp.inf))
    needed = _samples_needed(dim, dtype)
    weights = _rank_weights(rank, count, xp.sum(count >= needed, dtype=dtype))

    # The normal equations square whatever ill-conditioning is left, so the points are made round first.
    # Only with its cross terms is the model the same in any axes.
    best, kept = xp.argmin(rank), weights > 0
    offsets = xp.where(kept[:, None], (x - x[best][None]) / scale[None], 0)
    axes = _axes(offsets, weights, count >= needed[-1] if len(_pairs(dim)[0]) else None)
    u = matmul(offsets, axes)
    rises = xp.where(kept, fitness / 2 - fitness[best] / 2, 0)
    height = nonzero(rises.max())

    features = xp.where((count >= needed)[:, None], _features(materialized(u.T)), 0)
    rows = weights[None] * xp.concatenate([features, rises[None] / height])
    gram = matmul(rows, rows.T)[:-1]
    ridge = xp.eye(len(gram), len(gram) + 1, dtype=dtype) * (xp.finfo(dtype).eps ** 0.8 / dim**2 * gram[0, 0])
    frame = Paraboloid(x[best], axes / scale[:, None], fitness[best], height, *[height] * 3)
    return frame, gram + ridge, count >= needed


def fit(x: Array, fitness: Array, valid: Array, scale: Array) -> Paraboloid:
    """`scale` is a length for each variable, which matters while the samples leave the fit open."""
    frame, equations, _ = _normal_equations(x, fitness, valid, scale)
    return frame.with_weights(solve_definite(equations))


class Quadratic(NamedTuple):
    """The same as a `Model`."""

    scale: Array

    def fit(self, key: Array, x: Array, fitness: Array, valid: Array) -> Paraboloid:
        return fit(x, fitness, valid, self.scale)

    def predict(self, fitted: Paraboloid, x: Array) -> Array:
        return fitted.level + 2 * (fitted.bias + fitted.rise(x)) * fitted.height

    def running_fit(self, archive: Archive) -> RunningFit:
        frame, equations, used = _normal_equations(*archive, self.scale)
        weights, basis = solve_with_basis(equations)
        return RunningFit(frame.with_weights(weights), weights, xp.where(used[None], basis, 0))

    def added(self, running: RunningFit, archive: Archive, x: Array, fitness: Array) -> RunningFit:
        """One sample, which `archive` holds already."""
        count, rank = (
            xp.sum(archive.valid, dtype=x.dtype),
            xp.sum(archive.valid & (archive.fitness < fitness)),
        )
        weight = _rank_weights(rank, count, xp.sum(count >= _samples_needed(len(x), x.dtype), dtype=x.dtype))
        return running.added(_features(running.fitted._own(x[None]).T)[:, 0], fitness, weight)

    def grows(self, archive: Archive) -> Array:
        """Whether the last sample has earned it another kind of term."""
        needed = np.unique(np.ceil(_samples_needed(archive.x.shape[1], np.float64))).astype(np.int32)
        return xp.any(xp.sum(archive.valid, dtype=xp.int32) == needed)
