"""A model of the latest evaluations, which picks the most promising of many children.

Its kernel is a quadratic polynomial plus a Matérn function. So it is exact for a quadratic once it has enough
points, the flattest quadratic until then, and still interpolates what is not one.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import inverse_factor, matmul, nonzero
from jaxes.numerics.rows import scattered
from jaxes.support.stored_names import stored_as

MOST_VARIABLES = 50
_FEWEST_POINTS, _MOST_POINTS, _POINTS_PER_TERM = 32, 256, 1.5
_REFITS = 16  # In the time that renews all its points.
# Once the front is near, what is left to gain is below the model's errors, and it would only fill gaps.
_POINTS_IN_ALL = 200  # For each variable.
_TREND, _OUTLYING = 100.0, 6.0
_MOST_AWAITED = 32


def _kernel(first: Array, second: Array) -> Array:
    """Of points that are about 1 from their centre."""
    products = matmul(first, second.T)
    squares = xp.sum(first**2, axis=1)[:, None] + xp.sum(second**2, axis=1)[None] - 2 * products
    distances = xp.sqrt(xp.maximum(squares, 0))
    return _TREND * (1 + products) ** 2 + (1 + distances) * xp.exp(-distances)


@stored_as("rows outputs total center scale basis weights offset promised awaited")
class Screen(NamedTuple):
    rows: Array  # A ring of the latest points that did not fail, and
    outputs: Array  # their objectives and then constraints.
    total: Array  # Of the points that it has been told.
    center: Array
    scale: Array
    basis: Array  # The rows at the last fit, less the centre and over the scale.
    weights: Array
    offset: Array
    promised: Array  # The outputs that it has predicted for its picks, the latest first, and
    awaited: Array  # how many of those are still under way.

    @classmethod
    def empty(cls, width: int, outputs: int, dtype: Any) -> "Screen":
        size = int(np.clip(_POINTS_PER_TERM * (width + 1) * (width + 2) / 2, _FEWEST_POINTS, _MOST_POINTS))
        rows, values = xp.zeros((size, width), dtype), xp.zeros((size, outputs), dtype)
        promised, zero = xp.zeros((_MOST_AWAITED, outputs), dtype), xp.int32(0)
        return cls(rows, values, zero, rows[0], rows[0] + 1, rows, values, values[0], promised, zero)

    @property
    def known(self) -> Array:
        return xp.arange(len(self.rows)) < self.total

    @property
    def _serves(self) -> Array:
        return self.total < _POINTS_IN_ALL * self.rows.shape[1]

    def told(self, row: Array, outputs: Array) -> "Screen":
        size, usable = len(self.rows), xp.isfinite(outputs).all() & self._serves
        place = xp.where(usable, self.total % size, size)[None]
        new = self._replace(
            rows=scattered(self.rows, place, row[None]),
            outputs=scattered(self.outputs, place, outputs[None]),
            total=self.total + usable,
            awaited=xp.maximum(self.awaited - 1, 0),
        )
        return lazy.when(usable & (new.total % (size // _REFITS) == 0), Screen._fitted, new)

    def _fitted(self) -> "Screen":
        known, dtype = self.known[:, None], self.rows.dtype
        count = xp.sum(known, dtype=dtype)
        center = xp.sum(known * self.rows, axis=0) / count
        gaps = known * (self.rows - center[None])
        scale = nonzero(xp.sqrt(xp.sum(gaps**2, axis=0) / count * gaps.shape[1]))
        basis = gaps / scale[None]

        # One huge value would bend the whole model, so those far above the median are drawn in.
        ordered = xp.sort(xp.where(known, self.outputs, xp.inf), axis=0)
        offset = ordered[(xp.minimum(self.total, len(known)) - 1) // 2]
        reach = _OUTLYING * nonzero(offset - ordered[0])[None]
        values = known * (self.outputs - offset[None])
        values = xp.where(values > reach, reach * (1 + xp.log(xp.maximum(values / reach, 1))), values)

        kernel = _kernel(basis, basis) * (known & known.T)
        nugget = 30 * xp.finfo(dtype).eps * kernel.max() + 1e-6
        inverse = inverse_factor(kernel + nugget * xp.eye(len(known), dtype=dtype))
        weights = matmul(inverse.T, matmul(inverse, values))
        return self._replace(center=center, scale=scale, basis=basis, weights=weights, offset=offset)

    def pick(self, rows: Array, members: Array, choices: int, heeded: Array) -> tuple[Array, "Screen"]:
        """The row that should lie furthest beyond the members, the latest points and those under way.

        `members` has the axes (objective, slot), and +inf in empty slots. The last columns are `choices`.
        The first row stands if it has an option that the model does not know, which it would never pick.
        """
        options = slice(rows.shape[1] - choices, None)
        familiar = (self.known[:, None] & (self.rows[:, options] == rows[:1, options])).any(axis=0).all()
        place, promise = lazy.when(
            heeded & familiar & self._serves,
            lambda _: self._leader(rows, members),
            (xp.int32(0), xp.full_like(self.offset, xp.inf)),
        )
        promised = xp.concatenate([promise[None], self.promised[:-1]])
        return place, self._replace(promised=promised, awaited=self.awaited + 1)

    def _leader(self, rows: Array, members: Array) -> tuple[Array, Array]:
        count = len(members)
        kernel = _kernel((rows - self.center[None]) / self.scale[None], self.basis)
        predicted = self.offset[None] + matmul(kernel, self.weights)
        others = xp.concatenate([self.outputs, self.promised])
        counted = xp.concatenate([self.known, xp.arange(_MOST_AWAITED) < self.awaited])
        feasible = counted & (others[:, count:] <= 0).all(axis=1)
        rivals = xp.concatenate([members, xp.where(feasible[None], others.T[:count], xp.inf)], axis=1)
        ranges = xp.where(members < xp.inf, members, -xp.inf).max(axis=1) - members.min(axis=1)
        usual = abs(self.known[:, None] * (self.outputs - self.offset[None])).mean(axis=0)[:count]
        ranges = xp.where(ranges > 0, ranges, nonzero(usual))
        leads = (rivals[:, None] - predicted.T[:count, :, None]) / ranges[:, None, None]
        leads = leads.max(axis=0).min(axis=1)
        excess = xp.maximum(predicted[:, count:], 0).sum(axis=1)
        repeats = (self.known[None] & (rows[:, None] == self.rows[None]).all(axis=2)).any(axis=1)
        excess = xp.where(repeats, xp.inf, excess)
        place = xp.where(excess == excess.min(), leads, -xp.inf).argmax().astype(xp.int32)
        return place, predicted[place]
