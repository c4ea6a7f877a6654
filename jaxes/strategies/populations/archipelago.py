"""What `islands` runs where its islands differ, or meet by the user's rule.

Islands that differ in numeric options alone form a colony, which is one `vmap`. A batch has the candidates of
one colony after another. All parts of a split run hold all islands, and share the evaluations.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import ManagesRuns, Positional
from jaxes.core.strategy import Algorithm, Feedback, Replacements, Spread, require_whole_batch
from jaxes.numerics import lazy, random
from jaxes.numerics.rows import joined, take
from jaxes.space.region import Region
from jaxes.strategies.populations import colonies
from jaxes.strategies.populations.colonies import ColonyState, Newcomers
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as
from jaxes.topologies import exchanges, graphs, migration
from jaxes.topologies.migration import Roster
from jaxes.topologies.sites import in_broods, in_rows


@stored_as("colonies age")
class ArchipelagoState(NamedTuple):
    colonies: list[ColonyState]
    age: Array  # Asks since the islands last met.


@stored_as("points colonies")
class ArchipelagoMemo(NamedTuple):
    points: Array
    colonies: list[Any]  # The memo of each, with zeros in the rows of the others.


class _Colony(NamedTuple):
    places: np.ndarray  # Of its islands among all.
    algorithm: Algorithm  # Each leaf has a row per island.

    def each(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function(algorithm, …)` for each island."""
        return jax.vmap(function, axis_size=len(self.places))(self.algorithm, *rows)


