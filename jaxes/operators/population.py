"""Populations of individuals that carry their own step sizes, and how they breed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.strategy import Spread
from jaxes.numerics import random
from jaxes.numerics.rows import take
from jaxes.operators.mutation import Mutation, Traits
from jaxes.operators.recombination import choose_mates, recombine
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as


@stored_as("point traits fitness")
class Individuals(NamedTuple):
    point: Array
    traits: Traits
    fitness: Array  # +inf until evaluated. Offspring hold their first parent's until they are told.


def one_by_one(
    update: Callable[..., Any], key: Array, state: Any, region: Region, memo: Any, fitness: Array
) -> Any:
    """Tell any number of candidates to an `update` that takes a single one."""
    if fitness.size == 1:
        return update(key, state, region, memo, fitness)

    def tell(index: Array, state: Any) -> Any:
        return update(random.fold(key, index), state, region, *take((memo, fitness), index[None]))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(fitness.size), tell, state)


def founders(key: Array, count: int, region: Region, mutation: Mutation) -> Individuals:
    """`count` unevaluated copies of the start point."""
    point = jnp.broadcast_to(region.sample(key), (count, region.dim))
    return Individuals(point, mutation.start(count, region), jnp.full(count, jnp.inf, region.dtype))


def founders_apart(key: Array, count: int, region: Region, mutation: Mutation) -> Individuals:
    """`count` unevaluated individuals, each at a start point of its own; with x0, all are at x0."""
    point = jax.vmap(region.sample)(random.first_and_folded(key, count))
    return Individuals(point, mutation.start(count, region), jnp.full(count, jnp.inf, region.dtype))


def scattered(
    key: Array, count: int, region: Region, mutation: Mutation, from_start: bool = False
) -> Individuals:
    """Like `founders_apart`, but one step away from x0; with `from_start`, the first stays there."""
    apart = founders_apart(key, count, region, mutation)
    moves = (region.low == region.high)[None] & (jnp.arange(count) >= from_start)[:, None]
    step = random.normal(random.fold(key, 0), apart.point.shape, region.dtype)
    return apart._replace(point=apart.point + jnp.where(moves, step, 0))


def mutated(key: Array, parents: Individuals, mutation: Mutation, rate: Any) -> Individuals:
    """One offspring of each parent."""
    count, dim = parents.point.shape
    draws = random.normal(key, (count * (dim + mutation.noise_size(dim)),), parents.point.dtype)
    z, noise = (part.reshape(count, part.size // count) for part in jnp.split(draws, [count * dim]))
    step, traits = mutation.vary(parents.traits, z, noise, rate)
    return Individuals(parents.point + step, traits, parents.fitness)


def turned_into_parents(chosen: Individuals, mutation: Mutation, region: Region) -> Individuals:
    """Selected offspring with their traits complete, and next to the box, where they can be compared."""
    traits = mutation.limit(mutation.settle(chosen.traits), region)
    return Individuals(region.mirror(chosen.point), traits, chosen.fitness)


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
        mixes = self.mates > 1 and self.recombination != "none"
        point = region.mirror(parents.point) if mixes else parents.point
        point = recombine(self.recombination, random.fold(key, 1), point, mates)
        sigma = recombine(self.step_recombination, random.fold(key, 2), parents.traits.sigma, mates)
        memory, fitness = take((parents.traits.memory, parents.fitness), mates[:, 0])
        blends = Individuals(point, Traits(sigma, memory), fitness)
        return mutated(random.fold(key, 3), blends, self.mutation, self.rate)


def leading_with_start(offspring: Individuals, parents: Individuals, first: Array) -> Individuals:
    """In the `first` ask, send out the start point as it is, so that no result is worse than x0."""
    unchanged = first & (jnp.arange(len(offspring.point)) == 0)
    return offspring._replace(point=jnp.where(unchanged[:, None], parents.point[:1], offspring.point))


def averages(population: Individuals) -> dict[str, Array]:
    """For the history. The mean fitness leaves failures out."""
    known = jnp.isfinite(population.fitness)
    shares = jnp.where(known, population.fitness / jnp.sum(known, dtype=population.fitness.dtype), 0)
    return {
        "sigma": population.traits.sigma.mean(),
        "mean_fun": jnp.where(known.any(), shares.sum(), jnp.inf),
    }


def spread(population: Individuals) -> Spread:
    """A population has converged when its steps and its extent both have."""
    point = population.point
    return Spread(point[0], jnp.maximum(population.traits.sigma, jnp.abs(point - point[:1])).max(axis=0))
