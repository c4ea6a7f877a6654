"""What the searches for a front share. A row has the search coordinates, and then each choice's option."""

from typing import Any

import numpy as np
from jax import Array

from jaxes.core.capabilities import Decodes
from jaxes.core.strategy import Algorithm, Feedback, Replacements
from jaxes.numerics import random
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.strategies.wrappers.choices import with_choices
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static


class OverRows(Algorithm, Decodes):
    """Its state has the rows of its last ask as `drawn`, and counts its asks as `asked`."""

    count: int = static(default=1)  # Of objectives.
    places: tuple[int, ...] = static(default=())  # Of the choices, among all variables, and
    counts: tuple[int, ...] = static(default=())  # their options.
    x0: Any = None  # In the user's units, if that is to be the first point.
    known: Any = None  # Of a warm start's front: the points in the user's units, and their signed values.

    def rows_of(self, points: Array, x: Any) -> Array:
        return xp.concatenate([points, x[:, np.array(self.places)]], axis=1) if self.places else points

    def known_rows(self, region: Region) -> Array:
        return self.rows_of(region.without(self.places).encode(self.known[0]), self.known[0])

    def random_rows(self, key: Array, size: int, region: Region) -> Array:
        """All over the start range; or around the start, if there is one."""
        shares = random.uniform(key, (size, region.dim + len(self.counts)), region.dtype)
        normal = random.normal(random.fold(key, 0), (size, region.dim), region.dtype)
        low, high = region.low[None], region.high[None]
        points = low + xp.where(low < high, shares[:, : region.dim] * (high - low), normal)
        return xp.concatenate([points, self.options_at(shares[:, region.dim :])], axis=1)

    def options_at(self, shares: Array) -> Array:
        counts = np.array([self.counts], shares.dtype)
        return xp.minimum(xp.floor(shares * counts), counts - 1)

    def mirrored(self, rows: Array, region: Region) -> Array:
        points = region.mirror(xp.nan_to_num(rows[:, : region.dim]))
        return xp.concatenate([points, rows[:, region.dim :]], axis=1) if self.places else points

    def settled(self, rows: Array, region: Region) -> Array:
        """With integers where they are evaluated, so that one point has one row."""
        if not region.has_integers:
            return rows
        x = with_choices(region.decode(rows[:, : region.dim]), self.places, rows[:, region.dim :])
        return self.rows_of(region.without(self.places).encode(x), x)

    def as_drawn(self, rows: Array, state: Any, region: Region) -> Array:
        rows = self.mirrored(rows, region)
        if self.x0 is None:
            return rows
        first = self.rows_of(region.without(self.places).encode(self.x0[None]), self.x0[None])
        return xp.where(((xp.arange(len(rows)) == 0) & (state.asked == 0))[:, None], first, rows)

    def decode(self, state: Any, region: Region, points: Array) -> Array:
        x = with_choices(region.decode(points), self.places, state.drawn[:, region.dim :])
        return with_x0_first(x, self.x0, state.asked == 1, region)

    def replaced_rows(self, rows: Array, new: Replacements) -> Array:
        return xp.where(new.rows[:, None], self.rows_of(new.points, new.x), rows)

    def judged(self, feedback: Feedback) -> tuple[Array, Array]:
        """A row of values for each candidate, and its violation, which is +inf for a failure."""
        (value, constraints, *_), objectives = feedback.outcome, feedback.outcome.objectives
        if objectives is None:
            return feedback.fitness[:, None], xp.where(feedback.fitness < xp.inf, 0, feedback.fitness)
        excess = xp.zeros_like(value) if constraints is None else xp.maximum(constraints, 0).sum(axis=1)
        return objectives, xp.where((value < xp.inf) | (excess > 0), excess, xp.inf)
