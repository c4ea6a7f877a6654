"""Steady-state strategies, which select after every evaluation (Wakunda and Zell).

Any number of candidates may be outstanding, and be told in any order. A step reads one parent and
writes one slot, so its cost hardly depends on the number of parents.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.capabilities import Asynchronous
from jaxes.core.stopping import usual_patience
from jaxes.numerics import random
from jaxes.numerics.rows import put, take
from jaxes.operators import population, replacement
from jaxes.operators.mutation import MUTATIONS, Traits
from jaxes.operators.population import Breeding, Individuals
from jaxes.operators.recombination import RECOMBINATIONS
from jaxes.operators.replacement import Admission
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import SelfAdaptive
from jaxes.support.pytree import among, static, tunable, whole
from jaxes.support.stored_names import stored_as


@stored_as("parents asked told oldest memory sigma")
class PoolState(NamedTuple):
    parents: Individuals
    asked: Array  # Both counts stop at the number of parents, by when the founders are through.
    told: Array
    oldest: Array
    memory: Any  # The admission rule's.
    sigma: Array  # The step size of the last candidate told.


@stored_as("child parent")
class Birth(NamedTuple):
    child: Individuals
    parent: Array


class _SteadyState(SelfAdaptive, Asynchronous):
    parents: int = whole(20)
    replace: str = among("oldest", replacement.REPLACEMENTS)
    mutation: str = static(default="covariance")
    mates: int = whole(1)
    recombination: str = among("intermediate", RECOMBINATIONS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mates > self.parents:
            raise ValueError(f"mates = {self.mates} exceeds parents = {self.parents}; lower mates.")

    @abc.abstractmethod
    def _admission(self) -> Admission: ...

    def batch_size(self, dim: int) -> int:
        return 1

    def start(self, key: Array, region: Region) -> PoolState:
        parents = population.founders(key, self.parents, region, MUTATIONS[self.mutation])
        memory = self._admission().start(jax.tree.map(lambda leaf: leaf[:1], parents))
        return PoolState(
            parents, jnp.int32(0), jnp.int32(0), jnp.int32(0), memory, jnp.ones((), region.dtype)
        )

    def propose(self, key: Array, state: PoolState, region: Region) -> tuple[Array, Birth, PoolState]:
        mutation = MUTATIONS[self.mutation]
        breeding = Breeding(mutation, self.adaptation, self.mates, self.recombination, self.recombination)
        # Founders descend from the start point, which slot `asked` still holds.
        mates = jnp.where(state.asked < self.parents, state.asked, breeding.choose(key, 1, self.parents))
        child = breeding.offspring(key, state.parents, mates, region)
        child = population.leading_with_start(child, state.parents, state.asked == 0)
        state = state._replace(asked=jnp.minimum(state.asked + 1, self.parents))
        return child.point, Birth(child, mates[:, 0]), state

    def update(self, key: Array, state: PoolState, region: Region, memo: Birth, fitness: Array) -> PoolState:
        return population.one_by_one(self._select, key, state, region, memo, fitness)

    def _select(self, key: Array, state: PoolState, region: Region, memo: Birth, fitness: Array) -> PoolState:
        mutation, parents, child = MUTATIONS[self.mutation], state.parents, memo.child
        if mutation.reacts:  # Both the child and its parent's slot learn from the outcome.
            tried = jnp.isfinite(child.fitness[0])
            won = tried & (fitness[0] <= child.fitness[0])
            successes, trials = won.astype(region.dtype), tried.astype(region.dtype)

            def react(traits: Traits) -> Traits:
                return mutation.limit(
                    mutation.react(traits, successes, trials, region.dim, self.adaptation), region
                )

            child = child._replace(traits=react(child.traits))
            traits = put(parents.traits, memo.parent[0], react(take(parents.traits, memo.parent)))
            parents = parents._replace(traits=traits)

        founding = state.told < self.parents
        slot = replacement.victim(self.replace, random.fold(key, 5), parents.fitness, state.oldest)
        slot = jnp.where(founding, state.told, slot)
        memory, entrant, admitted = self._admission().judge(
            state.memory, child._replace(fitness=fitness), take(parents.fitness, slot), founding
        )
        admitted = (admitted | founding) & jnp.isfinite(entrant.fitness[0])
        entrant = entrant._replace(traits=mutation.limit(mutation.settle(entrant.traits), region))
        return PoolState(
            parents=put(parents, jnp.where(admitted, slot, self.parents), entrant),
            asked=state.asked,
            told=state.told + founding,
            oldest=(state.oldest + (admitted & ~founding)) % self.parents,
            memory=memory,
            sigma=child.traits.sigma.mean(),
        )

    def metrics(self, state: PoolState) -> dict[str, Array]:
        return {"sigma": state.sigma}

    def patience(self, dim: int) -> int:
        return usual_patience(self.parents, dim)


class SteadyState(_SteadyState):
    """The standard (μ + 1) strategy: a newcomer replaces the worst parent if it is better."""

    name: ClassVar[str] = "steady-state"

    replace: str = static(default="worst")
    accept: str = among("better", ["better", "always"])

    def _admission(self) -> Admission:
        return replacement.IfBetter() if self.accept == "better" else replacement.Always()


class LocalTournament(_SteadyState):
    """Steady state in which the best of every `popsize` newcomers replaces the oldest parent."""

    name: ClassVar[str] = "local-tournament"

    popsize: int = whole(5)

    def _admission(self) -> Admission:
        return replacement.Tournament(self.popsize)


class Median(_SteadyState):
    """Steady state with median selection, which adapts like (μ, λ) but never waits for a generation."""

    name: ClassVar[str] = "median"

    buffer: int | None = whole(None)
    acceptance: float = tunable(0.15, least=1e-6, most=1)

    def _admission(self) -> Admission:
        # A buffer that is long beside the population lags, and admits too much.
        return replacement.MedianLimit(self.buffer or max(10, 2 * self.parents), self.acceptance)
