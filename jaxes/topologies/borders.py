"""A fixed lattice that is split: each part holds its own sites, and reads only the borders of the others."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.numerics.partition import Partition
from jaxes.numerics.rows import joined, take
from jaxes.topologies.graphs import Graph


class Borders(NamedTuple):
    partition: Partition
    sent: np.ndarray  # For each part, the rows of it that another part reads; padded to one length.
    places: np.ndarray  # For each site on a border, its place among all that are sent.

    def rows(self, table: Any, sites: Array) -> Any:
        """Those of `sites`, which are this part's or its neighbours. `table` has this part's rows.

        Where parts overlap, only the first is told the fitness, so the others read its rows too.
        """
        size, own = self.partition.size(len(self.places)), sites - self.partition.first(len(self.places))
        border = take(table, jnp.asarray(self.sent)[self.partition.index()])
        received = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), self.partition.stacked(border))
        place = jnp.where(
            sites // size == self.partition.index(), own, size + take(jnp.asarray(self.places), sites)
        )
        return take(joined(table, received), place)


@functools.lru_cache(maxsize=16)
def of(graph: Graph, partition: Partition) -> Borders:
    size, parts = partition.size(graph.size), partition.parts
    firsts, read = np.minimum(np.arange(parts) * size, graph.size - size), np.zeros(graph.size, bool)
    for first in range(0, graph.size, size):
        near = graph.targets[graph.offsets[first] : graph.offsets[min(first + size, graph.size)]]
        read[near[(near < first) | (near >= first + size)]] = True
    owned = [np.flatnonzero(read & (np.arange(graph.size) // size == part)) for part in range(parts)]
    sent, places = np.zeros((parts, max(1, *map(len, owned))), np.int32), np.zeros(graph.size, np.int32)
    for part, sites in enumerate(owned):
        sent[part, : len(sites)] = sites - firsts[part]
        places[sites] = part * sent.shape[1] + np.arange(len(sites))
    return Borders(partition, sent, places)
