"""One part's share of a run that is split across devices or MPI ranks.

The run is cut into units: sites, populations, islands or single candidates. Every part computes as
many units as the others. Where they do not divide evenly the last parts overlap, and each unit is
taken from the first part that has it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@dataclasses.dataclass(frozen=True)
class Partition:
    """As it stands, the whole."""

    parts: int = 1
    keeps_copies: bool = False  # A user's own loop may rely on all parts having the same lattice.

    def index(self) -> Any:
        return 0

    def stacked(self, tree: Any) -> Any:
        """Every part's `tree`, along a new first axis."""
        return jax.tree.map(lambda leaf: leaf[None], tree)

    def size(self, units: int) -> int:
        return -(-units // self.parts)

    def first(self, units: int) -> Any:
        return jnp.minimum(self.index() * self.size(units), units - self.size(units)) if self.parts > 1 else 0

    def own(self, table: Any, units: int) -> Any:
        """This part's rows of a table with a row per unit."""
        if self.parts == 1:
            return table
        return jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, self.first(units), self.size(units)), table
        )

    def whole(self, rows: Any, units: int) -> Any:
        """The table, from each part's rows."""
        if self.parts == 1:
            return rows
        size, unit = self.size(units), np.arange(units)
        part = unit // size
        place = unit - np.minimum(part * size, units - size)
        return jax.tree.map(lambda leaf: leaf[part, place], self.stacked(rows))

    def rows(self, units: int, each: int) -> tuple[Array, Array]:
        """The places of this part's candidates in the whole batch, and whether they are taken from it."""
        rows = self.first(units) * each + jnp.arange(self.size(units) * each, dtype=jnp.int32)
        return rows, rows >= self.index() * self.size(units) * each


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlongAxis(Partition):
    """Under `shard_map`, `pmap` or `vmap`."""

    name: Any

    def index(self) -> Array:
        if (size := lax.axis_size(self.name)) != self.parts:
            raise ValueError(
                f"the strategy is split into {self.parts} parts, but axis {self.name!r} has {size}."
            )
        return lax.axis_index(self.name)

    def stacked(self, tree: Any) -> Any:
        return lax.all_gather(tree, self.name)
