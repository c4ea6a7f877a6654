"""Populations of individuals that carry their own step sizes, and how they breed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core import random
from jaxes.core.space import Region
from jaxes.core.strategy import Spread
from jaxes.operators.mutation import Mutation, Traits
from jaxes.operators.recombination import choose_mates, recombine


class Individuals(NamedTuple):
    point: Array
    traits: Traits
    fitness: Array  # +inf until evaluated. Offspring hold their first parent's until they are told.


def take(tree: Any, index: Array) -> Any:
    """Rows `index` of every leaf."""
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), tree)


def put(tree: Any, index: Array, rows: Any) -> Any:
    """Write the single row of `rows` at `index`, in place. An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, row: leaf.at[index].set(row[0], mode="drop"), tree, rows)


def founders(key: Array, count: int, region: Region, mutation: Mutation) -> Individuals:
    """`count` unevaluated copies of the start point."""
    point = jnp.broadcast_to(region.sample(key), (count, region.dim))
    return Individuals(point, mutation.start(count, region), jnp.full(count, jnp.inf, region.dtype))


class Breeding(NamedTuple):
    """How offspring are made."""

    mutation: Mutation
    rate: Any
    mates: int
    recombination: str
    step_recombination: str

    def choose(self, key: Array, count: int, parents: int) -> Array:
        """The mates of `count` offspring."""
        return choose_mates(random.fold(key, 0), count, parents, self.mates)

    def offspring(self, key: Array, parents: Individuals, mates: Array, region: Region) -> Individuals:
        count, dim = len(mates), region.dim
        mixes = self.mates > 1 and self.recombination != "none"
        point = region.mirror(parents.point) if mixes else parents.point
        point = recombine(self.recombination, random.fold(key, 1), point, mates)
        sigma = recombine(self.step_recombination, random.fold(key, 2), parents.traits.sigma, mates)
        memory, fitness = take((parents.traits.memory, parents.fitness), mates[:, 0])
        size = count * (dim + self.mutation.noise_size(dim))
        draws = random.normal(random.fold(key, 3), (size,), region.dtype)
        z, noise = (part.reshape(count, part.size // count) for part in jnp.split(draws, [count * dim]))
        step, traits = self.mutation.vary(Traits(sigma, memory), z, noise, self.rate)
        return Individuals(point + step, traits, fitness)


def leading_with_start(offspring: Individuals, parents: Individuals, first: Array) -> Individuals:
    """In the `first` ask, send out the start point as it is, so that no result is worse than x0."""
    unchanged = first & (jnp.arange(len(offspring.point)) == 0)
    return offspring._replace(point=jnp.where(unchanged[:, None], parents.point[:1], offspring.point))


def spread(population: Individuals) -> Spread:
    """A population has converged when its steps and its extent both have."""
    point = population.point
    return Spread(point[0], jnp.maximum(population.traits.sigma, jnp.abs(point - point[:1])).max(axis=0))
