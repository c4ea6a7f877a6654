"""The two common evolutionary algorithms that Nicholson and White compare their selection event with."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.numerics import lazy, random
from jaxes.numerics.ranking import best_indices
from jaxes.numerics.rows import joined, take
from jaxes.operators import population, tournaments
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Individuals
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import INHERITED, SelfAdaptive
from jaxes.support.pytree import whole
from jaxes.support.stored_names import stored_as


@stored_as("parents told")
class CommonState(NamedTuple):
    parents: Individuals
    told: Array  # Stops at 2.


class _Common(SelfAdaptive):
    _mutations: ClassVar[tuple[str, ...]] = INHERITED

    popsize: int = whole(810, least=2)

    def start(self, key: Array, region: Region) -> CommonState:
        founders = population.scattered(key, self.popsize, region, MUTATIONS[self.mutation], from_start=True)
        return CommonState(founders, jnp.int32(0))

    def _bred(self, key: Array, mothers: Individuals, founding: Array) -> Individuals:
        born = population.mutated(random.fold(key, 1), mothers, MUTATIONS[self.mutation], self.adaptation)
        return lazy.either(founding, mothers, born)

    def _grown(self, memo: Individuals, fitness: Array, region: Region) -> Individuals:
        told = memo._replace(fitness=fitness)
        return population.turned_into_parents(told, MUTATIONS[self.mutation], region)

    def metrics(self, state: CommonState) -> dict[str, Array]:
        return population.averages(state.parents)


class CEAlpha(_Common):
    """Each offspring is a mutation of the winner of a binary tournament, and no parent survives."""

    name: ClassVar[str] = "ce-alpha"

    def batch_size(self, dim: int) -> int:
        return self.popsize

    def propose(
        self, key: Array, state: CommonState, region: Region
    ) -> tuple[Array, Individuals, CommonState]:
        won = tournaments.binary(random.fold(key, 0), state.parents.fitness, self.popsize, 0, self.popsize)
        mothers = jnp.where(state.told == 0, jnp.arange(self.popsize, dtype=jnp.int32), won)
        offspring = self._bred(key, take(state.parents, mothers), state.told == 0)
        return offspring.point, offspring, state

    def update(
        self, key: Array, state: CommonState, region: Region, memo: Individuals, fitness: Array
    ) -> CommonState:
        return CommonState(self._grown(memo, fitness, region), jnp.int32(1))


class CEBeta(_Common):
    """The better half of the population survives, and each of its members has one offspring."""

    name: ClassVar[str] = "ce-beta"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.popsize % 2:
            raise ValueError(f"popsize = {self.popsize} is odd, and half of it survives; make it even.")

    def batch_size(self, dim: int) -> int:
        return self.popsize // 2

    def propose(
        self, key: Array, state: CommonState, region: Region
    ) -> tuple[Array, Individuals, CommonState]:
        half = self.popsize // 2
        # The first two asks deliver the founders; each time, those that wait are at the front.
        mothers = jnp.where(
            state.told < 2, jnp.arange(half, dtype=jnp.int32), best_indices(state.parents.fitness, half)
        )
        offspring = self._bred(key, take(state.parents, mothers), state.told < 2)
        return offspring.point, offspring, state

    def update(
        self, key: Array, state: CommonState, region: Region, memo: Individuals, fitness: Array
    ) -> CommonState:
        half, born = self.popsize // 2, self._grown(memo, fitness, region)
        kept = jnp.where(
            state.told < 2,
            jnp.arange(half, self.popsize, dtype=jnp.int32),
            best_indices(state.parents.fitness, half),
        )
        return CommonState(joined(take(state.parents, kept), born), jnp.minimum(state.told + 1, 2))
