"""Nicholson and White's selection event: a population grows unselected, then collapses.

Where no generation of a cycle needs the fitness of the one before, an `ask` delivers the whole
cycle. With fractional growth some parents are chosen by tournament, so the cycle's individuals are
born in order, a few per `ask`.
"""

import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.capabilities import Positional
from jaxes.numerics import lazy, random
from jaxes.numerics.rows import joined, take
from jaxes.operators import population, tournaments
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Individuals
from jaxes.space.region import Region
from jaxes.strategies.classic.individuals import INHERITED, SelfAdaptive
from jaxes.support import checks
from jaxes.support.pytree import flag, static, whole
from jaxes.support.stored_names import stored_as

_MOST_INDIVIDUALS = 2**26


class Cycle(NamedTuple):
    """The generations between two events. Rows hold the survivors, then all others in order of birth."""

    sizes: tuple[int, ...]  # Of the population, from the survivors on.
    ends: tuple[int, ...]  # The row after each generation's last; its population is the rows before it.
    piece: int | None  # The births per `ask`, unless all come at once.

    @property
    def births(self) -> int:
        return self.ends[-1] - self.ends[0]


@functools.cache
def plan(parents: int, period: int, growth: float, keep_parents: bool) -> Cycle:
    sizes, births = [parents], []
    for generation in range(1, period + 1):
        kept = sizes[-1] * keep_parents
        births.append(max(round(parents * (growth + keep_parents) ** generation) - kept, sizes[-1]))
        sizes.append(kept + births[-1])
    piece = None
    if any(count % size for count, size in zip(births[1:], sizes[1:], strict=False)):
        # With at most `parents` births at a time, every parent and every entrant of a tournament has
        # been told. The last generation grows by at most 1%, to fill the last piece.
        piece = max(n for n in range(1, parents + 1) if -sum(births) % n <= births[-1] // 100)
        extra = -sum(births) % piece
        births[-1], sizes[-1] = births[-1] + extra, sizes[-1] + extra
    return Cycle(tuple(sizes), tuple(itertools.accumulate(births, initial=parents)), piece)


@stored_as("parents family born events")
class EventState(NamedTuple):
    parents: Individuals  # The survivors of the last event.
    family: Any  # In pieces: all rows of the cycle.
    born: Array  # In pieces: the births of this cycle so far.
    events: Array


class SelectionEvent(SelfAdaptive, Positional):
    """A population that grows for some generations without selection, and then collapses."""

    name: ClassVar[str] = "selection-event"
    _mutations: ClassVar[tuple[str, ...]] = INHERITED

    parents: int = whole(30)
    period: int = whole(3)
    growth: float | None = static(default=None, check=functools.partial(checks.number, least=1))
    popsize: int | None = whole(None)
    keep_parents: bool = flag(False)
    evaluate_all: bool = flag(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.growth and self.popsize:
            raise ValueError("growth follows from popsize, the size before an event; give only one of them.")
        given = f"popsize = {self.popsize}" if self.popsize else f"growth = {self._growth():g}"
        factor = max(self._growth() + self.keep_parents, 1)
        if self.period * np.log(factor) > np.log(_MOST_INDIVIDUALS / self.parents) or self.period > 1000:
            raise ValueError(
                f"period = {self.period} with {given} gives too many individuals; shorten the period, or "
                "give a smaller popsize, the size before an event."
            )
        if self._growth() < 1 - 1e-9 or self._cycle().sizes[-1] <= self.parents:
            raise ValueError(
                f"{given} is too small for parents = {self.parents} and period = {self.period}: each "
                "individual needs an offspring, and the population must grow; raise it."
            )

    def _growth(self) -> float:
        if self.popsize:
            return (self.popsize / self.parents) ** (1 / self.period) - self.keep_parents
        return self.growth or 3.0

    def _cycle(self) -> Cycle:
        return plan(self.parents, self.period, self._growth(), self.keep_parents)

    def generation_size(self, dim: int) -> int:
        cycle = self._cycle()
        return cycle.births if cycle.piece or self.keep_parents or self.evaluate_all else cycle.sizes[-1]

    def batch_size(self, dim: int) -> int:
        return self._cycle().piece or self.generation_size(dim)

    def start(self, key: Array, region: Region) -> EventState:
        cycle, mutation = self._cycle(), MUTATIONS[self.mutation]
        parents = population.founders_apart(key, self.parents, region, mutation)
        family = take(parents, jnp.zeros(cycle.ends[-1], jnp.int32)) if cycle.piece else ()
        return EventState(parents, family, jnp.int32(0), jnp.zeros((), region.dtype))

    def _mutated(self, key: Array, parents: Individuals) -> Individuals:
        return population.mutated(key, parents, MUTATIONS[self.mutation], self.adaptation)

    def _all_at_once(self, key: Array, living: Individuals, region: Region) -> Individuals:
        generations = []
        for generation, (before, end) in enumerate(itertools.pairwise(self._cycle().ends)):
            size = len(living.point)
            each, rest = divmod(end - before, size)
            mothers = jax.tree.map(
                lambda leaf, each=each: jnp.tile(leaf, (each, *[1] * (leaf.ndim - 1))), living
            )
            if rest:
                won = tournaments.binary(random.fold(key, 0), living.fitness, rest, 0, size)
                mothers = joined(mothers, take(living, won))
            generations.append(self._mutated(random.fold(key, 1 + generation), mothers))
            born = population.turned_into_parents(generations[-1], MUTATIONS[self.mutation], region)
            living = joined(living, born) if self.keep_parents else born
        return joined(*generations) if self.keep_parents or self.evaluate_all else generations[-1]

    def _next_piece(self, key: Array, state: EventState, region: Region) -> Individuals:
        cycle, count = self._cycle(), self.batch_size(region.dim)
        ends, sizes = np.array(cycle.ends, np.int32), np.array(cycle.sizes[:-1], np.int32)
        row = self.parents + state.born + jnp.arange(count, dtype=jnp.int32)
        before = jnp.sum(ends[1:-1, None] <= row[None], axis=0, dtype=jnp.int32)  # The parents' generation.
        # Each parent has the whole part of the growth as offspring; tournaments decide the rest.
        end, size, whole = take(jnp.array([ends[:-1], sizes, np.diff(ends) // sizes * sizes]).T, before).T
        won = tournaments.binary(random.fold(key, 0), state.family.fitness, count, end - size, size)
        mothers = jnp.where(row - end < whole, end - size + lax.rem(row - end, size), won)
        return self._mutated(random.fold(key, 1), take(state.family, mothers))

    def propose(self, key: Array, state: EventState, region: Region) -> tuple[Array, Individuals, EventState]:
        if self._cycle().piece:
            state = state._replace(family=_written(state.family, 0, state.parents))
            offspring = self._next_piece(key, state, region)
        else:
            offspring = self._all_at_once(key, state.parents, region)
        first = (state.events == 0) & (state.born == 0)
        offspring = population.leading_with_start(offspring, state.parents, first)
        return offspring.point, offspring, state

    def _collapse(self, key: Array, rows: Individuals) -> Individuals:
        """The survivors among the last generation's population, which is the last of the rows."""
        first = len(rows.point) - self._cycle().sizes[-1]
        return take(rows, first + tournaments.to_the_death(key, rows.fitness[first:], self.parents))

    def update(
        self, key: Array, state: EventState, region: Region, memo: Individuals, fitness: Array
    ) -> EventState:
        cycle, mutation, told = self._cycle(), MUTATIONS[self.mutation], memo._replace(fitness=fitness)
        if not cycle.piece:
            survivors = self._collapse(key, joined(state.parents, told) if self.keep_parents else told)
            parents = population.turned_into_parents(survivors, mutation, region)
            return state._replace(parents=parents, events=state.events + 1)
        told = population.turned_into_parents(told, mutation, region)
        family = _written(state.family, self.parents + state.born, told)
        born = (state.born + cycle.piece) % cycle.births
        parents = lazy.when(born == 0, lambda _: self._collapse(key, family), state.parents)
        return EventState(parents, family, born, state.events + (born == 0))

    def metrics(self, state: EventState) -> dict[str, Array]:
        cycle = self._cycle()
        complete = jnp.sum(self.parents + state.born >= np.array(cycle.ends[1:], np.int32), dtype=jnp.int32)
        return population.averages(state.parents) | {
            "generation": state.events * self.period + complete,
            "individuals": state.events * cycle.births + state.born,
        }


def _written(table: Any, first: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf, new: lax.dynamic_update_slice_in_dim(leaf, new, first, 0), table, rows)
