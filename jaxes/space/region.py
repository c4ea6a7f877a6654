"""The search space as strategies see it: a flat, unbounded vector in which the first step size is 1."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics import random
from jaxes.numerics.arrays import is_traced, xp
from jaxes.numerics.backend import materialized
from jaxes.numerics.rows import scattered
from jaxes.numerics.ticks import Ticks
from jaxes.space import bounds
from jaxes.support.pytree import Setting

# After a run from x0, a restart begins anywhere in a box that is at most `_WIDEST`. Else it begins
# within `_NEARBY`, or a multiple of that, of the middle between x0 and the end of that run.
_WIDEST, _NEARBY = 100.0, 2.0
_ASIDE = 0.01
# The usual `Region.resolution`.
TOLERANCE = 1e-12


class KnownPoints(NamedTuple):
    """The points of a warm start, best first."""

    x: Any  # In the user's units.
    fitness: Any  # In float64, where JAX has it.
    folded: Any = None  # What `Region.fold` would give for them.
    shortfall: Any = None  # If none is feasible: the violation and the value of the only one that is kept.


class Found(NamedTuple):
    """What an earlier search of the same run hands over. The start is its best point."""

    x: Any  # That point, in the user's units.
    value: Any
    step: Any  # The first step size.
    settled: Any  # Whether it is an optimum.
    spent: Any  # Evaluations.


class Region(NamedTuple):
    """All that a strategy knows about the space, in search coordinates."""

    low: Any
    high: Any  # Runs start between `low` and `high`, which are equal when x0 was given.
    box: bounds.Box | None  # The bounds, if any is finite. Points may lie anywhere all the same.
    scale: Any  # The length of one unit, in the user's units.
    reach: Any  # At least 1: the longest first step that might have been right.
    resolution: Any  # Shorter steps are negligible.
    limits: tuple[Any, Any]  # The bounds in the user's units, for every variable.
    source: Any  # Where some variables are fixed: each variable's search coordinate. Else None.
    known: KnownPoints | None = None
    log: Any = None  # For each coordinate, if any is on a log scale; and
    integer: Any = None  # likewise, if any is rounded.
    found: Found | None = None
    precision: Any = None  # The relative error of the values, where that is known to exceed rounding.
    noisy: Setting | None = None  # Whether values are known to be noisy, and nothing averages them.
    ticks: Ticks | None = None  # If any variable has a step: what each `integer` coordinate is rounded to.

    @property
    def has_integers(self) -> bool:
        return self.integer is not None

    @property
    def is_valid(self) -> Array:
        """False if traced arguments were what would otherwise be refused. Then all points decode to NaN."""
        return ~xp.isnan(self.limits[0][0])

    @property
    def is_one_point(self) -> bool:
        """Whether the box is known to hold no more."""
        return not is_traced(self.limits) and np.array_equal(*self.limits)

    @property
    def max_step(self) -> Array | None:
        """Per variable, the standard deviation past which the box is sampled blindly."""
        return None if self.box is None else self.box.upper / 2 - self.box.lower / 2

    @property
    def sides(self) -> tuple[Array, Array]:
        """Those of the box, which may be infinite."""
        far = xp.full(self.dim, xp.inf, self.dtype)
        return (-far, far) if self.box is None else (self.box.lower, self.box.upper)

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    def sample(self, key: Array) -> Array:
        return self.low + (self.high - self.low) * random.uniform(key, (self.dim,), self.dtype)

    def beside_start(self) -> "Region":
        """On the host, for a start whose value is known. Some searches begin by evaluating theirs."""
        step = (_ASIDE * np.cos(1.0 + np.arange(self.dim))).astype(self.dtype) * (self.low == self.high)
        return self._replace(low=self.low + step, high=self.high + step)

    def widened(self, last: Array, multiple: Array | float = 1.0) -> "Region":
        """The region for a restart after a run that ended at `last`. It is random even if x0 was given."""
        middle = self.low / 2 + self.mirror(last[None])[0] / 2
        low, high = middle - multiple * _NEARBY, middle + multiple * _NEARBY
        if self.box is not None:
            narrow = self.box.upper - self.box.lower <= _WIDEST
            low, high = xp.where(narrow, self.box.lower, low), xp.where(narrow, self.box.upper, high)
        given = self.low == self.high
        low, high = xp.where(given, low, self.low), xp.where(given, high, self.high)
        return self._replace(low=low, high=high, known=None)

    def mirror(self, points: Array) -> Array:
        """Rows that stand for the same x, brought next to the box so that their mean makes sense."""
        return points if self.box is None else self.box.mirror(points)

    def fold(self, points: Array) -> Array:
        """Rows brought into the box, still in search coordinates."""
        return points if self.box is None else self.box.fold(points)

    def unfold(self, folded: Any) -> Any:
        """The inverse of `fold`."""
        return folded if self.box is None else bounds.Box(*(part[None] for part in self.box)).unfold(folded)

    def beside(self, points: Array, others: Array) -> Array:
        """Rows next to the box, moved into the same mirror image of it as `others`."""
        if self.box is None:
            return points
        return others + self.box.direction(others) * (points - self.box.mirror(others))

    def per_variable(self, values: Array) -> Array:
        """Spread a last axis of search coordinates over all variables, fixed ones included."""
        return values if self.source is None else values[..., self.source]

    def without(self, choices: Iterable[int]) -> "Region":
        """To `encode` points that have choices at these places, which have no coordinate."""
        lower, upper = self.limits
        return self._replace(
            limits=(lower, xp.where(np.isin(np.arange(len(lower)), list(choices)), lower, upper))
        )

    def free_places(self) -> Array:
        """The variable of each coordinate, where some are fixed. Those have the coordinate of a free one."""
        places = xp.where(self.limits[0] < self.limits[1], self.source, self.dim)
        return scattered(xp.zeros(self.dim, int), places, xp.arange(len(places)))

    def stretch_at(self, folded: Array) -> Array:
        """The user's units for each of these, at one point."""
        return self.scale * (1 if self.log is None else xp.where(self.log, xp.exp(folded * self.scale), 1))

    def _in_units(self, folded: Array) -> Array:
        x = folded * self.scale[None]
        return x if self.log is None else xp.where(self.log[None], xp.exp(x), x)

    def _nearest(self, x: Array) -> Array:
        if self.ticks is None:
            return xp.round(x)
        # XLA would multiply by the reciprocal of a row that it repeats, and so miss 0.3.
        ticks = Ticks(*(xp.broadcast_to(part[None], x.shape) for part in self.ticks))
        return ticks._replace(divisor=materialized(ticks.divisor, ("cpu", "gpu", "tpu"))).at(
            xp.round(ticks.place(x))
        )

    def rounded(self, folded: Array) -> Array:
        """Rows within the box, with each integer moved onto its whole number."""
        whole = self._nearest(self._in_units(folded))
        if self.log is not None:
            least = 1 if self.ticks is None else (self.ticks.first / self.ticks.divisor)[None]
            whole = xp.where(self.log[None], xp.log(xp.maximum(whole, xp.where(least > 0, least, 1))), whole)
        return xp.where(self.integer[None], whole / self.scale[None], folded)

    def unit_lengths(self, point: Array) -> Array:
        """The distance there from one whole number to the next; 0 for a real variable."""
        size = 1 if self.log is None else xp.where(self.log, self._in_units(self.fold(point[None]))[0], 1)
        return xp.where(self.integer, (self.ticks.step if self.ticks else 1) / (self.scale * size), 0)

    def decode(self, points: Array) -> Array:
        """Map rows of search coordinates to finite points within the bounds, in the user's units."""
        points = xp.where(xp.isnan(points), self.low[None], points)
        x = self._in_units(self.fold(points))
        x = self.per_variable(
            x if self.integer is None else xp.where(self.integer[None], self._nearest(x), x)
        )
        lower, upper = self.limits[0][None], self.limits[1][None]
        return xp.where(x >= upper, upper, xp.where(x > lower, x, lower))

    def encode(self, x: Array) -> Array:
        """The inverse of `decode`, next to the box. What lies outside the bounds is taken to be on them."""
        lower, upper = self.limits
        x = xp.clip(x, lower[None], upper[None])
        x = x if self.source is None else x[:, self.free_places()]
        x = x if self.log is None else xp.where(self.log[None], xp.log(xp.where(self.log[None], x, 1)), x)
        return self.unfold(x / self.scale[None])  # type: ignore[no-any-return]
