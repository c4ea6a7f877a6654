"""Halpern's algorithm on a structurally dynamic cellular automaton.

It is built from the account in section 2.2 of the paper on dynamic neighbourhoods.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import Replacements
from jaxes.numerics import lazy, random
from jaxes.numerics.ranking import best_indices
from jaxes.numerics.rows import take
from jaxes.operators import population
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Individuals
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import WithParents
from jaxes.strategies.populations.lattices import CENSUS
from jaxes.support.pytree import tunable, whole
from jaxes.support.stored_names import stored_as
from jaxes.topologies import links
from jaxes.topologies.links import Links
from jaxes.topologies.sites import Sites


@stored_as("parents links told")
class AutomatonState(NamedTuple):
    parents: Individuals
    links: Links
    told: Array  # Stops at 2: the first two asks deliver the founders.


class HalpernAutomaton(WithParents):
    """Halpern's own algorithm: dynamic links, small fixed mutations, and the worse half replaced."""

    name: ClassVar[str] = "halpern-automaton"

    sites: int = whole(100, least=2)
    neighbors: float = tunable(5.0, least=0)
    decoupling: float = tunable(0.4, least=0, most=1)
    coupling: float = tunable(0.4, least=0, most=1)
    mutation_rate: float = tunable(0.1, least=0, most=1)
    increment: float = tunable(0.5, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sites % 2:
            raise ValueError(f"sites = {self.sites} is odd, and half of them are replaced; make it even.")

    def batch_size(self, dim: int) -> int:
        return self.sites // 2

    def start(self, key: Array, region: Region) -> AutomatonState:
        parents = population.scattered(key, self.sites, region, MUTATIONS["log-normal"], from_start=True)
        first = links.at_random(random.fold(key, 7), self.sites, self.neighbors, none_isolated=True)
        return AutomatonState(parents, first, jnp.int32(0))

    def _founders(self, state: AutomatonState) -> Array:
        half = self.sites // 2
        return jnp.minimum(state.told, 1) * half + jnp.arange(half, dtype=jnp.int32)

    def propose(
        self, key: Array, state: AutomatonState, region: Region
    ) -> tuple[Array, Array, AutomatonState]:
        point, shape = state.parents.point, (self.sites // 2, region.dim)
        # In random order, so that the offspring land on the vacant sites at random.
        mothers = best_indices(random.uniform(random.fold(key, 0), (self.sites,), region.dtype), shape[0])
        fathers = take(links.choose(random.fold(key, 1), state.links, Sites(0, self.sites), 1)[:, 0], mothers)
        chance, size = (random.uniform(random.fold(key, n), shape, region.dtype) for n in (2, 3))
        increments = jnp.where(chance < self.mutation_rate, self.increment * (2 * size - 1), 0)
        offspring = take(point, mothers) / 2 + take(point, fathers) / 2 + increments
        offspring = jnp.where(state.told < 2, take(point, self._founders(state)), offspring)
        return offspring, offspring, state

    def replaced(self, state: AutomatonState, region: Region, memo: Array, new: Replacements) -> Array:
        return new.over(memo, region)

    def update(
        self, key: Array, state: AutomatonState, region: Region, memo: Array, fitness: Array
    ) -> AutomatonState:
        parents = state.parents
        worse_half = best_indices(parents.fitness, self.sites)[self.sites // 2 :]
        vacant = jnp.where(state.told < 2, self._founders(state), worse_half)
        point, fitness = jax.tree.map(
            lambda old, new: old.at[vacant].set(new),
            (parents.point, parents.fitness),
            (region.mirror(memo), fitness),
        )
        rewired = links.by_fitness(state.links, fitness, self.decoupling, self.coupling)
        return AutomatonState(
            parents._replace(point=point, fitness=fitness),
            lazy.either(state.told > 0, rewired, state.links),
            jnp.minimum(state.told + 1, 2),
        )

    def metrics(self, state: AutomatonState) -> dict[str, Array]:
        census = state.links.census(state.parents.point.dtype)
        sigma = jnp.asarray(self.increment, state.parents.point.dtype)
        return {"sigma": sigma, **dict(zip(CENSUS, census, strict=True))}

    def patience(self, dim: int) -> int:
        return usual_patience(self.sites, dim)
