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


def least_squares(features: Array, targets: Array) -> Array:
    """The w that minimises ‖w·features - targets‖, by modified Gram-Schmidt on the rows.

    A feature that the earlier ones explain to within rounding gets no weight.
    """
    count, size = features.shape
    cutoffs = jnp.linalg.norm(features, axis=1) * jnp.finfo(features.dtype).eps ** 0.75
    # Beside each row stands the mix of features that it has become; the last row is the residual.
    mixes = jnp.eye(count + 1, count, dtype=features.dtype)
    rows = jnp.concatenate([jnp.concatenate([features, targets[None]]), mixes], axis=1)

    def eliminate(index: Array, rows: Array) -> Array:
        row = rows[index]
        overlaps = jnp.sum(rows[:, :size] * row[None, :size], axis=1)
        square = overlaps[index]
        shares = jnp.where(square > jnp.square(cutoffs[index]), overlaps / square, 0)
        return rows - jnp.outer(shares, row)

    return -lax.fori_loop(0, count, eliminate, rows)[count, size:]
