"""Ranking of fitness values: lowest first, ties in order of appearance, failures last."""

import numpy as np
from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized

# Counting comparisons is quadratic, but vectorises across runs where a sort does not.
_COUNT_UP_TO = 256


def demote_failures(fitness: Array) -> Array:
    """Turn NaN and both infinities into +inf."""
    return xp.where(xp.isfinite(fitness), fitness, xp.inf)


def ranks(fitness: Array) -> Array:
    """The rank of each value: a permutation of 0 … n-1."""
    fitness = demote_failures(fitness)
    index = np.arange(fitness.size, dtype=np.int32)
    if xp.is_numpy:
        return fitness.argsort(stable=True).argsort()
    if fitness.size > _COUNT_UP_TO:
        return xp.zeros_like(index).at[xp.argsort(fitness, stable=True)].set(index, unique_indices=True)
    fitness = materialized(fitness)
    other, own = fitness[:, None], fitness[None, :]
    ahead = xp.where(index[:, None] < index[None, :], other <= own, other < own)
    return xp.sum(ahead, axis=0, dtype=xp.int32)


def best_indices(fitness: Array, count: int) -> Array:
    """The indices of the best `count` values, best first."""
    if xp.is_numpy or fitness.size > _COUNT_UP_TO:
        return xp.argsort(demote_failures(fitness), stable=True)[:count].astype(xp.int32)
    index = np.arange(fitness.size, dtype=np.int32)
    return xp.zeros_like(index).at[ranks(fitness)].set(index, mode="promise_in_bounds")[:count]
