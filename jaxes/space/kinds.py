"""Declared variables as flat arrays, and the map to the axis on which they are searched.

That axis is the logarithm on a log scale. An integer owns the stretch that rounds to it, so its range is
half a unit longer at each end. A choice between two options is searched as an integer, and any other
has no axis.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxes.space.layout import Layout
from jaxes.space.variables import Choice, Integer, Range, numbers_of


class Declared(NamedTuple):
    """For each variable."""

    declared: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sigma0: np.ndarray  # NaN for none.
    log: np.ndarray
    integer: np.ndarray
    choice: np.ndarray

    @classmethod
    def of(cls, layout: Layout, x0: Any) -> "Declared | None":
        if not any(layout.kinds):
            return None
        rows = []
        for leaf, shape in zip(layout.leaves_of(x0), layout.shapes, strict=True):
            row: tuple[Any, ...] = False, -np.inf, np.inf, np.nan, False, False, False
            if isinstance(leaf, Range):
                lower, upper, _, sigma0 = numbers_of(leaf)
                row = True, lower, upper, sigma0, leaf.log, isinstance(leaf, Integer), False
            elif isinstance(leaf, Choice):
                row = True, 0.0, len(leaf.options) - 1.0, np.nan, False, True, True
            rows.append([np.broadcast_to(part, shape).ravel() for part in row])
        return cls(*map(np.concatenate, zip(*rows, strict=True)))

    @property
    def categorical(self) -> np.ndarray:
        return self.choice & (self.upper > 1)

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends, narrowed by the call's bounds."""
        lower = np.where(self.choice, self.lower, np.maximum(lower, self.lower))
        upper = np.where(self.choice, self.upper, np.minimum(upper, self.upper))
        return np.where(self.integer, np.ceil(lower), lower), np.where(self.integer, np.floor(upper), upper)

    def on_axis(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.log, np.log(np.where(self.log, x, 1)), x)

    def ends_on_axis(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        room = np.where(self.integer & (lower < upper), 0.5, 0)
        return self.on_axis(lower - room), self.on_axis(
            np.where(self.categorical, lower - room, upper + room)
        )

    def steps_on_axis(
        self, sigma0: Any, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """All but `sigma0`, the call's, are on the axis. NaN leaves a step to the usual rule."""
        steps = (
            self.sigma0
            if sigma0 is None
            else np.where(np.isnan(self.sigma0) & ~self.choice, sigma0, self.sigma0)
        )
        steps = np.where(self.log, np.log1p(steps / np.exp(start)), steps)
        usual = np.where(np.isfinite(upper - lower), (upper - lower) / 4, np.where(self.log, 1, np.nan))
        return np.where(np.isnan(steps) & self.declared, usual, steps)
