"""What passes between populations. Each exchange reads the state before it, so none comes first."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.numerics.ranking import best_indices
from jaxes.numerics.rows import take
from jaxes.topologies import graphs
from jaxes.topologies.sites import Sites


def _rows(tree: Any, index: Array) -> Any:
    return jax.vmap(take)(tree, index)


def _placed(residents: Any, slots: Array, arrivals: Any) -> Any:
    """Each island with its arrivals in its slots. A slot past the end takes nobody."""

    def place(leaf: Array, slots: Array, rows: Array) -> Array:
        return leaf.at[slots].set(rows, mode="drop")

    return jax.tree.map(lambda leaf, rows: jax.vmap(place)(leaf, slots, rows), residents, arrivals)


def _order(fitness: Array, count: int) -> Array:
    return jax.vmap(best_indices, (0, None))(fitness, count)


def move(residents: Any, partner: Array, migrants: int) -> Any:
    """Partners swap their best. `residents` has axes (island, resident), and a field `fitness`."""
    leaving = _order(residents.fitness, migrants)
    return _placed(residents, leaving, take(_rows(residents, leaving), partner))


def copy(residents: Any, source: Array, migrants: int) -> Any:
    """Each island's source sends copies of its best, and the k-th replaces the k-th worst if it is better."""
    islands, size = residents.fitness.shape
    order = _order(residents.fitness, size)
    arrivals, slots = take(_rows(residents, order[:, :migrants]), source), order[:, ::-1][:, :migrants]
    foreign = source != jnp.arange(islands)
    welcome = foreign[:, None] & (arrivals.fitness < _rows(residents.fitness, slots))
    return _placed(residents, jnp.where(welcome, slots, size), arrivals)


def require_residents(migrants: int, residents: int, name: str) -> None:
    if migrants > residents:
        raise ValueError(
            f"migrants = {migrants} exceeds the {residents} that an island of {name} can send; "
            "lower migrants."
        )


def by_name(name: str, key: Array, graph: Any, residents: Any, migrants: int) -> Any:
    """`copy` or `move`, between random neighbours."""
    if migrants == 0:
        return residents
    if name == "move":
        return move(residents, graphs.matching(key, graph), migrants)
    return copy(residents, graph.choose(key, Sites(0, graph.size), 1)[:, 0], migrants)


def league_table(fitness: Array, eliminated: Array) -> tuple[Array, Array]:
    """Lohmann's order of populations after a generation, and which places fall to newcomers.

    Each league is sorted. Its last and the next league's leader change places if the leader is
    better. Then the last of each `eliminated` league drops out, and all below close up.
    """
    leagues = len(eliminated)
    size, place = fitness.size // leagues, jnp.arange(fitness.size, dtype=jnp.int32)
    order = _order(fitness.reshape(leagues, size), size) + place[::size, None]
    last, leader = order[:-1, -1], order[1:, 0]
    promoted = fitness[leader] < fitness[last]
    order = order.at[:-1, -1].set(jnp.where(promoted, leader, last))
    order = order.at[1:, 0].set(jnp.where(promoted, last, leader))

    # Where each gap lies once those above it have closed.
    gaps = place[size - 1 :: size] - (jnp.cumsum(eliminated, dtype=jnp.int32) - eliminated)
    source = place + jnp.sum(eliminated[:, None] & (gaps[:, None] <= place[None]), axis=0, dtype=jnp.int32)
    return take(order.ravel(), jnp.minimum(source, fitness.size - 1)), source >= fitness.size
