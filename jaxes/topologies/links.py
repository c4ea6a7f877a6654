"""Links that change as a run goes on, and the two rules that change them.

A set of sites is a column of 32-bit words, and a graph has one column per site. A product of two
adjacency matrices then costs a thirty-second of the arithmetic.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.numerics import random
from jaxes.numerics.backend import materialized
from jaxes.numerics.ranking import ranks
from jaxes.numerics.rows import packed_bits, take
from jaxes.support.stored_names import stored_as
from jaxes.topologies.sites import Sites

_U32 = np.uint32
_WRITE_OUT_UP_TO = 8  # Words.


@stored_as("near beyond")
class Links(NamedTuple):
    near: Array  # Each site's neighbours, and
    beyond: Array  # its next-nearest ones: two links away, and no nearer.

    def census(self, dtype: Any) -> tuple[Array, Array, Array]:
        """Neighbours and next-nearest neighbours per site, and the number of isolated sites."""
        near, beyond = sizes(self.near), sizes(self.beyond)
        return near.mean(dtype=dtype), beyond.mean(dtype=dtype), jnp.sum(near == 0, dtype=dtype)


@jax.jit
def pack(holds: Array) -> Array:
    """Sets from a matrix that says, at [member, site], whether the site's set holds the member."""
    padded = materialized(
        jnp.concatenate([materialized(holds), jnp.zeros((-len(holds) % 32, holds.shape[1]), bool)])
    )
    return materialized(packed_bits(padded.reshape(-1, 32, holds.shape[1])))


def unpack(sets: Array) -> Array:
    bits = (sets[:, None] >> np.arange(32, dtype=_U32)[None, :, None]) & _U32(1)
    return bits.reshape(-1, sets.shape[1])[: sets.shape[1]] > 0


def _singletons(members: Array, words: int) -> Array:
    """The sets that hold one member each, with a new first axis of words."""
    word = np.arange(words, dtype=np.int32).reshape(words, *[1] * members.ndim)
    return jnp.where((members >> 5)[None] == word, (_U32(1) << (members & 31).astype(_U32))[None], _U32(0))


def sizes(sets: Array) -> Array:
    counts = lax.population_count(sets).astype(jnp.int32)
    return sum(counts[1:], counts[0]) if len(sets) <= _WRITE_OUT_UP_TO else counts.sum(0, dtype=jnp.int32)


def _meet(first: Array, second: Array) -> Array:
    """At [j, i], whether the sets first[j] and second[i] share a member."""

    def add(word: Any, shared: Array) -> Array:
        return shared | (first[word][:, None] & second[word][None])

    nothing = jnp.zeros((first.shape[1], second.shape[1]), _U32)
    return lax.fori_loop(0, len(first), add, nothing, unroll=len(first) <= _WRITE_OUT_UP_TO) > 0


@jax.jit
def _nth(sets: Array, place: Array) -> Array:
    """The member of each set that has `place` members below it."""
    counts = lax.population_count(sets).astype(jnp.int32)
    if len(sets) <= _WRITE_OUT_UP_TO:
        word, member, left = sets[0], jnp.zeros_like(place), place
        for index in range(1, len(sets)):
            place = place - counts[index - 1]
            word, member, left = (
                jnp.where(place >= 0, new, old)
                for new, old in ((sets[index], word), (32 * index, member), (place, left))
            )
    else:
        passed = jnp.cumsum(counts, axis=0) <= place[None]
        which = jnp.minimum(passed.sum(0, dtype=jnp.int32), len(sets) - 1)
        word, member = jnp.take_along_axis(sets, which[None], axis=0)[0], 32 * which
        left = place - jnp.where(passed, counts, 0).sum(0, dtype=jnp.int32)
    for width in (16, 8, 4, 2, 1):
        below = lax.population_count(word & _U32((1 << width) - 1)).astype(jnp.int32)
        above = left >= below
        word, member, left = (
            jnp.where(above, word >> _U32(width), word),
            jnp.where(above, member + width, member),
            jnp.where(above, left - below, left),
        )
    return member


