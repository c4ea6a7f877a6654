"""Sites that each breed a brood of their own and keep its best: local (1, λ) selection.

A site's draws depend on its index alone. Any range of sites can thus breed by itself, reading the
table of all parents, and only the winners need to be shared.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics import random
from jaxes.numerics.backend import materialized
from jaxes.numerics.partition import Partition
from jaxes.numerics.rows import row_minima, take
from jaxes.operators.mutation import Mutation
from jaxes.operators.population import Individuals, turned_into_parents
from jaxes.space.region import Region


class Sites(NamedTuple):
    """A range of sites. Their draws have one row each."""

    first: Any
    size: int

    @classmethod
    def of(cls, partition: Partition, total: int) -> "Sites":
        return cls(partition.first(total), partition.size(total))

    @property
    def indices(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32) + self.first

    def own(self, table: Any) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, self.first, self.size), table)

    def integers(self, key: Array, width: int, below: Any) -> Array:
        return materialized(random.integers(key, (self.size, width), below, self.first * width))

    def normal(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        width = math.prod(shape)
        half = (width + 1) // 2
        pairs = random.normal(key, (2, self.size, half), dtype, self.first * half)
        return jnp.concatenate([pairs[0], pairs[1]], axis=1)[:, :width].reshape(self.size, *shape)


def repeated(parents: Any, popsize: int) -> Any:
    """A new second axis, with a copy of each parent for each of its offspring."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[:, None], (len(leaf), popsize, *leaf.shape[1:])), parents
    )


def in_rows(broods: Any) -> Any:
    """The broods one after another."""
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), broods)


def in_broods(rows: Any, count: int) -> Any:
    """The inverse of `in_rows`, for `count` broods."""
    return jax.tree.map(lambda leaf: leaf.reshape(count, len(leaf) // count, *leaf.shape[1:]), rows)


def winners(offspring: Individuals, fitness: Array, popsize: int, mutation: Mutation, region: Region) -> Any:
    """The best of each brood, ready to be its site's parent. The first wins a tie."""
    best, place = row_minima(fitness.reshape(-1, popsize))
    chosen = take(offspring, jnp.arange(len(best), dtype=jnp.int32) * popsize + place)
    return turned_into_parents(chosen._replace(fitness=best), mutation, region)
