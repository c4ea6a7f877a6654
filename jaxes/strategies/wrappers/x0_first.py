"""x0 as the first point evaluated, for the defaults that `FromX0` does not cover."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import Decodes, Positional
from jaxes.core.strategy import AroundBase, Feedback
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as


@stored_as("inner started")
class X0FirstState(NamedTuple):
    inner: Any
    started: Array


class X0First(AroundBase, Decodes, Positional):
    """It stands in for the first candidate, which misleads the first generation a little."""

    x0: Any  # In the user's units.

    def start(self, key: Array, region: Region) -> X0FirstState:
        return X0FirstState(self.base.start(key, region), jnp.zeros((), bool))

    def decode(self, state: X0FirstState, region: Region, points: Array) -> Array:
        first = (jnp.arange(len(points)) == 0) & ~state.started
        usual = capabilities.decode(self.base, state.inner, region, points)
        return jnp.where(first[:, None], jnp.clip(self.x0, *region.limits)[None], usual)

    def decode_center(self, state: X0FirstState, region: Region, center: Array) -> Array:
        return capabilities.decode_center(self.base, state.inner, region, center)

    def learn(self, key: Array, state: X0FirstState, region: Region, memo: Any, feedback: Feedback) -> Any:
        return X0FirstState(self.base.learn(key, state.inner, region, memo, feedback), jnp.ones((), bool))