def choose(key: Array, links: Links, sites: Sites, count: int) -> Array:
    """`count` random neighbours of each site, with replacement; the site itself if it has none."""
    near = jnp.repeat(lax.dynamic_slice_in_dim(links.near, sites.first, sites.size, axis=1), count, axis=1)
    degree = sizes(near).reshape(sites.size, count)
    place = sites.integers(key, count, jnp.maximum(degree, 1))
    return jnp.where(degree > 0, _nth(near, place.ravel()).reshape(place.shape), sites.indices[:, None])


def linked(near: Array, directed: bool) -> Links:
    words, size = near.shape
    inward = pack(unpack(near).T) if directed else near
    itself = _singletons(jnp.arange(size, dtype=jnp.int32), words)
    return Links(near, pack(_meet(inward, near)) & ~near & ~itself)


def at_random(key: Array, size: int, degree: Any, none_isolated: bool = False) -> Links:
    """An undirected graph in which each site has `degree` neighbours on average."""
    index = jnp.arange(size, dtype=jnp.int32)
    drawn = random.uniform(key, (size, size), np.float32) * (size - 1) < degree
    holds = drawn & (index[:, None] < index[None])
    holds = holds | holds.T
    if none_isolated and size > 1:
        other = (index + 1 + random.integers(random.fold(key, 0), (size,), size - 1)) % size
        added = (index[:, None] == other[None]) & ~holds.any(axis=0)[None]
        holds = holds | added | added.T
    return linked(pack(holds), directed=False)


def _share_of(share: Any, sets: Array) -> Array:
    """Rounded down; the factor keeps 0.29·100 = 28.999… from becoming 28."""
    return jnp.floor(share * (1 + 1e-6) * sizes(sets).astype(jnp.result_type(share))).astype(jnp.int32)


def by_fitness(links: Links, fitness: Array, decoupling: Any, coupling: Any) -> Links:
    """Halpern's rule. All sites act at once, and either end may cut or make a link."""
    rank = ranks(fitness)
    order = jnp.zeros_like(rank).at[rank].set(jnp.arange(rank.size, dtype=rank.dtype))

    def among_best(sets: Array, count: Array) -> tuple[Array, Array]:
        """At [j, i], whether j ranks with the best count[i] members of set i; and the transpose."""
        last = jnp.where(count > 0, _nth(pack(take(unpack(sets), order)), count - 1), -1)
        last = materialized(last)
        return rank[:, None] <= last[None], rank[None] <= last[:, None]

    kept = jnp.logical_and(*among_best(links.near, sizes(links.near) - _share_of(decoupling, links.near)))
    made = jnp.logical_or(*among_best(links.beyond, _share_of(coupling, links.beyond)))
    return linked((links.near & pack(kept)) | (links.beyond & pack(made)), directed=False)


def by_success(key: Array, links: Links, mates: Array, lost: Array, threshold: Any, additions: int) -> Links:
    """The probabilistic rule, on directed links.

    A site drops each of its `mates` whose offspring has `lost`. If fewer than `threshold` links remain,
    it makes `additions` new ones.
    """
    words, size = links.near.shape
    sites = Sites(0, size)
    dropped = jnp.where(lost.T[None], _singletons(mates.T, words), _U32(0))
    near = links.near & ~lax.reduce(dropped, _U32(0), lax.bitwise_or, (1,))

    others = pack(jnp.ones((size, 1), bool)) & ~_singletons(sites.indices, words)
    degree = sizes(near)
    additions = min(additions, size - 1)
    # Draw j picks among the strangers that the draws before it left over.
    left = (size - 1 - degree)[:, None] - np.arange(additions, dtype=np.int32)[None]
    places = jnp.where(
        (left > 0) & (degree < threshold)[:, None], sites.integers(key, additions, jnp.maximum(left, 1)), -1
    )

    def add(near: Array, place: Array) -> tuple[Array, None]:
        new = _singletons(_nth(others & ~near, place), words)
        return near | jnp.where(place[None] >= 0, new, _U32(0)), None

    return linked(lax.scan(add, near, places.T)[0], directed=True)
