"""The errors of a fit, from the Jacobian of its residuals."""

from typing import Any

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, nonzero, whitening

_SENSITIVE = 0.05


def covariance(jacobian: Any, squares: Any, count: Any, searched: Array, error: Any) -> Array:
    """(JᵀJ)⁻¹ times the variance of `count` residuals, whose sum of `squares` is given.

    The columns of J have the relative `error`. Rows of that size are added to J, so that it has full rank. A
    variable whose variance depends on them is left free by the data, and gets an infinite one. Those that
    are not `searched` get zero. In NumPy, there may be leading axes.
    """
    lengths, dim = xp.linalg.norm(jacobian, axis=-2), len(searched)
    searched, diagonal = xp.broadcast_to(searched, lengths.shape), xp.eye(dim, dtype=bool)
    units = xp.where(searched & (lengths > 0), 1 / nonzero(lengths), 0)
    ridge = xp.broadcast_to(error * diagonal.astype(jacobian.dtype), (*lengths.shape, dim))
    rows = xp.concatenate([jacobian * units[..., None, :], ridge], axis=-2)
    basis = xp.linalg.inv(xp.linalg.qr(rows, "r")) if xp.is_numpy else whitening(rows)
    inverse = matmul(basis, basis.mT)
    correction = matmul(error * inverse, error * inverse)
    free = searched & (xp.linalg.diagonal(correction) > _SENSITIVE * xp.linalg.diagonal(inverse))
    freedom = count - searched.sum(axis=-1)
    variance = xp.where(freedom > 0, squares / nonzero(freedom), xp.nan)[..., None, None]
    found = variance * units[..., None] * (inverse + correction) * units[..., None, :]
    found = xp.where(free[..., None] | free[..., None, :], xp.where(diagonal, xp.inf, xp.nan), found)
    return xp.where(searched[..., None] & searched[..., None, :], found, 0).astype(jacobian.dtype)


def of_residuals(residuals: Any, jacobian: Any, searched: Array, error: Any) -> Array:
    """Without the residuals that a mask has set to zero."""
    jacobian, squares = xp.where(xp.isfinite(jacobian), jacobian, 0), xp.sum(residuals**2, axis=-1)
    count = xp.sum((residuals != 0) | (jacobian != 0).any(axis=-1), axis=-1)
    return xp.where(
        xp.isfinite(squares)[..., None, None], covariance(jacobian, squares, count, searched, error), xp.nan
    )
