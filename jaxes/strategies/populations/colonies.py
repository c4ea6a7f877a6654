"""Islands of one kind among others: their states in rows, and how they take in migrants.

Between such islands a migrant brings all that it has: its traits or, without residents, the whole state.
From any other it brings its point, its value and the length of its steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import HasResidents, Movable
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Algorithm, Feedback, Replacements
from jaxes.numerics import lazy
from jaxes.numerics.ranking import best_indices, ranks
from jaxes.numerics.rows import take
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as
from jaxes.topologies.migration import Roster


@stored_as("point fitness")
class Islander(NamedTuple):
    point: Array
    fitness: Array


@stored_as("inner leader guest")
class ColonyState(NamedTuple):
    """Of one island; or each leaf has a row per island."""

    inner: Any
    leader: Islander  # The best of its last candidates.
    guest: Islander | None  # A migrant that could neither settle nor move the search. +inf for none.


def _typical(lengths: Array) -> Array:
    return jnp.exp(jnp.log(jnp.maximum(lengths, jnp.finfo(lengths.dtype).tiny)).mean(axis=-1))


def keeps_guests(algorithm: Algorithm) -> bool:
    return not (capabilities.has(algorithm, HasResidents) or capabilities.has(algorithm, Movable))


def started(algorithm: Algorithm, key: Array, region: Region) -> ColonyState:
    inner = algorithm.start(key, region)
    nobody = Islander(algorithm.spread(inner).center, jnp.full((), jnp.inf, region.dtype))
    return ColonyState(inner, nobody, nobody if keeps_guests(algorithm) else None)


def learned(
    algorithm: Algorithm, key: Array, state: ColonyState, region: Region, batch: Any, target: Any
) -> ColonyState:
    """For as long as a guest beats all candidates, it takes the place of the worst."""
    points, memo, fitness = batch
    if (guest := state.guest) is not None:
        rows = (jnp.arange(len(fitness)) == fitness.argmax()) & (guest.fitness < fitness.min())
        fitness = jnp.where(rows, guest.fitness, fitness)
        new = Replacements(rows, jnp.broadcast_to(guest.point, points.shape), fitness)
        points, memo = new.over(points, region), algorithm.replaced(state.inner, region, memo, new)
    inner = algorithm.learn(key, state.inner, region, memo, Feedback(fitness, Outcome(fitness), target))
    return ColonyState(inner, Islander(take(points, fitness.argmin()), fitness.min()), guest)


def step_length(algorithm: Algorithm, state: ColonyState) -> Array:
    return _typical(algorithm.spread(state.inner).deviation)


def ranked(algorithm: Algorithm, state: ColonyState, region: Region) -> Islander:
    """Its residents, best first; or else its leader."""
    own = capabilities.residents(algorithm, state.inner) or jax.tree.map(
        lambda leaf: leaf[None], state.leader
    )
    return take(Islander(region.mirror(own.point), own.fitness), best_indices(own.fitness, len(own.fitness)))  # type: ignore[no-any-return]


class Newcomers(NamedTuple):
    """For one island, with a row for each rank in it."""

    arrives: Array
    who: Roster
    kin: Array  # Its island among those of this kind; -1 if it is of another, or is new.
    rank: Array  # There.
    step: Array  # The `step_length` of its island; of this one if it is new.


def housed(
    algorithm: Algorithm, state: ColonyState, region: Region, new: Newcomers, all_: ColonyState
) -> Any:
    """`all_` are the islands of this kind, before the exchange."""
    if (own := capabilities.residents(algorithm, state.inner)) is None:
        return _without_residents(algorithm, state, region, take(new, np.int32(0)), all_)
    others = jax.vmap(lambda inner: capabilities.residents(algorithm, inner))(all_.inner)
    new, size = take(new, ranks(own.fitness)), len(own.fitness)
    kin, orders = jnp.maximum(new.kin, 0), jax.vmap(best_indices, (0, None))(others.fitness, size)
    stretch = jnp.where(new.who.origin < 0, 1, new.step / _typical(own.traits.sigma))
    foreign = own._replace(
        point=new.who.point,
        traits=own.traits._replace(sigma=own.traits.sigma * stretch[:, None]),
        fitness=new.who.fitness,
    )
    either = jax.vmap(lazy.either)
    arriving = either(new.kin >= 0, take(others, (kin, take(orders, (kin, new.rank)))), foreign)
    return state._replace(
        inner=capabilities.with_residents(algorithm, state.inner, either(new.arrives, arriving, own))
    )


def _without_residents(
    algorithm: Algorithm, state: ColonyState, region: Region, new: Newcomers, all_: ColonyState
) -> ColonyState:
    migrant = Islander(new.who.point, new.who.fitness)
    if state.guest is None:
        stretch = new.step / step_length(algorithm, state)
        visited = ColonyState(
            capabilities.moved(algorithm, state.inner, migrant.point, stretch), migrant, None
        )
    else:
        visited = state._replace(guest=migrant)
        state = state._replace(guest=migrant._replace(fitness=jnp.full_like(migrant.fitness, jnp.inf)))
    return lazy.either(
        new.arrives, lazy.either(new.kin >= 0, take(all_, jnp.maximum(new.kin, 0)), visited), state
    )
