"""Small dense linear algebra from products alone.

Compiled code makes no LAPACK call: batched decompositions are slow at these sizes, and deadlock JAX 0.10 when
two threads run them at once.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import HAS_OLDER_EMITTER, materialized, out_of_place, target

# Up to this many terms, a sum is written out. It then fuses into one vectorised kernel with its
# neighbours, which beats both a batched matrix product and a reduction.
_WRITE_OUT_UP_TO = 24
# XLA adds up a longer row than this in two slow passes.
_SHORT_ROW = 32
_LONG_ROW = 2**14
_SMALL_MATRIX = 2**9


def matmul(left: Array, right: Array) -> Array:
    if xp.is_numpy:
        return left @ right
    # Accelerators otherwise multiply float32 in 10 bits or fewer.
    return xp.matmul(left, right, precision=lax.Precision.HIGHEST)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """The same for code that is not ours, unless the user has chosen a precision."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def nonzero(value: Array) -> Array:
    """A length that is safe to divide by."""
    return xp.where(value > 0, value, 1)


def weighted_sum(weights: Array, rows: Array) -> Array:
    """Σ weights[i] · rows[i], in the dtype of the weights."""
    if xp.is_numpy or len(rows) > _WRITE_OUT_UP_TO:
        return matmul(weights.astype(rows.dtype), rows).astype(weights.dtype)
    if target() != "cpu":
        return xp.sum(weights[:, None] * rows, axis=0)
    if rows.shape[1] <= _SHORT_ROW:
        return matmul(weights[None], rows.astype(weights.dtype))[0]
    terms = [weights[i] * rows[i] for i in range(len(rows))]
    return sum(terms[1:], terms[0])


