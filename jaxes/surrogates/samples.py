"""The evaluations that a surrogate model learns from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.numerics.rows import joined
from jaxes.support.stored_names import stored_as


@stored_as("x fitness valid")
class Archive(NamedTuple):
    """The most recent successful evaluations, newest first."""

    x: Array
    fitness: Array
    valid: Array

    @classmethod
    def of(cls, size: int, x: Array, fitness: Array) -> "Archive":
        """Holds the first rows, as the newest."""
        rows = cls(x, fitness.astype(x.dtype), jnp.ones(len(x), bool))
        padding = max(size - len(x), 0)
        return jax.tree.map(lambda leaf: jnp.pad(leaf[:size], [(0, padding), (0, 0)][: leaf.ndim]), rows)

    def add(self, x: Array, fitness: Array) -> "Archive":
        new = Archive(x[::-1], fitness[::-1], jnp.isfinite(fitness[::-1]))
        both = joined(new, self)
        if len(x) == 1:
            return jax.tree.map(lambda old, rows: jnp.where(new.valid[0], rows[:-1], old), self, both)
        place = jnp.where(both.valid, jnp.cumsum(both.valid) - 1, len(both.valid))
        return jax.tree.map(
            lambda old, rows: jnp.zeros_like(old).at[place].set(rows, mode="drop"), self, both
        )
