"""Declared variables as flat arrays, and the map to the axis on which they are searched.

That axis is the logarithm on a log scale. An integer, or a value of a variable with a step, owns the stretch
that rounds to it, so the range is half a unit longer at each end. A choice between two options is searched as
an integer, and any other has no axis.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxes.numerics.arrays import mixed
from jaxes.numerics.ticks import SLACK, Ticks
from jaxes.space.layout import Layout
from jaxes.space.variables import Choice, Integer, Range, numbers_of, step_of


class Declared(NamedTuple):
    """For each variable."""

    declared: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sigma0: np.ndarray  # NaN for none.
    log: np.ndarray
    integer: np.ndarray
    choice: np.ndarray
    categorical: np.ndarray
    unstarted: np.ndarray
    ticks: Ticks | None = None  # If any variable has a step. Those count as `integer`.

    @property
    def unit(self) -> Any:
        return 1.0 if self.ticks is None else self.ticks.step

    @classmethod
    def of(cls, layout: Layout, x0: Any) -> "Declared | None":
        if not any(layout.kinds):
            return None
        rows, firsts, steps = [], [], []
        for leaf, shape in zip(layout.leaves_of(x0), layout.shapes, strict=True):
            row: tuple[Any, ...] = False, -np.inf, np.inf, np.nan, *[False] * 5
            first, step = np.zeros(shape), np.ones(shape)
            if isinstance(leaf, Range):
                lower, upper, _, sigma0 = numbers_of(leaf)
                first, step = first if leaf.step is None else lower, step_of(leaf)
                row = (
                    True,
                    lower,
                    upper,
                    sigma0,
                    leaf.log,
                    isinstance(leaf, Integer) or leaf.step is not None,
                    False,
                    False,
                    leaf.start is None,
                )
            elif isinstance(leaf, Choice):
                last = len(leaf.options) - 1.0
                row = True, 0.0, last, np.nan, False, True, True, last > 1, leaf.start is None
            rows.append([mixed.broadcast_to(part, shape).ravel() for part in row])
            firsts.append(first.ravel())
            steps.append(step.ravel())
        declared = cls(*map(mixed.concatenate, zip(*rows, strict=True)))
        if all(getattr(leaf, "step", None) is None for leaf in layout.leaves_of(x0)):
            return declared
        return declared._replace(ticks=Ticks.of(mixed.concatenate(firsts), np.concatenate(steps)))

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends, narrowed by the call's bounds."""
        lower = mixed.where(self.choice, self.lower, mixed.maximum(lower, self.lower))
        upper = mixed.where(self.choice, self.upper, mixed.minimum(upper, self.upper))
        least, most = mixed.ceil(lower), mixed.floor(upper)
        if (ticks := self.ticks) is not None:
            least = ticks.at(mixed.ceil(ticks.place(lower) - SLACK))
            most = ticks.at(mixed.floor(ticks.place(upper) + SLACK))
        return mixed.where(self.integer, least, lower), mixed.where(self.integer, most, upper)

    def between_values(self, x: np.ndarray) -> np.ndarray:
        """For rows: where a discrete variable has none of its values."""
        return self.integer[None] & ~(x == np.round(x) if self.ticks is None else self.ticks.holds(x))

    def on_axis(self, x: np.ndarray) -> np.ndarray:
        return mixed.where(self.log, mixed.log(mixed.where(self.log, x, 1)), x)

    def ends_on_axis(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        room = mixed.where(self.integer & (lower < upper), self.unit / 2, 0)
        low = lower - mixed.where(self.log, mixed.minimum(room, lower / 2), room)
        return self.on_axis(low), self.on_axis(mixed.where(self.categorical, low, upper + room))

    def steps_on_axis(
        self, sigma0: Any, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """All but `sigma0`, the call's, are on the axis. NaN leaves a step to the usual rule."""
        steps = (
            self.sigma0
            if sigma0 is None
            else mixed.where(mixed.isnan(self.sigma0) & ~self.choice, sigma0, self.sigma0)
        )
        steps = mixed.where(self.log, mixed.log1p(steps / mixed.exp(start)), steps)
        usual = mixed.where(
            mixed.isfinite(upper - lower), (upper - lower) / 4, mixed.where(self.log, 1, np.nan)
        )
        return mixed.where(mixed.isnan(steps) & self.declared, usual, steps)
