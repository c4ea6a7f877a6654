"""Surrogate models of the fitness."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.numerics.backend import vectorized_elementwise
from jaxes.numerics.linalg import least_squares, matmul, nonzero
from jaxes.support.stored_names import stored_as
from jaxes.surrogates.running import RunningFit
from jaxes.surrogates.samples import Archive

_LLOYD_STEPS = 3
_expm1 = vectorized_elementwise(jnp.expm1)


@runtime_checkable
class Model(Protocol):
    """A surrogate for the `model` option: any hashable object with these two traceable methods.

    Points are flat rows in the user's units. Fitness is to be minimised, so it is negated under
    `maximize=True`.
    """

    def fit(self, key: Array, x: Array, fitness: Array, valid: Array) -> Any:
        """Learn from recent evaluations, newest first. Rows that are not `valid` hold zeros."""

    def predict(self, fitted: Any, x: Array) -> Array:
        """One prediction per row, from what `fit` returned. Only their order steers the search."""


@stored_as("origin unit centers weights level height")
class Network(NamedTuple):
    origin: Array
    unit: Array  # Per variable. In these units the kernel width is 1.
    centers: Array
    weights: Array  # The bias, then one per centre, and any per variable.
    level: Array
    height: Array

    def with_weights(self, weights: Array) -> "Network":
        return self._replace(weights=weights)


def _square_distances(first: Array, second: Array) -> Array:
    products = matmul(first, second.T)
    squares = jnp.sum(first * first, axis=1)[:, None] + jnp.sum(second * second, axis=1)[None]
    return jnp.maximum(squares - 2 * products, 0)


def _features(points: Array, centers: Array, linear: bool) -> Array:
    """A row of ones, then a row per centre: the Gaussian less 1, which keeps a wide kernel's digits."""
    kernels = _expm1(-0.5 * _square_distances(centers, points))
    return jnp.concatenate([jnp.ones_like(kernels[:1]), kernels, *[points.T] * linear])


def _evenly_spaced(points: Array, valid: Array, count: int) -> Array:
    """The valid rows come first."""
    return points[np.arange(count) * jnp.maximum(jnp.sum(valid), count) // count]


def k_means(points: Array, valid: Array, count: int) -> Array:
    """Lloyd's algorithm from evenly spaced rows."""

    def step(_: Array, centers: Array) -> Array:
        nearest = jnp.argmin(_square_distances(centers, points), axis=0)
        members = ((nearest[None] == np.arange(count)[:, None]) & valid[None]).astype(points.dtype)
        sizes = members.sum(axis=1, keepdims=True)
        return jnp.where(sizes > 0, matmul(members, points) / nonzero(sizes), centers)

    return lax.fori_loop(0, _LLOYD_STEPS, step, _evenly_spaced(points, valid, count))


class RadialBasisNetwork(NamedTuple):
    """Gaussian kernels, fitted by least squares (Ulmer et al., section 2)."""

    centers: int
    width: Any  # In mean distances between nearest neighbours. The paper's is 1.
    scale: Array  # Each variable's sigma0.
    farthest: bool = False  # The width is in units of the largest distance between two points instead.
    linear: bool = False  # There is a linear term for each variable too.
    clustered: bool = False  # The centres come from k-means, as in the paper, and are not samples.

    def fit(self, key: Array, x: Array, fitness: Array, valid: Array) -> Network:
        return self.running_fit(Archive(x, fitness, valid)).fitted  # type: ignore[no-any-return]

    def running_fit(self, archive: Archive) -> RunningFit:
        x, fitness, valid = archive
        # Points and values are brought to unit size first, so that neither their scale nor a
        # converged population can overflow a square or cancel a difference.
        offsets = jnp.where(valid[:, None], (x - x[:1]) / self.scale[None], 0)
        extent = nonzero(jnp.abs(offsets).max())
        points = offsets / extent
        rises = jnp.where(valid, fitness / 2 - fitness[0] / 2, 0)
        height = nonzero(jnp.abs(rises).max())

        others = valid[:, None] & ~jnp.eye(len(x), dtype=bool)
        nearest = jnp.where(others, _square_distances(points, points), jnp.inf).min(axis=0)
        paired = valid & (nearest < jnp.inf)
        spacing = jnp.sum(jnp.where(paired, jnp.sqrt(nearest), 0)) / nonzero(jnp.sum(paired, dtype=x.dtype))
        if self.farthest:
            spacing = jnp.sqrt(jnp.where(others & valid[None], _square_distances(points, points), 0).max())
        width = self.width * nonzero(spacing)

        centers = (k_means if self.clustered else _evenly_spaced)(points, valid, self.centers) / width
        features = _features(points / width, centers, self.linear)
        weights, basis = least_squares(jnp.where(valid[None], features, 0), rises / height)
        fitted = Network(x[0], self.scale * extent * width, centers, weights, fitness[0], height)
        return RunningFit(fitted, weights, basis)

    def _features(self, fitted: Network, x: Array) -> Array:
        return _features((x - fitted.origin[None]) / fitted.unit[None], fitted.centers, self.linear)

    def predict(self, fitted: Network, x: Array) -> Array:
        return fitted.level + 2 * matmul(fitted.weights, self._features(fitted, x)) * fitted.height

    def added(self, running: RunningFit, archive: Archive, x: Array, fitness: Array) -> RunningFit:
        return running.added(self._features(running.fitted, x[None])[:, 0], fitness, jnp.ones_like(fitness))

    def grows(self, archive: Archive) -> bool:
        return False
