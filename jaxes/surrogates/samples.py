"""The evaluations that a surrogate model learns from."""

from typing import NamedTuple

import jax
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import scattered
from jaxes.support.stored_names import stored_as


@stored_as("x fitness valid")
class Archive(NamedTuple):
    """The most recent successful evaluations, newest first."""

    x: Array
    fitness: Array
    valid: Array

    @classmethod
    def of(cls, size: int, x: Array, fitness: Array) -> "Archive":
        """Holds the first rows, as the newest."""
        rows = cls(x, fitness.astype(x.dtype), xp.ones(len(x), bool))
        padding = max(size - len(x), 0)
        return jax.tree.map(lambda leaf: xp.pad(leaf[:size], [(0, padding), (0, 0)][: leaf.ndim]), rows)

    def add(self, x: Array, fitness: Array) -> "Archive":
        new = Archive(x[::-1], fitness[::-1], xp.isfinite(fitness[::-1]))
        both = Archive(*map(xp.concatenate, zip(new, self, strict=True)))
        if len(x) == 1:
            return lazy.either(new.valid[0], Archive(*(rows[:-1] for rows in both)), self)
        place = xp.where(both.valid, xp.cumsum(both.valid) - 1, len(both.valid))
        return Archive(
            *(scattered(xp.zeros_like(old), place, rows) for old, rows in zip(self, both, strict=True))
        )
