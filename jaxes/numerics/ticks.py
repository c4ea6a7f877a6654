"""The values that a variable with a `step` can take."""

from typing import Any, NamedTuple

import numpy as np

from jaxes.numerics.arrays import is_traced, mixed

_MOST_DECIMALS = 12
SLACK = 1e-9  # In steps: what lies this near a tick is on it.


class Ticks(NamedTuple):
    """(first + k·stride) / divisor. Where it can be, the first two are whole, so 3 · 0.1 comes to 0.3."""

    first: Any
    stride: Any
    divisor: Any

    @classmethod
    def of(cls, first: Any, step: Any) -> "Ticks":
        found = cls(first, step, np.ones(np.shape(step)))
        for power in () if is_traced((first, step)) else 10.0 ** np.arange(_MOST_DECIMALS, -1, -1):
            whole = np.round(first * power), np.round(step * power)
            fits = (whole[0] / power == first) & (whole[1] / power == step)
            found = cls(*(np.where(fits, new, old) for new, old in zip((*whole, power), found, strict=True)))
        return found

    @property
    def step(self) -> Any:
        return self.stride / self.divisor

    def place(self, x: Any) -> Any:
        """The k of each, not rounded."""
        first, stride, divisor = self._like(x)
        return (x * divisor - first) / stride

    def at(self, place: Any) -> Any:
        first, stride, divisor = self._like(place)
        return (first + place * stride) / divisor

    def nearest(self, x: Any) -> Any:
        return self.at(mixed.round(self.place(x)))

    def holds(self, x: Any) -> Any:
        """On the host. A fraction may have been rounded to float32."""
        return abs(x - self.nearest(x)) <= SLACK * self.step + 1e-7 * abs(x) * (x != np.round(x))

    def _like(self, x: Any) -> "Ticks":
        return Ticks(*(part[None] for part in self)) if np.ndim(x) > np.ndim(self.first) else self
