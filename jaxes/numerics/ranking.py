"""Ranking of fitness values: lowest first, ties in order of appearance, failures last."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.backend import materialized

# Counting comparisons is quadratic, but vectorises across runs where a sort does not.
_COUNT_UP_TO = 256


def demote_failures(fitness: Array) -> Array:
    """Turn NaN and both infinities into +inf."""
    return jnp.where(jnp.isfinite(fitness), fitness, jnp.inf)


def ranks(fitness: Array) -> Array:
    """The rank of each value: a permutation of 0 … n-1."""
    fitness = demote_failures(fitness)
    index = np.arange(fitness.size, dtype=np.int32)
    if fitness.size > _COUNT_UP_TO:
        return jnp.zeros_like(index).at[jnp.argsort(fitness, stable=True)].set(index, unique_indices=True)
    fitness = materialized(fitness)
    other, own = fitness[:, None], fitness[None, :]
    ahead = jnp.where(index[:, None] < index[None, :], other <= own, other < own)
    return jnp.sum(ahead, axis=0, dtype=jnp.int32)


def best_indices(fitness: Array, count: int) -> Array:
    """The indices of the best `count` values, best first."""
    if fitness.size > _COUNT_UP_TO:
        return jnp.argsort(demote_failures(fitness), stable=True)[:count].astype(jnp.int32)
    index = np.arange(fitness.size, dtype=np.int32)
    return jnp.zeros_like(index).at[ranks(fitness)].set(index, mode="promise_in_bounds")[:count]
