"""Rows of arrays, and of pytrees whose leaves all have a row per individual."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import target

_WRITE_OUT_UP_TO = 16
# Up to this size, rows are written by a choice among all of them. On a GPU that joins another kernel, as a
# scatter cannot. A TPU gathers and scatters run by run, so it reads them that way too.
_CHOSEN_UP_TO = {"cpu": 0, "gpu": 64, "tpu": 2**13}
_FEW_ROWS = 32


def _is_chosen_from(rows: Array) -> bool:
    plain = not jnp.issubdtype(rows.dtype, jax.dtypes.extended)
    return plain and 0 < len(rows) <= _FEW_ROWS and 0 < rows.size <= _CHOSEN_UP_TO[target()]


def _selected(rows: Array, index: Any) -> Array:
    own = jnp.asarray(index)[..., None] == lax.broadcasted_iota(
        np.int32, (*np.shape(index), len(rows)), np.ndim(index)
    )
    own = own.reshape(own.shape + (1,) * (rows.ndim - 1))
    kept = jnp.where(own, lax.expand_dims(rows, range(np.ndim(index))), np.zeros((), rows.dtype))
    return kept.any(np.ndim(index)) if rows.dtype == bool else kept.sum(np.ndim(index), rows.dtype)


def take(tree: Any, index: Any) -> Any:
    """Rows `index` of every leaf. They must exist: the check would cost a kernel."""

    def rows(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return leaf[index]
        if target() == "tpu" and _is_chosen_from(leaf) and np.size(index) * leaf.size <= _CHOSEN_UP_TO["tpu"]:
            return _selected(leaf, index)
        return leaf.at[index].get(mode="promise_in_bounds")

    return tree[index] if isinstance(tree, np.ndarray) else jax.tree.map(rows, tree)


def put(tree: Any, index: Array, rows: Any) -> Any:
    """Write the single row of `rows` at `index`, in place. An index past the end writes nothing."""

    def written(leaf: Array, row: Array) -> Array:
        if _is_chosen_from(leaf):
            return jnp.where(
                lax.broadcasted_iota(np.int32, leaf.shape, 0) == index, row.astype(leaf.dtype), leaf
            )
        return leaf.at[index].set(row[0], mode="drop")

    return jax.tree.map(written, tree, rows)


def with_row(array: Array, index: Array, row: Array) -> Array:
    """Write a row that exists, in place."""
    if xp.is_numpy:
        return scattered(array, index[None], row[None])
    return array.at[index].set(row, mode="promise_in_bounds")


def scattered(array: Array, index: Any, rows: Array) -> Array:
    """Write each row at its index. One past the end writes nothing."""
    if not xp.is_numpy:
        return array.at[index].set(rows, mode="drop")
    written, within = xp.array(array), index < len(array)
    written[index[within]] = rows[within]
    return written


def at_least(count: Any, array: Array) -> Array:
    """The first `count` rows; all, where shapes must be fixed."""
    return array[:count] if xp.is_numpy else array


def joined(*trees: Any) -> Any:
    """The rows of all trees."""
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *trees)


def row_minima(values: Array) -> tuple[Array, Array]:
    """The least value of each row, and its column. The first wins a tie."""
    if values.shape[1] > _WRITE_OUT_UP_TO:
        return values.min(axis=1), values.argmin(axis=1).astype(jnp.int32)
    # Written out, it is one kernel over the rows.
    best, place = values[:, 0], jnp.zeros(len(values), jnp.int32)
    for column in range(1, values.shape[1]):
        place = jnp.where(values[:, column] < best, column, place)
        best = jnp.minimum(best, values[:, column])
    return best, place


def packed_bits(bits: Array) -> Array:
    """Flags with the axes (word, 32 bits, column), as 32-bit words."""
    # Written out, it vectorises across the columns.
    words = (bits[:, bit].astype(np.uint32) << np.uint32(bit) for bit in range(1, 32))
    return sum(words, bits[:, 0].astype(np.uint32))
