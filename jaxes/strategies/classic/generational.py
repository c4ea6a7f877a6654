"""The classic generational strategies: (μ/ρ, λ), (μ/ρ + λ) and (1 + 1)."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.numerics.ranking import best_indices
from jaxes.numerics.rows import joined, take
from jaxes.operators import population
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Breeding, Individuals
from jaxes.operators.recombination import RECOMBINATIONS
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import SelfAdaptive
from jaxes.support.pytree import among, flag, static, whole
from jaxes.support.stored_names import stored_as


@stored_as("parents started")
class GenerationState(NamedTuple):
    parents: Individuals
    started: Array  # Whether anything has been asked.


class _Generational(SelfAdaptive):
    takes_any_number: ClassVar[bool] = True
    """Breed λ offspring from μ parents, then keep the best μ."""

    _elitist: ClassVar[bool]

    @abc.abstractmethod
    def _parent_count(self, dim: int) -> int: ...

    @abc.abstractmethod
    def _breeding(self, dim: int) -> Breeding: ...

    def _founders(self) -> Callable[..., Individuals]:
        return population.founders

    def start(self, key: Array, region: Region) -> GenerationState:
        parents = self._founders()(key, self._parent_count(region.dim), region, MUTATIONS[self.mutation])
        return GenerationState(parents, jnp.zeros((), bool))

    def propose(
        self, key: Array, state: GenerationState, region: Region
    ) -> tuple[Array, Individuals, GenerationState]:
        breeding = self._breeding(region.dim)
        mates = breeding.choose(key, self.batch_size(region.dim), self._parent_count(region.dim))
        offspring = breeding.offspring(key, state.parents, mates, region)
        offspring = population.leading_with_start(offspring, state.parents, ~state.started)
        return offspring.point, offspring, GenerationState(state.parents, jnp.ones((), bool))

    def update(
        self, key: Array, state: GenerationState, region: Region, memo: Individuals, fitness: Array
    ) -> GenerationState:
        mutation, size = MUTATIONS[self.mutation], self._parent_count(region.dim)
        pool = memo._replace(fitness=fitness)
        if self._elitist:  # Offspring come first and so win ties, which lets a run cross a plateau.
            pool = joined(pool, state.parents)
        elif fitness.size < size:
            raise ValueError(f"{self.name} needs at least parents = {size} candidates in one tell.")
        parents = take(pool, best_indices(pool.fitness, size))

        tried = jnp.isfinite(memo.fitness)
        successes = jnp.sum(tried & (fitness <= memo.fitness), dtype=region.dtype)
        trials = jnp.sum(tried, dtype=region.dtype)
        traits = mutation.react(
            mutation.settle(parents.traits), successes, trials, region.dim, self.adaptation
        )
        return state._replace(parents=parents._replace(traits=mutation.limit(traits, region)))

    def metrics(self, state: GenerationState) -> dict[str, Array]:
        return {"sigma": state.parents.traits.sigma[0].mean()}


class CommaES(_Generational):
    """The (μ/ρ, λ) strategy: parents are chosen from the offspring alone."""

    name: ClassVar[str] = "es"
    _elitist: ClassVar[bool] = False

    popsize: int | None = whole(None)
    parents: int | None = whole(None)
    mates: int | None = whole(None)
    recombination: str = among("intermediate", RECOMBINATIONS)
    step_recombination: str = among("intermediate", RECOMBINATIONS)
    scatter: bool = flag(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.parents and self.mates and self.mates > self.parents:
            raise ValueError(f"mates = {self.mates} exceeds parents = {self.parents}; lower mates.")
        for option, value in (("parents", self.parents), ("mates", self.mates)):
            if not self._elitist and self.popsize and value and value > self.popsize:
                raise ValueError(
                    f"{option} = {value} exceeds popsize = {self.popsize}; raise popsize, or use 'plus-es'."
                )

    def _founders(self) -> Callable[..., Individuals]:
        return population.founders_apart if self.scatter else population.founders

    def _parent_count(self, dim: int) -> int:
        usual = self.popsize // 4 if self.popsize else 3 + int(math.log(dim))
        return self.parents or max(usual, self.mates or 1)

    def batch_size(self, dim: int) -> int:
        return self.popsize or max(4 * self._parent_count(dim), 10)

    def _breeding(self, dim: int) -> Breeding:
        mates = self.mates or self._parent_count(dim)
        mutation = MUTATIONS[self.mutation]
        return Breeding(mutation, self.adaptation, mates, self.recombination, self.step_recombination)


class PlusES(CommaES):
    """The (μ/ρ + λ) strategy: parents survive until an offspring is as good."""

    name: ClassVar[str] = "plus-es"
    _elitist: ClassVar[bool] = True


class OnePlusOne(_Generational):
    """The (1 + 1) strategy: one parent and one offspring; quick on simple, smooth problems."""

    name: ClassVar[str] = "one-plus-one"
    _elitist: ClassVar[bool] = True

    mutation: str = static(default="one-fifth")

    def _parent_count(self, dim: int) -> int:
        return 1

    def batch_size(self, dim: int) -> int:
        return 1

    def _breeding(self, dim: int) -> Breeding:
        return Breeding(MUTATIONS[self.mutation], self.adaptation, 1, "none", "none")
