"""A least-squares fit that takes in further samples, between the times when it is made anew."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics import lazy
from jaxes.numerics.linalg import matmul
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as
from jaxes.surrogates.samples import Archive

# A block takes new runs after multiples of 100 steps, so with these periods all its runs refit at once.
_PERIODS = (1, 2, 4, 5, 10, 20, 25, 50)


def period_within(most: float) -> int:
    return max(period for period in _PERIODS if period <= max(most, 1))


@stored_as("fitted weights basis samples")
class RunningFit(NamedTuple):
    """An update keeps the features of the last fit, and forgets no sample."""

    fitted: Any  # A model with a `level`, a `height` and `with_weights`.
    weights: Array
    basis: Array  # basisᵀ·basis is the inverse of the Gram matrix.
    samples: Any = 0  # That have been told.

    def added(self, features: Array, fitness: Array, weight: Array) -> "RunningFit":
        """Potter's update, which does not square the condition. A weight of 0 changes nothing."""
        miss = (fitness / 2 - self.fitted.level / 2) / self.fitted.height - jnp.sum(self.weights * features)
        white = weight * matmul(self.basis, features)
        share = 1 / (1 + jnp.sum(white * white))
        usable = jnp.isfinite(miss) & (share > 0)
        white, share = jnp.where(usable, white, 0), jnp.where(usable, share, 0)
        gain = matmul(white, self.basis)
        weights = self.weights + jnp.where(usable, share * weight * miss, 0) * gain
        basis = self.basis - jnp.outer(share / (1 + jnp.sqrt(share)) * white, gain)
        return RunningFit(self.fitted.with_weights(weights), weights, basis, self.samples + 1)


def begun(model: Any, archive: Archive, region: Region) -> RunningFit:
    """`model` is a built-in one. Without a warm start there is nothing to fit, and nothing to compile."""

    def fit() -> RunningFit:
        return model.running_fit(archive)._replace(samples=jnp.int32(0))  # type: ignore[no-any-return]

    return jax.tree.map(jnp.zeros_like, jax.eval_shape(fit)) if region.known is None else fit()


def learned(
    model: Any, running: RunningFit, archive: Archive, x: Array, fitness: Array, period: int
) -> RunningFit:
    """After the samples in the rows of `x`, which `archive` holds already."""

    def add(old: RunningFit, sample: tuple[Array, Array]) -> tuple[RunningFit, None]:
        return model.added(old, archive, *sample), None

    running = add(running, (x[0], fitness[0]))[0] if len(x) == 1 else lax.scan(add, running, (x, fitness))[0]
    count, before = running.samples, running.samples - len(x)
    doubled = (count < period) & ((count ^ before) > before)  # At first, after 1, 2, 4, … samples.
    due = doubled | (count // period > before // period) | model.grows(archive)
    return lazy.when(due, lambda _: model.running_fit(archive)._replace(samples=count), running)
