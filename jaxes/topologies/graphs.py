"""Fixed topologies, stored as neighbour lists."""

import functools
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics import random
from jaxes.numerics.rows import take
from jaxes.support import checks
from jaxes.topologies.sites import Sites

TOPOLOGIES = ("ring", "grid", "torus", "complete", "total")  # The last two are the same.
_CENSUS_SITES = 1000
_MATCHING_ROUNDS = 3


class Graph:
    """Site i has the neighbours `targets[offsets[i]:offsets[i + 1]]`."""

    def __init__(self, size: int, sources: np.ndarray, targets: np.ndarray) -> None:
        """From pairs in any order. Repeated pairs count once, and a site is never its own neighbour."""
        pairs = np.unique((sources.astype(np.int64) * size + targets)[sources != targets])
        self.size, self.targets = size, (pairs % size).astype(np.int32)
        self.offsets = np.searchsorted(pairs, np.arange(size + 1) * size).astype(np.int32)
        self.undirected = np.array_equal(pairs, np.sort(pairs % size * size + pairs // size))
        self._digest = hashlib.sha256(pairs.tobytes()).hexdigest()

    def __repr__(self) -> str:
        return f"graph of {self.size} ({self._digest[:8]})"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and (self.size, self._digest) == (other.size, other._digest)

    def neighbors(self, site: int) -> np.ndarray:
        return self.targets[self.offsets[site] : self.offsets[site + 1]]

    def choose(self, key: Array, sites: Sites, count: int) -> Array:
        """`count` random neighbours of each site, with replacement; the site itself if it has none."""
        degrees = np.diff(self.offsets)
        if degrees.min() == degrees.max() > 0:  # A constant divisor is several times as fast.
            degree = int(degrees[0])
            return take(
                jnp.asarray(self.targets),
                sites.indices[:, None] * degree + sites.integers(key, count, degree),
            )
        offset, own = (column[:, None] for column in sites.own((self.offsets, degrees)))
        place = offset + sites.integers(key, count, jnp.maximum(own, 1))
        return jnp.where(own > 0, take(jnp.append(self.targets, np.int32(0)), place), sites.indices[:, None])

    @functools.cached_property
    def census(self) -> tuple[float, float, float]:
        """Neighbours and next-nearest neighbours per site, and the number of isolated sites."""
        sample = np.linspace(0, self.size - 1, min(self.size, _CENSUS_SITES)).round().astype(int)
        beyond = 0
        for site in sample:
            near = self.neighbors(site)
            reached = np.concatenate([near, *map(self.neighbors, near), [site]])
            beyond += len(np.unique(reached)) - len(near) - 1
        return len(self.targets) / self.size, beyond / len(sample), float(np.sum(np.diff(self.offsets) == 0))


class Complete:
    """Every site is a neighbour of every other, which takes no list."""

    undirected = True

    def __init__(self, size: int) -> None:
        self.size, self.census = size, (size - 1.0, 0.0, float(size == 1))

    def choose(self, key: Array, sites: Sites, count: int) -> Array:
        return (sites.indices[:, None] + 1 + sites.integers(key, count, max(self.size - 1, 1))) % self.size


@functools.lru_cache(maxsize=16)
def build(topology: str | Graph, size: int) -> Graph | Complete:
    """A grid or torus is as square as `size` allows, with four neighbours; a ring is a torus of one row."""
    if isinstance(topology, Graph):
        return topology
    if topology in ("complete", "total"):
        return Complete(size)
    rows = 1 if topology == "ring" else max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
    site = np.arange(size).reshape(rows, -1)
    if topology == "grid":
        pairs = [(site[1:], site[:-1]), (site[:, 1:], site[:, :-1])]
    else:
        pairs = [(site, np.roll(site, 1, axis)) for axis in (0, 1)]
    first, second = (np.concatenate([part.ravel() for part in side]) for side in zip(*pairs, strict=True))
    return Graph(size, np.concatenate([first, second]), np.concatenate([second, first]))


def read(topology: Any) -> str | Graph:
    """The option `topology`: a name, neighbour lists, a square matrix of 0 and 1, or a networkx graph."""
    if isinstance(topology, Graph):
        return topology
    if isinstance(topology, str):
        return checks.choice("topology", topology, TOPOLOGIES)
    if hasattr(topology, "tocoo") and topology.shape[0] == topology.shape[1]:
        return Graph(topology.shape[0], *topology.nonzero())
    lists = getattr(topology, "adj", topology)
    if isinstance(lists, Mapping):
        if set(lists) != set(range(len(lists))):
            raise ValueError(f"topology must number its sites from 0 to {len(lists) - 1}; relabel them.")
        lists = [lists[site] for site in range(len(lists))]
    try:
        rows = [np.asarray(row if hasattr(row, "shape") else list(row)) for row in lists]
    except (TypeError, ValueError):
        rows = []
    if not rows or any(row.ndim != 1 or row.dtype.kind not in "biuf" for row in rows):
        raise TypeError(
            f"topology must be one of {', '.join(TOPOLOGIES)}, or list the neighbours of each site, "
            "as in [[1], [0, 2], [1]]."
        )
    size = len(rows)
    if all(len(row) == size and np.isin(row, (0, 1)).all() for row in rows):
        return Graph(size, *np.argwhere(rows).T)
    for site, row in enumerate(rows):
        wrong = (row < 0) | (row >= size) | (row != np.round(row)) | (row == site)
        if wrong.any():
            raise ValueError(
                f"topology[{site}] lists {row[wrong][0]}; list other sites, numbered from 0 to {size - 1}."
            )
    return Graph(size, np.repeat(np.arange(size), list(map(len, rows))), np.concatenate(rows).astype(int))


def read_size(name: str, size: Any, topology: str | Graph) -> int | None:
    """An option that counts sites, which must agree with a user's graph."""
    size = None if size is None else checks.whole(name, size)
    if isinstance(topology, Graph) and size not in (None, topology.size):
        raise ValueError(f"{name} = {size}, but topology has {topology.size}; leave {name} out.")
    return size


def matching(key: Array, graph: Graph | Complete) -> Array:
    """Random pairs of neighbours: each site's partner, or itself if it found none.

    In each round every free site proposes to a neighbour, with a random priority. A proposal holds if
    no other that involves either of the two has a higher one, so no site comes first.
    """
    sites = Sites(0, graph.size)
    index = partner = sites.indices
    proposals = graph.choose(random.fold(key, 0), sites, _MATCHING_ROUNDS)
    draws = sites.integers(random.fold(key, 1), _MATCHING_ROUNDS, 2**31 // graph.size)
    for asked, draw in zip(proposals.T, draws.T, strict=True):
        free = partner == index
        priority = jnp.where(free & free[asked], draw * graph.size + index, -1)
        highest = priority.at[asked].max(priority)
        holds = (priority >= 0) & (priority == highest) & (priority == highest[asked])
        partner = (
            jnp.where(holds, asked, partner).at[jnp.where(holds, asked, graph.size)].set(index, mode="drop")
        )
    return partner
