"""Lohmann's parallel populations, which mutate along the vectors between them."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.capabilities import Splittable
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import Spread
from jaxes.numerics import random
from jaxes.numerics.rows import joined, take
from jaxes.operators import population
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Individuals
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import SelfAdaptive
from jaxes.support.pytree import static, tunable, whole
from jaxes.support.stored_names import stored_as
from jaxes.topologies.exchanges import league_table
from jaxes.topologies.sites import Sites, in_rows, repeated, winners


@stored_as("parents started")
class LeaguesState(NamedTuple):
    parents: Individuals  # One for each population, in the order of the leagues.
    started: Array


class Leagues(SelfAdaptive, Splittable):
    """Many (1, λ) populations in leagues; for narrow valleys in a few variables."""

    name: ClassVar[str] = "leagues"
    _mutations: ClassVar[tuple[str, ...]] = ("rechenberg", "log-normal")

    mutation: str = static(default="rechenberg")
    populations: int = whole(100, least=2)
    popsize: int = whole(10)
    league_size: int = whole(20, least=2)
    neighbors: int = whole(20)
    elimination: float = tunable(0.1, least=0, most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.populations % self.league_size:
            raise ValueError(
                f"populations = {self.populations} is not a multiple of league_size = {self.league_size}; "
                "change one of them."
            )

    def batch_size(self, dim: int) -> int:
        return self.populations * self.popsize

    def unit_count(self) -> int:
        return self.populations

    def start(self, key: Array, region: Region) -> LeaguesState:
        parents = population.scattered(
            key, self.populations, region, MUTATIONS[self.mutation], from_start=True
        )
        return LeaguesState(parents, jnp.zeros((), bool))

    def _partners(self, key: Array, sites: Sites) -> Array:
        """For each offspring, one of the populations nearest to its own in rank."""
        count, own = min(self.neighbors, self.populations - 1), sites.indices[:, None]
        drawn = jnp.clip(own - count // 2, 0, self.populations - 1 - count) + sites.integers(
            key, self.popsize, count
        )
        return drawn + (drawn >= own)

    def _breed(self, key: Array, state: LeaguesState, region: Region, sites: Sites) -> Individuals:
        broods = repeated(sites.own(state.parents), self.popsize)
        z, noise = (sites.normal(random.fold(key, n), (self.popsize, 1), region.dtype) for n in range(2))
        partners = take(state.parents.point, self._partners(random.fold(key, 2), sites))
        cartesian = random.normal(
            random.fold(key, 3), (self.league_size, self.popsize, region.dim), region.dtype
        )
        place = sites.indices - (self.populations - self.league_size)  # In the last league.
        directions = jnp.where(
            place[:, None, None] < 0,
            (partners - broods.point) * z,  # (4)
            take(cartesian, jnp.maximum(place, 0)),  # (1)
        )
        vary = jax.vmap(MUTATIONS[self.mutation].vary, (0, 0, 0, None))
        step, traits = vary(broods.traits, directions, noise, self.adaptation)
        return in_rows(Individuals(broods.point + step, traits, broods.fitness))

    def propose(
        self, key: Array, state: LeaguesState, region: Region
    ) -> tuple[Array, Individuals, LeaguesState]:
        sites = Sites.of(self.partition, self.populations)
        offspring = self._breed(key, state, region, sites)
        offspring = population.leading_with_start(
            offspring, state.parents, ~state.started & (sites.first == 0)
        )
        return offspring.point, offspring, LeaguesState(state.parents, jnp.ones((), bool))

    def update(
        self, key: Array, state: LeaguesState, region: Region, memo: Individuals, fitness: Array
    ) -> LeaguesState:
        mutation, leagues = MUTATIONS[self.mutation], self.populations // self.league_size
        best = self.partition.whole(winners(memo, fitness, self.popsize, mutation, region), self.populations)
        eliminated = random.uniform(random.fold(key, 0), (leagues,), region.dtype) < self.elimination
        order, vacant = league_table(best.fitness, eliminated)
        newcomers = population.scattered(random.fold(key, 1), leagues, region, mutation)
        entrants = joined(best, newcomers)
        order = jnp.where(vacant, jnp.arange(self.populations, dtype=jnp.int32) + leagues, order)
        return state._replace(parents=take(entrants, order))

    def spread(self, state: LeaguesState) -> Spread:
        """Newcomers keep the lower leagues wide, so the upper half of the first one stands for the run."""
        top = take(state.parents, jnp.arange(max(self.league_size // 2, 2)))
        if self.populations == self.league_size:
            return population.spread(top)
        return Spread(top.point[0], jnp.abs(top.point - top.point[:1]).max(axis=0))

    def metrics(self, state: LeaguesState) -> dict[str, Array]:
        point, sigma = state.parents.point, state.parents.traits.sigma[0, 0]
        if self.populations == self.league_size:
            return {"sigma": sigma}
        return {"sigma": sigma * jnp.abs(point[1 : 1 + self.neighbors] - point[:1]).mean()}

    def patience(self, dim: int) -> int:
        return usual_patience(self.batch_size(dim), dim)