def total_of_rows(term: Callable[[Array, Array], Array], weights: Array, rows: Array) -> Array:
    """`term(weights, rows)`, for a sum over the rows. Long rows go one by one, which spares a copy of all."""
    if rows.shape[1] < _LONG_ROW:
        return term(weights, rows)

    def add(so_far: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return so_far + term(pair[0][None], pair[1][None]), None

    return lax.scan(add, xp.zeros(rows.shape[1], weights.dtype), (weights, rows))[0]


def outer_sum(left: Array, right: Array) -> Array:
    """Σ outer(left[i], right[i])."""
    if xp.is_numpy or len(left) > _WRITE_OUT_UP_TO or target() == "gpu":
        return matmul(left.T, right)
    terms = [left[i][:, None] * right[i][None, :] for i in range(len(left))]
    return sum(terms[1:], terms[0])


def row_products(rows: Array, vector: Array, sliced: bool = False) -> Array:
    """A matrix product would first copy `sliced` rows."""
    if xp.is_numpy or (target() == "cpu" and not sliced) or len(vector) > _SHORT_ROW:
        return matmul(rows, vector)
    return xp.sum(rows * vector[None], axis=1)


def row_squares(rows: Array) -> Array:
    if xp.is_numpy or rows.shape[1] <= _SHORT_ROW:
        return xp.sum(xp.square(rows), axis=1)
    return jax.vmap(matmul)(rows, rows)


def pivots(factor: Array) -> Array:
    """The diagonal of the Cholesky factor of factorᵀ·factor, by Gram-Schmidt on the columns."""
    if xp.is_numpy:
        return xp.abs(xp.diagonal(xp.linalg.qr(factor, "r")))

    def eliminate(columns: Array, index: Array) -> tuple[Array, Array]:
        column = columns[index]
        length = xp.linalg.norm(column)
        unit = column / nonzero(length)
        return columns - xp.outer(matmul(columns, unit), unit), length

    return lax.scan(eliminate, factor.T, xp.arange(len(factor)))[1]


def orthonormal_rows(rows: Array, count: Array) -> Array:
    """Gram-Schmidt on the first `count` rows; the others must be zero. Dependent rows become zero too."""
    place = xp.arange(len(rows))[:, None]
    cutoffs = xp.linalg.norm(rows, axis=1) * 8 * xp.finfo(rows.dtype).eps

    def eliminate(index: Array, rows: Array) -> Array:
        length = xp.linalg.norm(rows[index])
        unit = materialized(xp.where(length > cutoffs[index], rows[index] / length, 0))
        overlaps = xp.where(place > index, row_products(rows, unit)[:, None], 0)
        return xp.where(place == index, unit[None], rows - overlaps * unit[None])

    return lax.fori_loop(xp.zeros((), count.dtype), lazy.greatest(count), eliminate, rows)


def least_squares(features: Array, targets: Array) -> tuple[Array, Array]:
    """The w that minimises ‖w·features - targets‖, and a matrix that makes the features orthonormal.

    By modified Gram-Schmidt on the rows. One that earlier ones explain to within rounding gets no weight.
    """
    count, size = features.shape
    cutoffs = xp.linalg.norm(features, axis=1) * xp.finfo(features.dtype).eps ** 0.75
    # Beside each row stands the mix of features that it has become; the last row is the residual.
    mixes = xp.eye(count + 1, count, dtype=features.dtype)
    rows = xp.concatenate([xp.concatenate([features, targets[None]]), mixes], axis=1)

    def eliminate(rows: Array, index: Array) -> tuple[Array, Array]:
        row = rows[index]
        overlaps = row_products(rows[:, :size], row[:size], sliced=True)
        square = overlaps[index]
        counts = square > xp.square(cutoffs[index])
        shares = xp.where(counts, overlaps / square, 0)
        return rows - xp.outer(shares, row), xp.where(counts, row[size:] / xp.sqrt(square), 0)

    rows, basis = lax.scan(eliminate, rows, xp.arange(count))
    return -rows[count, size:], basis


def whitening(points: Array) -> Array:
    """A matrix by which the columns of `points` become orthonormal; those that rounding hides become zero."""
    size, dim = points.shape
    place = xp.arange(dim)[:, None]
    cutoffs = xp.linalg.norm(points, axis=0) * xp.finfo(points.dtype).eps ** 0.9
    if xp.is_numpy and (xp.abs(xp.diagonal(upper := xp.linalg.qr(points, "r"))) > cutoffs).all():
        return xp.linalg.inv(upper)

    def eliminate(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        index, rows = carry
        row = rows[index]
        length = xp.linalg.norm(row[:size])
        unit = xp.where(length > cutoffs[index], row / length, 0)
        overlaps = xp.sum(rows[:, :size] * unit[None, :size], axis=1)[:, None]
        return index + 1, xp.where(
            place == index, unit[None], rows - xp.where(place > index, overlaps, 0) * unit[None]
        )

    rows = xp.concatenate([points.T, xp.eye(dim, dtype=points.dtype)], axis=1)
    return lazy.repeated(dim, eliminate, (0, rows))[1][:, size:].T


def _eliminated(rows: Array, step: Callable[[Array, Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """After `step(rows, index)` for each row; and the pivots, which it gives too."""
    # Two steps at a time pass a large matrix back and forth between two buffers.
    if rows.size > _SMALL_MATRIX and target() == "cpu" and HAS_OLDER_EMITTER:

        def apart(rows: Array, index: Array) -> tuple[Array, Array]:
            new, pivot = step(rows, index)
            return out_of_place(new), pivot

        return lax.scan(apart, rows, xp.arange(len(rows)), unroll=2)
    return lax.scan(step, rows, xp.arange(len(rows)))


def solve_symmetric(augmented: Array) -> tuple[Array, Array]:
    """For the matrix [A b]: A⁻¹b by Gauss-Jordan elimination, and whether A is positive definite.

    An unknown whose pivot is not positive stays zero; in NumPy, all then do.
    """
    size = len(augmented)
    if xp.is_numpy:
        basis = inverse_factor(augmented[:, :size])
        return basis @ augmented[:, size] @ basis, basis[0, 0] > 0

    def eliminate(rows: Array, index: Array) -> tuple[Array, Array]:
        pivot, column = rows[index, index], materialized(rows[:, index])
        row = materialized(xp.where(pivot > 0, rows[index] / pivot, 0))
        own = xp.arange(size)[:, None] == index
        return xp.where(own, row[None], rows - column[:, None] * row[None]), pivot

    rows, pivots = _eliminated(augmented, eliminate)
    return rows[:, size], xp.all(pivots > 0)


def solve_with_basis(augmented: Array) -> tuple[Array, Array]:
    """For [A b] with a positive definite A: A⁻¹b, and the inverse of the Cholesky factor of A.

    Rows whose pivot is not positive are zero in both.
    """
    size = len(augmented)
    below, beside = xp.arange(size)[:, None], xp.arange(size + 1)

    def eliminate(rows: Array, index: Array) -> tuple[Array, Array]:
        """The inverse factor takes the place of each column that has been cleared."""
        pivot, column = rows[index, index], materialized(xp.where(below > index, rows[:, index, None], 0))
        row = materialized(xp.where(pivot > 0, xp.where(beside == index, 1, rows[index]) / pivot, 0))
        return xp.where(beside[None] == index, 0, rows) - column * row[None], pivot

    rows, pivots = _eliminated(augmented, eliminate)
    scales = xp.where(pivots > 0, lax.rsqrt(pivots), 0)
    basis = scales[:, None] * (xp.tril(rows[:, :size], -1) + xp.eye(size, dtype=rows.dtype))
    return matmul(scales * rows[:, size], basis), basis


def inverse_factor(matrix: Array) -> Array:
    """The inverse of the Cholesky factor. Where there is none, some or all of it is zero."""
    if not xp.is_numpy:
        return solve_with_basis(xp.pad(matrix, ((0, 0), (0, 1))))[1]
    from scipy.linalg import lapack  # Few runs need it, and it is slow to import.

    factor, failed = lapack.dpotrf(matrix, lower=True)
    return xp.zeros_like(matrix) if failed else lapack.dtrtri(factor, lower=True)[0]


def solve_definite(augmented: Array) -> Array:
    """The same for an A that is positive definite, unless it is zero or not finite."""
    if not xp.is_numpy:
        return solve_symmetric(augmented)[0]
    try:
        return xp.linalg.solve(augmented[:, :-1], augmented[:, -1])
    except np.linalg.LinAlgError:
        return xp.zeros_like(augmented[:, -1])


def solve_small(augmented: Array) -> Array:
    """The same, for every step of many runs. Written out, each elimination is one kernel."""
    if xp.is_numpy or len(augmented) > _WRITE_OUT_UP_TO // 2:
        return solve_definite(augmented)
    place = np.arange(len(augmented))[:, None]
    for index in range(len(augmented)):
        row = augmented[index] / augmented[index, index]
        augmented = xp.where(place == index, row[None], augmented - augmented[:, index, None] * row[None])
    return augmented[:, -1]


def damped_solutions(augmented: Array, dampings: Array) -> Array:
    """For [A b], a row (A + d·I)⁻¹b for each damping d; zero where that matrix is not positive definite."""
    size = len(augmented)
    if xp.is_numpy:
        values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(augmented).all(), augmented[:, :size], 0))
        shifted = values[None] + dampings[:, None]
        return xp.where(shifted[:, :1] > 0, (augmented[:, size] @ vectors / shifted) @ vectors.T, 0)

    def damped(damping: Array) -> Array:
        solution, definite = solve_symmetric(
            augmented + damping * xp.eye(size, size + 1, dtype=augmented.dtype)
        )
        return xp.where(definite, solution, 0)

    return jax.vmap(damped)(dampings)
