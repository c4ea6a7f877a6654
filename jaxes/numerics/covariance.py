"""The errors of a fit, from the Jacobian of its residuals."""

from typing import Any

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, nonzero, whitening

_SENSITIVE = 0.05


def covariance(jacobian: Array, squares: Any, count: Any, searched: Array, error: Any) -> Array:
    """(JᵀJ)⁻¹ times the variance of `count` residuals, whose sum of `squares` is given.

    The columns of J have the relative `error`. Rows of that size are added to J, so that it has full rank. A
    variable whose variance depends on them is left free by the data, and gets an infinite one. Those that
    are not `searched` get zero.
    """
    lengths = xp.linalg.norm(jacobian, axis=0) * searched
    units = xp.where(lengths > 0, 1 / nonzero(lengths), 0)
    ridge = error * xp.eye(len(lengths), dtype=jacobian.dtype)
    basis = whitening(xp.concatenate([jacobian * units[None], ridge]))
    inverse = matmul(basis, basis.T)
    correction = matmul(error * inverse, error * inverse)
    free = searched & (xp.diagonal(correction) > _SENSITIVE * xp.diagonal(inverse))
    freedom = count - searched.sum()
    variance = xp.where(freedom > 0, squares / nonzero(freedom), xp.nan).astype(jacobian.dtype)
    found = variance * units[:, None] * (inverse + correction) * units[None]
    diagonal = xp.eye(len(lengths), dtype=bool)
    found = xp.where(free[:, None] | free[None], xp.where(diagonal, xp.inf, xp.nan), found)
    return xp.where(searched[:, None] & searched[None], found, 0).astype(jacobian.dtype)
