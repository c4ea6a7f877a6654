"""A Gaussian process with a Matérn 5/2 kernel, a length for each variable, and noise.

Rows have the ordered variables first, in units of the range that is searched, and then `unordered` ones, of
which only equality counts. The mean and the variance are the likeliest. The other parameters take Newton
steps on their posterior, with the average information (Gilmour et al., 1995) for its curvature.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import inverse_factor, matmul, nonzero, solve_definite

_LENGTH = 0.45
# Each fit takes so many steps, from this share of the way back to the prior, so that no early guess sticks.
_STEPS, _FORGETTING = 3, 0.3
_NOISE_OF_BELIEFS = 0.01  # More would let pending points gather in one place.


class Prior(NamedTuple):
    """Normal, of the logarithms of the lengths and of the noise's share of the variance."""

    mean: Array
    precision: Array

    @classmethod
    def of(cls, count: int, noise: tuple[float, float], doubt: float, dtype: Any) -> "Prior":
        """Lengths grow with the `count` of variables (Hvarfner et al., 2024). `doubt` is their deviation."""
        mean, deviation = np.transpose([(math.log(_LENGTH * count**0.5), doubt)] * count + [noise])
        return cls(xp.asarray(mean, dtype), xp.asarray(deviation**-2, dtype))


def _matern(squares: Array) -> tuple[Array, Array]:
    """The kernel, and its slope in the logarithm of a length, per square distance along that variable."""
    distance = xp.sqrt(5 * squares)
    decay = xp.exp(-distance)
    slope = (1 + distance) * decay
    return slope + 5 / 3 * squares * decay, 5 / 3 * slope


def squares_between(left: Array, right: Array, lengths: Array, unordered: int) -> Array:
    split = len(lengths) - unordered
    ours, theirs = (rows[:, :split] / lengths[None, :split] for rows in (left, right))
    squares = xp.sum(ours**2, axis=1)[:, None] + xp.sum(theirs**2, axis=1)[None] - 2 * matmul(ours, theirs.T)
    if unordered:
        differ = left[:, None, split:] != right[None, :, split:]
        squares += matmul(differ.astype(lengths.dtype), lengths[split:] ** -2)
    return xp.maximum(squares, 0)


def _noise(parameters: Array) -> Array:
    return xp.exp(parameters[-1]) + xp.finfo(parameters.dtype).eps ** 0.65


def _whitening(kernel: Array, noise: Array, valid: Array) -> Array:
    """Rows and columns that are not `valid` are zero."""
    both, identity = valid[:, None] & valid[None], xp.eye(len(valid), dtype=kernel.dtype)
    return both * inverse_factor(xp.where(both, kernel + noise * identity, identity))


def _centered(whitening: Array, values: Array) -> tuple[Array, Array]:
    """For each column of `values`: its mean, and the whitened rest."""
    ones, white = xp.sum(whitening, axis=1), matmul(whitening, values)
    mean = matmul(ones, white) / nonzero(xp.sum(ones**2))
    return mean, white - xp.outer(ones, mean)


def improved(
    parameters: Array, prior: Prior, rows: Array, unordered: int, valid: Array, forms: Array, stretches: Array
) -> tuple[Array, Array]:
    """Likelier parameters, and the likeliest column of `forms`.

    Each column has the values in another warping, and its `stretches` is the logarithm of that one's
    Jacobian.
    """
    apart, count = rows[:, None] - rows[None], nonzero(xp.sum(valid, dtype=rows.dtype))
    ordered = np.arange(rows.shape[1]) < rows.shape[1] - unordered
    apart = xp.where(ordered[None, None], apart**2, apart != 0) if unordered else apart**2

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own = carry[0]
        weights = xp.exp(-2 * own[:-1])
        kernel, slope = _matern(matmul(apart, weights))
        whitening = _whitening(kernel, _noise(own), valid)
        white = _centered(whitening, forms)[1]
        variances = nonzero(xp.sum(white**2, axis=0) / count)
        form = xp.argmax(stretches - count / 2 * xp.log(variances)).astype(xp.int32)
        dual = matmul(white[:, form], whitening) / xp.sqrt(variances[form])
        inverse, noise = matmul(whitening.T, whitening), xp.exp(own[-1])
        # What the kernel's derivative in each parameter makes of `dual`, and its trace against the inverse.
        pushes = matmul((slope * dual[None])[:, None], apart)[:, 0] * weights[None]
        pushes = xp.concatenate([pushes, noise * dual[:, None]], axis=1)
        traces = matmul((slope * inverse).ravel(), apart.reshape(-1, len(weights))) * weights
        fits = matmul(dual, pushes)
        rise = (fits - xp.append(traces, noise * xp.trace(inverse))) / 2 - prior.precision * (
            own - prior.mean
        )
        information = matmul(pushes.T, matmul(inverse, pushes)) - xp.outer(fits, fits / count)
        curvature = information / 2 + xp.diag(prior.precision)
        move = solve_definite(xp.concatenate([curvature, rise[:, None]], axis=1))
        limit = 0.6 / xp.sqrt(prior.precision)
        return own + xp.where(xp.isfinite(move), xp.clip(move, -limit, limit), 0), form

    return lazy.repeated(_STEPS, step, (parameters + _FORGETTING * (prior.mean - parameters), xp.int32(0)))


class Posterior(NamedTuple):
    rows: Array
    lengths: Array
    mean: Array
    variance: Array
    dual: Array
    whitening: Array
    noise: Array  # As a share of the variance.

    @classmethod
    def given(
        cls, parameters: Array, rows: Array, unordered: int, valid: Array, values: Array, believed: Array
    ) -> "Posterior":
        """The `believed` rows have no value. They count as if they had given just what is predicted."""
        lengths = xp.exp(parameters[:-1])
        kernel = _matern(squares_between(rows, rows, lengths, unordered))[0]
        noise = _noise(parameters)
        whitening = _whitening(kernel, noise, valid)
        mean, white = _centered(whitening, values[:, None])
        variance = nonzero(xp.sum(white**2) / nonzero(xp.sum(valid, dtype=rows.dtype)))
        dual = matmul(white[:, 0], whitening)
        whitening = lazy.when(
            xp.any(believed),
            lambda _: _whitening(
                kernel, xp.where(valid, noise, xp.minimum(noise, _NOISE_OF_BELIEFS))[None], valid | believed
            ),
            whitening,
        )
        return cls(rows, lengths, mean[0], variance, dual, whitening, noise)

    def at(self, rows: Array, unordered: int) -> tuple[Array, Array]:
        """The mean and the deviation, without the noise."""
        kernel = _matern(squares_between(rows, self.rows, self.lengths, unordered))[0]
        share = 1 - xp.sum(matmul(kernel, self.whitening.T) ** 2, axis=1)
        least = xp.finfo(rows.dtype).eps
        return self.mean + matmul(kernel, self.dual), xp.sqrt(self.variance * xp.maximum(share, least))
