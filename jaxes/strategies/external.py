"""What strategies share whose code is not ours: a user's own, and those of evosax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.capabilities import Positional
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import ByFitness, Replacements, Spread
from jaxes.operators.gaussian import usual_popsize
from jaxes.space.region import Region
from jaxes.support import keys
from jaxes.support.pytree import whole
from jaxes.support.stored_names import stored_as


@stored_as("inner spread started")
class ExternalState(NamedTuple):
    inner: Any
    spread: Spread  # Of the last candidates, since nothing is known of `inner`.
    started: Array

    @classmethod
    def at(cls, start: Array, inner: Any) -> "ExternalState":
        return cls(inner, Spread(start, jnp.ones_like(start)), jnp.zeros((), bool))

    def after(self, inner: Any, points: Array, fitness: Array) -> "ExternalState":
        center = points[jnp.argmin(fitness)]
        # With the move since the last generation, so that a lone candidate has a spread too.
        deviation = jnp.maximum(
            jnp.abs(points - center[None]).max(axis=0), jnp.abs(center - self.spread.center)
        )
        return ExternalState(inner, Spread(center, deviation), jnp.ones((), bool))


def in_dtype(tree: Any, dtype: Any) -> Any:
    """Such code starts with Python numbers and lets dtypes drift, which a compiled loop does not allow."""

    def cast(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        kinds = ((jnp.floating, dtype), (jnp.signedinteger, int))
        return next((leaf.astype(to) for kind, to in kinds if jnp.issubdtype(leaf.dtype, kind)), leaf)

    return jax.tree.map(cast, keys.as_data(tree))


class External(ByFitness, Positional):
    """A generational strategy that is judged by its candidates alone. Its state is `ExternalState`."""

    popsize: int | None = whole(None)

    def population_size(self, dim: int) -> int:
        return self.popsize or 2 * usual_popsize(dim)

    def batch_size(self, dim: int) -> int:
        return self.population_size(dim)

    def points_held(self, dim: int) -> tuple[int, str]:
        return self.batch_size(dim), "popsize"

    def replaced(self, state: ExternalState, region: Region, memo: Any, new: Replacements) -> Any:
        return new.over(memo, region)

    def spread(self, state: ExternalState) -> Spread:
        return state.spread

    def metrics(self, state: ExternalState) -> dict[str, Array]:
        return {"sigma": state.spread.deviation.mean()}

    def patience(self, dim: int) -> int:
        return usual_patience(self.batch_size(dim), dim)
