"""x0 as the first point evaluated, for the defaults that `FromX0` does not cover."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import Decodes, Positional
from jaxes.core.strategy import AroundBase, Feedback, Replacements
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as


@stored_as("inner started")
class X0FirstState(NamedTuple):
    inner: Any
    started: Array


def with_x0_first(x: Array, x0: Any, due: Array, region: Region) -> Array:
    """Rows in the user's units, since the way to search coordinates and back would round x0."""
    if x0 is None:
        return x
    return xp.where(((xp.arange(len(x)) == 0) & due)[:, None], xp.clip(x0, *region.limits)[None], x)


class X0First(AroundBase, Decodes, Positional):
    """It stands in for the first candidate, which misleads the first generation a little."""

    x0: Any  # In the user's units.

    def start(self, key: Array, region: Region) -> X0FirstState:
        return X0FirstState(self.base.start(key, region), xp.zeros((), bool))

    def decode(self, state: X0FirstState, region: Region, points: Array) -> Array:
        x = capabilities.decode(self.base, state.inner, region, points)
        return with_x0_first(x, self.x0, ~state.started, region)

    def replaced(self, state: Any, region: Region, memo: Any, new: Replacements) -> Any:
        return self.base.replaced(state.inner, region, memo, new)

    def learn(self, key: Array, state: X0FirstState, region: Region, memo: Any, feedback: Feedback) -> Any:
        return X0FirstState(self.base.learn(key, state.inner, region, memo, feedback), xp.ones((), bool))
