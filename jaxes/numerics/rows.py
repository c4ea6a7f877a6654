"""Rows of arrays, and of pytrees whose leaves all have a row per individual."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.arrays import xp

_WRITE_OUT_UP_TO = 16


def take(tree: Any, index: Any) -> Any:
    """Rows `index` of every leaf. They must exist: the check would cost a kernel."""

    def rows(leaf: Any) -> Any:
        return leaf[index] if isinstance(leaf, np.ndarray) else leaf.at[index].get(mode="promise_in_bounds")

    return tree[index] if isinstance(tree, np.ndarray) else jax.tree.map(rows, tree)


def put(tree: Any, index: Array, rows: Any) -> Any:
    """Write the single row of `rows` at `index`, in place. An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, row: leaf.at[index].set(row[0], mode="drop"), tree, rows)


def with_row(array: Array, index: Array, row: Array) -> Array:
    """Write a row that exists, in place."""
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
