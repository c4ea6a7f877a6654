"""Diffusion lattices: one individual per site, which mates with its neighbours.

The algorithm is that of section 3 of the paper on dynamic neighbourhoods; see
docs/papers/dynamic-neighborhoods.md.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.capabilities import Splittable
from jaxes.core.options import store_options
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import Spread
from jaxes.numerics import lazy, random
from jaxes.numerics.rows import take
from jaxes.operators import population
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Individuals
from jaxes.operators.recombination import RECOMBINATIONS
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import INHERITED, SelfAdaptive
from jaxes.support.pytree import among, static, tunable, whole
from jaxes.support.stored_names import stored_as
from jaxes.topologies import borders, graphs, links
from jaxes.topologies.links import Links
from jaxes.topologies.sites import Sites, in_rows, repeated, winners

CENSUS = ("neighbors", "next_nearest", "isolated")


@stored_as("parents before links started")
class LatticeState(NamedTuple):
    parents: Individuals
    before: Array  # Their points a generation ago.
    links: Any
    started: Array


@stored_as("individual mate")
class Child(NamedTuple):
    individual: Individuals
    mate: Array


def _blend(kind: str, key: Array, sites: Sites, own: Array, mates: Array) -> Array:
    """Recombination of two parents. The axes are (site, offspring, variable)."""
    if kind == "none":
        return own
    if kind == "intermediate":
        return own / 2 + mates / 2
    return jnp.where(sites.integers(key, own[0].size, 2).reshape(own.shape) == 0, own, mates)


class _Diffusion(SelfAdaptive, Splittable):
    _mutations: ClassVar[tuple[str, ...]] = INHERITED
    _reads_outcomes: ClassVar[bool] = False

    sites: int | None = whole(None)
    popsize: int = whole(5)
    recombination: str = among("intermediate", RECOMBINATIONS)
    step_recombination: str = among("discrete", RECOMBINATIONS)

    def unit_count(self) -> int:
        return self.sites or 100

    @abc.abstractmethod
    def _first_links(self, key: Array, region: Region) -> Any: ...

    @abc.abstractmethod
    def _mates(self, key: Array, state: LatticeState, sites: Sites) -> Array:
        """A neighbour for each offspring of each site."""

    @abc.abstractmethod
    def _rewire(self, key: Array, state: LatticeState, outcomes: Any) -> Any:
        """The next links. `outcomes` has each offspring's mate, and whether it lost to a sibling."""

    @abc.abstractmethod
    def _census(self, state: LatticeState) -> tuple[Any, Any, Any]: ...

    def _borders(self) -> borders.Borders | None:
        """If the state has only the sites of this part."""
        return None

    def own_state(self, state: LatticeState) -> LatticeState:
        return self._with_sites(self.partition.own, state)

    def whole_state(self, state: LatticeState) -> LatticeState:
        return self._with_sites(self.partition.whole, state)

    def _with_sites(self, change: Callable[[Any, int], Any], state: LatticeState) -> LatticeState:
        if self._borders() is None:
            return state
        parents, before = change((state.parents, state.before), self.unit_count())
        return state._replace(parents=parents, before=before)

    def batch_size(self, dim: int) -> int:
        return self.unit_count() * self.popsize

    def start(self, key: Array, region: Region) -> LatticeState:
        parents = population.founders_apart(key, self.unit_count(), region, MUTATIONS[self.mutation])
        first = self._first_links(random.fold(key, 7), region)
        return LatticeState(parents, parents.point, first, jnp.zeros((), bool))

    def _breed(self, key: Array, state: LatticeState, region: Region, sites: Sites) -> Child:
        mutation, parents = MUTATIONS[self.mutation], state.parents
        mates, heritable = (
            self._mates(random.fold(key, 0), state, sites),
            (parents.point, parents.traits.sigma),
        )
        if (border := self._borders()) is None:
            own, others = repeated(sites.own(parents), self.popsize), take(heritable, mates)
        else:
            own, others = repeated(parents, self.popsize), border.rows(heritable, mates)
        point = _blend(self.recombination, random.fold(key, 1), sites, own.point, others[0])
        sigma = _blend(self.step_recombination, random.fold(key, 2), sites, own.traits.sigma, others[1])
        z = sites.normal(random.fold(key, 3), (self.popsize, region.dim), region.dtype)
        noise = sites.normal(
            random.fold(key, 4), (self.popsize, mutation.noise_size(region.dim)), region.dtype
        )
        vary = jax.vmap(mutation.vary, (0, 0, 0, None))
        step, traits = vary(own.traits._replace(sigma=sigma), z, noise, self.adaptation)
        return in_rows(Child(Individuals(point + step, traits, own.fitness), mates))

    def propose(self, key: Array, state: LatticeState, region: Region) -> tuple[Array, Child, LatticeState]:
        sites = Sites.of(self.partition, self.unit_count())
        offspring, mates = self._breed(key, state, region, sites)
        offspring = population.leading_with_start(
            offspring, state.parents, ~state.started & (sites.first == 0)
        )
        return offspring.point, Child(offspring, mates), state._replace(started=jnp.ones((), bool))

    def update(
        self, key: Array, state: LatticeState, region: Region, memo: Child, fitness: Array
    ) -> LatticeState:
        parents = winners(memo.individual, fitness, self.popsize, MUTATIONS[self.mutation], region)
        lost = fitness.reshape(-1, self.popsize) > parents.fitness[:, None]
        outcomes = (memo.mate.reshape(lost.shape), lost) if self._reads_outcomes else ()
        if self._borders() is None:
            parents, outcomes = self.partition.whole((parents, outcomes), self.unit_count())
        state = state._replace(parents=parents, before=state.parents.point)
        return state._replace(links=self._rewire(key, state, outcomes))

    def spread(self, state: LatticeState) -> Spread:
        """Sites that are cut off may settle apart, so what counts is that none of them moves."""
        parents = state.parents
        moves = jnp.maximum(parents.traits.sigma, jnp.abs(parents.point - state.before))
        center = parents.point[jnp.argmin(parents.fitness)]
        if self._borders() is None:
            return Spread(center, moves.max(axis=0))
        taken = self.partition.rows(self.unit_count(), 1)[1]
        spread = Spread(center, jnp.where(taken[:, None], moves, 0).max(axis=0))
        (centers, deviations), best = self.partition.stacked((spread, parents.fitness.min()))
        return Spread(centers[jnp.argmin(best)], deviations.max(axis=0))

    def metrics(self, state: LatticeState) -> dict[str, Array]:
        steps = state.parents.traits.sigma
        if self._borders() is None:
            sigma = steps.mean()
        else:
            taken = self.partition.rows(self.unit_count(), 1)[1]
            sigma = (
                self.partition.stacked(jnp.where(taken, steps.mean(axis=1), 0).sum()).sum()
                / self.unit_count()
            )
        census = (jnp.asarray(value, sigma.dtype) for value in self._census(state))
        return {"sigma": sigma, **dict(zip(CENSUS, census, strict=True))}

    def patience(self, dim: int) -> int:
        return usual_patience(self.batch_size(dim), dim)