class Archipelago(Algorithm, Positional, ManagesRuns):
    name: ClassVar[str] = "islands"

    members: tuple[Algorithm, ...]
    interval: Any
    topology: Any = static()
    exchange: Any = static()
    migrants: int = static()

    def _places(self) -> list[np.ndarray]:
        kinds: list[Any] = [jax.tree.structure(member) for member in self.members]
        return [np.flatnonzero([other == kind for other in kinds]) for kind in dict.fromkeys(kinds)]

    def _colonies(self, dtype: Any) -> list[_Colony]:
        def stacked(*leaves: Any) -> Array:
            rows = jnp.stack(leaves)
            return rows.astype(dtype) if jnp.issubdtype(rows.dtype, jnp.floating) else rows

        return [
            _Colony(places, jax.tree.map(stacked, *(self.members[place] for place in places)))
            for places in self._places()
        ]

    def _rows(self, dim: int) -> list[slice]:
        """Those of each colony in a batch."""
        ends = np.cumsum([0, *(len(own) * self.members[own[0]].batch_size(dim) for own in self._places())])
        return list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))

    def _in_order(self, parts: list[Any]) -> Any:
        """A row for each island, from those of each colony."""
        return take(joined(*parts), np.argsort(np.concatenate(self._places())))

    def _of_islands(
        self, function: Callable[[Algorithm, ColonyState], Any], state: ArchipelagoState
    ) -> list[Any]:
        own = self._colonies(state.colonies[0].leader.point.dtype)
        return [colony.each(function, rows) for colony, rows in zip(own, state.colonies, strict=True)]

    def _keys(self, key: Array, colony: _Colony) -> Array:
        return random.first_and_folded(key, len(self.members))[colony.places]

    def batch_size(self, dim: int) -> int:
        return sum(member.batch_size(dim) for member in self.members)

    def generation_size(self, dim: int) -> int:
        return self.batch_size(dim) * max(
            own.generation_size(dim) // own.batch_size(dim) for own in self.members
        )

    def points_held(self, dim: int) -> tuple[int, str]:
        held = [member.points_held(dim) for member in self.members]
        return sum(count for count, _ in held), max(held)[1]

    def patience(self, dim: int) -> int | None:
        each = [member.patience(dim) for member in self.members]
        return None if None in each else sum(filter(None, each))

    def start(self, key: Array, region: Region) -> ArchipelagoState:
        for own in self.members:
            if colonies.keeps_guests(own) and own.batch_size(region.dim) == 1:
                raise ValueError(
                    f"{own.name} has no room for a migrant, with one candidate at a time and no parents; "
                    "give all islands one base, and name the exchange."
                )

        def started(algorithm: Algorithm, key: Array) -> ColonyState:
            return colonies.started(algorithm, key, region)

        parts = [colony.each(started, self._keys(key, colony)) for colony in self._colonies(region.dtype)]
        return ArchipelagoState(parts, jnp.int32(0))

    def propose(self, key: Array, state: ArchipelagoState, region: Region) -> tuple[Array, Any, Any]:
        def proposed(algorithm: Algorithm, key: Array, own: ColonyState) -> Any:
            points, memo, inner = algorithm.propose(key, own.inner, region)
            return points, memo, own._replace(inner=inner)

        found = [
            colony.each(proposed, self._keys(key, colony), own)
            for colony, own in zip(self._colonies(region.dtype), state.colonies, strict=True)
        ]
        points, memos, parts = zip(*found, strict=True)
        memo = ArchipelagoMemo(joined(*in_rows(points)), self._padded(memos, region))
        return memo.points, memo, state._replace(colonies=list(parts))

    def _padded(self, memos: Any, region: Region) -> list[Any]:
        def padded(memo: Any, rows: slice) -> Any:
            ends = rows.start, self.batch_size(region.dim) - rows.stop
            return jax.tree.map(
                lambda leaf: jnp.pad(leaf, [ends, *[(0, 0)] * (leaf.ndim - 1)]), in_rows(memo)
            )

        return list(map(padded, memos, self._rows(region.dim)))

    def _divided(self, state: ArchipelagoState, region: Region, memo: ArchipelagoMemo, more: Any) -> Any:
        """For each colony: itself, its state, and its points, memo and part of `more` by island."""
        parts = self._colonies(region.dtype), state.colonies, memo.colonies, self._rows(region.dim)
        for colony, own, inner, rows in zip(*parts, strict=True):
            batch = jax.tree.map(lambda leaf, rows=rows: leaf[rows], (memo.points, inner, more))
            yield colony, own, in_broods(batch, len(colony.places))

    def replaced(
        self, state: Any, region: Region, memo: ArchipelagoMemo, new: Replacements
    ) -> ArchipelagoMemo:
        def replaced(algorithm: Algorithm, own: ColonyState, batch: Any) -> Any:
            return algorithm.replaced(own.inner, region, *batch[1:])

        memos = [colony.each(replaced, *rows) for colony, *rows in self._divided(state, region, memo, new)]
        return ArchipelagoMemo(new.over(memo.points, region), self._padded(memos, region))

    def learn(
        self, key: Array, state: Any, region: Region, memo: Any, feedback: Feedback
    ) -> ArchipelagoState:
        require_whole_batch(self, feedback.fitness, region)

        def learned(algorithm: Algorithm, key: Array, own: ColonyState, batch: Any) -> ColonyState:
            return colonies.learned(algorithm, key, own, region, batch, feedback.target)

        parts = [
            colony.each(learned, self._keys(key, colony), *rows)
            for colony, *rows in self._divided(state, region, memo, feedback.fitness)
        ]
        state = ArchipelagoState(parts, state.age + 1)
        due = state.age // (self.generation_size(region.dim) // self.batch_size(region.dim)) >= self.interval
        return lazy.when(due, lambda old: self._met(random.fold(key, 8), old, region), state)

    def _exchanged(self, key: Array, roster: Roster, region: Region, sizes: list[int]) -> Roster:
        if callable(self.exchange):
            return migration.by_rule(self.exchange, key, roster, region)
        for places, size in zip(self._places(), sizes, strict=True):
            exchanges.require_residents(self.migrants, size, self.members[places[0]].name)
        graph = graphs.build(self.topology, len(self.members))
        return exchanges.by_name(self.exchange, key, graph, roster, self.migrants)  # type: ignore[no-any-return]

    def _met(self, key: Array, state: ArchipelagoState, region: Region) -> ArchipelagoState:
        tables = self._of_islands(lambda algorithm, own: colonies.ranked(algorithm, own, region), state)
        sizes = [table.fitness.shape[1] for table in tables]
        ranks = [migration.ranks_in_slots(size, max(sizes)) for size in sizes]
        rows = [
            jax.tree.map(lambda leaf, own=own: leaf[:, own], table)
            for table, own in zip(tables, ranks, strict=True)
        ]
        before, steps = (
            Roster.of(*self._in_order(rows)),
            self._in_order(self._of_islands(colonies.step_length, state)),
        )
        after = self._exchanged(key, before, region, sizes)

        def housed(colony: _Colony, own: ColonyState, ranks: np.ndarray) -> Any:
            arrives, who = migration.arrivals(take(before, colony.places), take(after, colony.places), ranks)
            island, slot = jnp.divmod(jnp.maximum(who.origin, 0), len(ranks))
            among = np.full(len(self.members), -1, np.int32)
            among[colony.places] = np.arange(len(colony.places))
            new = Newcomers(
                arrives,
                who,
                jnp.where(who.origin < 0, -1, take(jnp.asarray(among), island)),
                take(jnp.asarray(ranks), slot),
                take(steps, jnp.where(who.origin < 0, colony.places[:, None], island)),
            )
            return colony.each(lambda one, its, new: colonies.housed(one, its, region, new, own), own, new)

        return ArchipelagoState(
            list(map(housed, self._colonies(region.dtype), state.colonies, ranks)), jnp.int32(0)
        )

    def spread(self, state: ArchipelagoState) -> Spread:
        """Islands may settle apart, so what counts is that each has converged."""
        parts = self._of_islands(lambda one, own: (one.spread(own.inner), own.leader.fitness), state)
        (center, deviation), best = self._in_order(parts)
        return Spread(center[jnp.argmin(best)], deviation.max(axis=0))

    def metrics(self, state: ArchipelagoState) -> dict[str, Array]:
        """Those that all islands have."""
        parts = self._of_islands(lambda one, own: one.metrics(own.inner), state)
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: jnp.concatenate([part[name] for part in parts]).mean() for name in shared}

    def persists(self, state: ArchipelagoState) -> Array:
        parts = self._of_islands(lambda one, own: jnp.asarray(capabilities.persists(one, own.inner)), state)
        return jnp.concatenate(parts).any()
