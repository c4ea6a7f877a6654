"""The part of the space that a Gaussian process searches, and the search within it for the best score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.ranking import best_indices
from jaxes.space.region import Region

# A box up to this wide is searched as a whole. A warm start has narrowed sigma0, in whose units these are.
_WIDEST, _WIDEST_IF_WARM, _USUAL_WIDTH = 40.0, 5000.0, 4.0
_CANDIDATES, _PARENTS, _GENERATIONS = 128, 4, 4


def is_whole(region: Region) -> Array:
    """For each coordinate, whether a first frame spans its box."""
    lower, upper = region.sides
    return upper - lower <= (_WIDEST if region.known is None else _WIDEST_IF_WARM)


class Frame(NamedTuple):
    """A trust region, as in TuRBO (Eriksson et al., 2019). Rows are those of a `Notebook`."""

    center: Array  # A row.
    low: Array
    high: Array
    widths: Array  # The unit of each coordinate.
    counts: tuple[int, ...]  # The options of each choice.

    @classmethod
    def around(cls, center: Array, radius: Array, region: Region, counts: tuple[int, ...]) -> "Frame":
        """At a `radius` of 1, it holds all of an ordinary box."""
        (lower, upper), point = region.sides, center[: region.dim]
        half = radius * xp.where(is_whole(region), upper - lower, _USUAL_WIDTH / 2)
        if region.has_integers:
            half = xp.maximum(half, 1.5 * region.unit_lengths(point))
        low, high = xp.maximum(point - half, lower), xp.minimum(point + half, upper)
        widths = xp.maximum(xp.minimum(2 * half, upper - lower), xp.finfo(region.dtype).tiny ** 0.5)
        return cls(center, low, high, widths, counts)

    def scaled(self, rows: Array) -> Array:
        dim = len(self.low)
        ordered = xp.clip((rows[:, :dim] - self.center[None, :dim]) / self.widths[None], -1e3, 1e3)
        return xp.concatenate([ordered, rows[:, dim:]], axis=1)

    def distances(self, rows: Array) -> Array:
        return xp.abs(self.scaled(rows)[:, : len(self.low)]).max(axis=1)

    def at(self, shares: Array, region: Region) -> Array:
        """Rows at these shares of each range."""
        points = self.low[None] + shares[:, : region.dim] * (self.high - self.low)[None]
        options = xp.floor(shares[:, region.dim :] * np.array([self.counts], region.dtype))
        return self._admissible(points, options, region)

    def _admissible(self, points: Array, options: Array, region: Region) -> Array:
        points = xp.clip(points, self.low[None], self.high[None])
        if region.has_integers:  # The box ends half a unit beyond the last whole number.
            lower, upper = region.sides
            inside = xp.minimum(1e-4 * (upper - lower), 1e-3) * region.integer
            points = region.rounded(xp.clip(points, (lower + inside)[None], (upper - inside)[None]))
        return xp.concatenate([points, options], axis=1)

    def _beside(self, draws: Array, parents: Array, steps: Array, region: Region) -> Array:
        """Each row changes some of its variables, by up to `steps`."""
        count, dim = parents.shape[1], region.dim
        shares, chances, size, breadth = draws[:, :count], draws[:, count:-2], *draws.T[-2:, :, None]
        changes = chances <= xp.maximum(breadth, chances.min(axis=1, keepdims=True))
        parents = xp.repeat(parents, _CANDIDATES // len(parents), axis=0)
        lengths = steps[None] * xp.exp(-3 * size)
        if region.has_integers:
            lengths = xp.maximum(lengths, region.unit_lengths(self.center[:dim])[None])
        points = parents[:, :dim] + changes[:, :dim] * lengths * (2 * shares[:, :dim] - 1)
        options = xp.floor(shares[:, dim:] * np.array([self.counts], region.dtype))
        swaps = changes[:, dim:] & (chances[:, dim:] < 0.25)
        return self._admissible(points, xp.where(swaps, options, parents[:, dim:]), region)

    def best_by(self, key: Array, score: Callable[[Array], Array], lengths: Array, region: Region) -> Array:
        """A row with a high score, by evolution from rows all over and from rows near the centre."""
        steps = self.widths * xp.minimum(lengths[: region.dim], 1)

        def leaders(rows: Array, count: int) -> Array:
            return rows[best_indices(-score(rows), count)]

        size = len(self.center)
        draws = random.uniform(key, (2, _CANDIDATES, 2 * size + 2), np.float32).astype(region.dtype)
        shares = draws[1, :, 2:].reshape(-1, size)
        near = self._beside(draws[0], self.center[None], steps / 2, region)
        first = xp.concatenate([leaders(rows, _PARENTS // 2) for rows in (self.at(shares, region), near)])

        def generation(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            number, own_steps, parents = carry
            children = self._beside(
                (draws[0] + number.astype(region.dtype) * draws[1]) % 1, parents, own_steps, region
            )
            rows = xp.concatenate(
                [parents[:, None], children.reshape(_PARENTS, -1, len(self.center))], axis=1
            )
            scores = score(rows.reshape(-1, len(self.center))).reshape(_PARENTS, -1)
            return number + 1, 0.6 * own_steps, rows[xp.arange(_PARENTS), scores.argmax(axis=1)]

        return leaders(lazy.repeated(_GENERATIONS, generation, (xp.int32(1), steps / 2, first))[2], 1)[0]
