"""The choice of mates, and recombination."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.numerics import random
from jaxes.numerics.rows import take

RECOMBINATIONS = ("none", "discrete", "intermediate")


def choose_mates(key: Array, count: int, parents: int, mates: int) -> Array:
    """For each of `count` offspring, `mates` distinct parents. Every set, and first mate, is as likely."""
    column = np.arange(mates, dtype=np.int32)[None]
    if parents == 1:
        return jnp.zeros((count, 1), jnp.int32)
    if mates == parents:
        return (random.integers(key, (count, 1), parents) + column) % parents
    # Draw j picks among the parents that the draws before it left over.
    draws = random.integers(key, (count, mates), parents - column)

    def skip(done: Array | int, draws: Array) -> Array:
        taken = mates - 2 - done
        return draws + ((column > taken) & (draws >= draws[:, taken][:, None]))

    if mates > 4:
        return lax.fori_loop(0, mates - 1, skip, draws)
    for done in range(mates - 1):
        draws = skip(done, draws)
    return draws


def recombine(kind: str, key: Array, values: Array, mates: Array) -> Array:
    """One row per offspring, from the rows of `values` that its mates hold."""
    (count, size), width = mates.shape, values.shape[1]
    if kind == "none" or size == 1:
        return take(values, mates[:, 0])
    if kind == "intermediate":
        if size == len(values):
            return jnp.broadcast_to(values.mean(axis=0), (count, width))
        return values[mates].mean(axis=1)
    donors = jnp.take_along_axis(mates, random.integers(key, (count, width), size), axis=1)
    return jnp.take_along_axis(values, donors, axis=0)
