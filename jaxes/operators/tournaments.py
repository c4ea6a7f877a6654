"""Selection by tournaments between two individuals."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.numerics import random
from jaxes.numerics.rows import take
from jaxes.operators.recombination import choose_mates

_COMPARE_UP_TO = 64


def binary(key: Array, fitness: Array, count: int, first: Any, size: Any) -> Array:
    """The winners of `count` tournaments among the `size` rows from `first` on, with replacement."""
    one, other = (first + random.integers(random.fold(key, side), (count,), size) for side in range(2))
    return jnp.where(take(fitness, other) < take(fitness, one), other, one)


def to_the_death(key: Array, fitness: Array, survivors: int) -> Array:
    """Who is left if the worse of two random individuals dies, again and again. The first wins a tie.

    Let each winner stand for all whom it has beaten. Every tournament then merges two random groups,
    which is Kingman's coalescent, and the survivors are the best of each group. Its k groups can be
    drawn at once: put everyone at a random place on a circle, and cut it at k of them.
    """
    size = fitness.size
    index = jnp.arange(size, dtype=jnp.int32)
    # The remainder keeps all places distinct.
    place = random.integers(random.fold(key, 0), (size,), 2**31 // size) * size + index
    cuts = take(place, choose_mates(random.fold(key, 1), 1, size, survivors)[0])
    if survivors <= _COMPARE_UP_TO:
        group = jnp.sum(cuts[:, None] <= place[None], axis=0, dtype=jnp.int32) % survivors
    else:
        group = jnp.searchsorted(jnp.sort(cuts), place, side="right") % survivors
    best = jnp.full(survivors, jnp.inf, fitness.dtype).at[group].min(fitness)
    return (
        jnp.full(survivors, size - 1, jnp.int32).at[group].min(jnp.where(fitness == best[group], index, size))
    )
