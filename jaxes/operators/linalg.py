"""Small dense linear algebra from products alone.

No LAPACK call is made: batched decompositions are slow at these sizes, and deadlock JAX 0.10 when
two threads run them at once.
"""

import jax.numpy as jnp
from jax import Array, lax

# Up to this many terms, a sum is written out. It then fuses into one vectorised kernel with its
# neighbours, which beats both a batched matrix product and a reduction.
_WRITE_OUT_UP_TO = 24


def matmul(left: Array, right: Array) -> Array:
    # Accelerators otherwise multiply float32 in 10 bits or fewer.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def weighted_sum(weights: Array, rows: Array) -> Array:
    """Σ weights[i] · rows[i]."""
    if len(rows) > _WRITE_OUT_UP_TO:
        return matmul(weights, rows)
    return sum((weights[i] * rows[i] for i in range(1, len(rows))), weights[0] * rows[0])


def outer_sum(left: Array, right: Array) -> Array:
    """Σ outer(left[i], right[i])."""
    if len(left) > _WRITE_OUT_UP_TO:
        return matmul(left.T, right)
    terms = [left[i][:, None] * right[i][None, :] for i in range(len(left))]
    return sum(terms[1:], terms[0])


def pivots(factor: Array) -> Array:
    """The diagonal of the Cholesky factor of factorᵀ·factor, by Gram-Schmidt on the columns."""

    def eliminate(columns: Array, index: Array) -> tuple[Array, Array]:
        column = columns[index]
        length = jnp.linalg.norm(column)
        unit = column / jnp.where(length > 0, length, 1)
        return columns - jnp.outer(matmul(columns, unit), unit), length

    return lax.scan(eliminate, factor.T, jnp.arange(len(factor)))[1]
