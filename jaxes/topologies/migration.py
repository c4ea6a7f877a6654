"""An exchange between islands of any kind, by a built-in rule or by the user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.backend import materialized
from jaxes.numerics.ranking import demote_failures
from jaxes.numerics.rows import take
from jaxes.space.region import Region


class Populations(NamedTuple):
    """What a user's rule gets and returns. The axes are (island, individual), with the best first."""

    x: Array  # In the user's units.
    fitness: Array


class Roster(NamedTuple):
    """Who is in each slot of each island."""

    point: Array  # Next to the box.
    fitness: Array
    origin: Array  # The number of the slot that it had before, over all islands; -1 for a new point.

    @classmethod
    def of(cls, point: Array, fitness: Array) -> "Roster":
        return cls(point, fitness, jnp.arange(fitness.size, dtype=jnp.int32).reshape(fitness.shape))


def ranks_in_slots(residents: int, slots: int) -> np.ndarray:
    """An island with fewer residents repeats its median, so that both its ends are those of the slots."""
    return np.sort(np.append(np.arange(residents), np.full(slots - residents, (residents - 1) // 2)))


def arrivals(before: Roster, after: Roster, ranks: np.ndarray) -> tuple[Array, Roster]:
    """For each island and rank: whether anyone arrives there, and who. Of several, the best does."""
    own = (ranks[None] == np.arange(ranks[-1] + 1)[:, None])[None] & (after.origin != before.origin)[:, None]
    merit = jnp.minimum(after.fitness, jnp.finfo(after.fitness.dtype).max)
    slots = jnp.where(own, merit[:, None], jnp.inf).argmin(axis=2)
    return own.any(axis=2), take(after, (np.arange(len(slots))[:, None], slots))


def _checked(rule: Callable[..., Any], given: Populations, key: Array) -> Populations:
    try:
        made = rule(given, key)
    except Exception as error:
        error.add_note("It came from exchange, which must be written with jax.numpy.")
        raise
    found = [getattr(part, "shape", None) for part in made] if isinstance(made, tuple | list) else None
    if found != [part.shape for part in given]:
        raise ValueError(
            f"exchange returned {f'the shapes {found}' if found else type(made).__name__}; return "
            f"populations with x of shape {given.x.shape} and fitness of {given.fitness.shape}."
        )
    x, fitness = (jnp.asarray(part, given.x.dtype) for part in made)
    return Populations(x, demote_failures(fitness))


def by_rule(rule: Callable[..., Any], key: Array, roster: Roster, region: Region) -> Roster:
    """An individual is known again by its numbers. A row with NaN leaves its slot as it was."""
    shape, old = roster.fitness.shape, Roster(*(part.reshape(-1, *part.shape[2:]) for part in roster))
    x = materialized(region.decode(old.point))
    made = _checked(rule, Populations(x.reshape(*shape, -1), roster.fitness), key)
    new, fitness = made.x.reshape(x.shape), made.fitness.ravel()

    def is_in(slots: Array) -> Array:
        return (new == take(x, slots)).all(axis=1) & (fitness == take(old.fitness, slots))

    alike = fitness[:, None] == old.fitness[None]
    for column in {0, x.shape[1] // 2, x.shape[1] - 1}:
        alike &= new[:, column, None] == x[None, :, column]
    stays = is_in(old.origin) | jnp.isnan(new).any(axis=1)
    source = jnp.where(stays, old.origin, alike.argmax(axis=1).astype(jnp.int32))
    known, found = stays | is_in(source), take(old, source)
    after = Roster(
        jnp.where(known[:, None], found.point, region.encode(new)),
        jnp.where(known, found.fitness, fitness),
        jnp.where(known, source, -1),
    )
    return Roster(*(part.reshape(*shape, *part.shape[1:]) for part in after))