class StaticLattice(_Diffusion):
    """A fixed lattice of individuals, on which good points spread from neighbour to neighbour."""

    name: ClassVar[str] = "lattice"

    topology: Any = static(default="torus")

    def __post_init__(self) -> None:
        super().__post_init__()
        store_options(self, topology=graphs.read(self.topology))
        graphs.read_size("sites", self.sites, self.topology)

    def unit_count(self) -> int:
        return getattr(self.topology, "size", None) or super().unit_count()

    def _borders(self) -> borders.Borders | None:
        if self.partition.parts == 1 or self.partition.keeps_copies:
            return None
        graph = graphs.build(self.topology, self.unit_count())
        return borders.of(graph, self.partition) if isinstance(graph, graphs.Graph) else None

    def _first_links(self, key: Array, region: Region) -> tuple[()]:
        return ()

    def _mates(self, key: Array, state: LatticeState, sites: Sites) -> Array:
        return graphs.build(self.topology, self.unit_count()).choose(key, sites, self.popsize)

    def _rewire(self, key: Array, state: LatticeState, outcomes: Any) -> tuple[()]:
        return ()

    def _census(self, state: LatticeState) -> tuple[float, float, float]:
        return graphs.build(self.topology, self.unit_count()).census


@stored_as("links age")
class Wiring(NamedTuple):
    links: Links
    age: Array  # Generations since they last changed.


class _Dynamic(_Diffusion):
    neighbors: float = tunable(5.0, least=0)
    freeze: float = tunable(1.0, least=1)

    @abc.abstractmethod
    def _rule(self, key: Array, state: LatticeState, outcomes: Any) -> Links: ...

    def _first_links(self, key: Array, region: Region) -> Wiring:
        return Wiring(links.at_random(key, self.unit_count(), self.neighbors), jnp.int32(0))

    def _mates(self, key: Array, state: LatticeState, sites: Sites) -> Array:
        return links.choose(key, state.links.links, sites, self.popsize)

    def _rewire(self, key: Array, state: LatticeState, outcomes: Any) -> Wiring:
        wiring = state.links._replace(age=state.links.age + 1)
        return lazy.when(
            wiring.age >= self.freeze,
            lambda _: Wiring(self._rule(key, state, outcomes), jnp.int32(0)),
            wiring,
        )

    def _census(self, state: LatticeState) -> tuple[Array, Array, Array]:
        return state.links.links.census(state.before.dtype)

    def metrics(self, state: LatticeState) -> dict[str, Array]:
        return super().metrics(state) | {"first_site_neighbors": links.sizes(state.links.links.near)[0]}


class Halpern(_Dynamic):
    """A lattice whose sites cut their worst neighbours and link to their best next-nearest ones."""

    name: ClassVar[str] = "halpern"

    decoupling: float = tunable(0.4, least=0, most=1)
    coupling: float = tunable(0.4, least=0, most=1)

    def _rule(self, key: Array, state: LatticeState, outcomes: Any) -> Links:
        return links.by_fitness(state.links.links, state.parents.fitness, self.decoupling, self.coupling)


class AdaptiveLattice(_Dynamic):
    """A lattice whose sites drop mates that gave poor offspring, and find new ones at random."""

    name: ClassVar[str] = "adaptive-lattice"
    _reads_outcomes: ClassVar[bool] = True

    threshold: float = tunable(20.0, least=0)
    additions: int = whole(20)

    def _rule(self, key: Array, state: LatticeState, outcomes: Any) -> Links:
        mates, lost = outcomes
        return links.by_success(key, state.links.links, mates, lost, self.threshold, self.additions)
