"""Mutation operators, each with its own control of the step size.

Every array has one row per individual. `vary` makes offspring; `settle` completes those that
survive, so that costly updates are not spent on the rest. `rate` scales how fast step sizes adapt.
"""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.backend import vectorized_elementwise
from jaxes.numerics.linalg import matmul
from jaxes.operators.step_size import expected_norm, limited
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_exp = vectorized_elementwise(jnp.exp)


@stored_as("sigma memory")
class Traits(NamedTuple):
    """What an individual inherits beside its point."""

    sigma: Array  # One step size, or one per variable. Takes part in recombination.
    memory: Any  # Comes whole from one parent.


class Mutation(abc.ABC):
    per_variable = False
    reacts = False  # Whether `react` does anything.

    def start(self, count: int, region: Region) -> Traits:
        return Traits(jnp.ones((count, region.dim if self.per_variable else 1), region.dtype), ())

    def noise_size(self, dim: int) -> int:
        """How many normal draws an offspring needs beside its step. One call draws both."""
        return 1

    @abc.abstractmethod
    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        """Steps and offspring traits, from the parents' traits and standard normal `z` and `noise`."""

    def settle(self, traits: Traits) -> Traits:
        """Finish the traits of offspring. Settled traits pass unchanged."""
        return traits

    def react(self, traits: Traits, successes: Array, trials: Array, dim: int, rate: Any) -> Traits:
        """Adapt the parents to how many offspring were at least as good as their own parent."""
        return traits

    def limit(self, traits: Traits, region: Region) -> Traits:
        """Keep step sizes within what the bounds can use."""
        return traits._replace(sigma=limited(traits.sigma, region, self.per_variable))


class OneFifth(Mutation):
    """Rechenberg's rule: grow the step while more than a fifth of the offspring succeed."""

    reacts = True

    def noise_size(self, dim: int) -> int:
        return 0

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        return traits.sigma * z, traits

    def react(self, traits: Traits, successes: Array, trials: Array, dim: int, rate: Any) -> Traits:
        # The share of successes among many trials is less noisy, and earns a larger change.
        change = (successes - trials / 5) / jnp.sqrt(jnp.maximum(trials, 1) * (dim + trials))
        return traits._replace(sigma=traits.sigma * jnp.exp(rate * change))


def _half_and_half(noise: Array) -> Array:
    """A column of alternating +1 and -1 that starts with either."""
    signs = np.resize(np.array([1, -1], noise.dtype), (len(noise), 1))
    return jnp.where(noise[0, 0] < 0, -signs, signs)


class Rechenberg(Mutation):
    """Half of the offspring multiply the step size by 1.5, and half divide it."""

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        sigma = traits.sigma * jnp.where(_half_and_half(noise) > 0, 1.5**rate, 1.5**-rate)
        return sigma * z, traits._replace(sigma=sigma)


class LogNormal(Mutation):
    """Schwefel's self-adaptation of one step size, with τ = 1/√n."""

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        sigma = traits.sigma * _exp(rate / math.sqrt(z.shape[1]) * noise)
        return sigma * z, traits._replace(sigma=sigma)


class LogNormalPerVariable(Mutation):
    """Schwefel's self-adaptation of n step sizes, with τ₀ = 1/√(2n) and τ = 1/√(2√n)."""

    per_variable = True

    def noise_size(self, dim: int) -> int:
        return dim + 1

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        dim = z.shape[1]
        change = noise[:, :1] / math.sqrt(2 * dim) + noise[:, 1:] / math.sqrt(2 * math.sqrt(dim))
        sigma = traits.sigma * _exp(rate * change)
        return sigma * z, traits._replace(sigma=sigma)


class LogNormalEach(Mutation):
    """Fogel's n step sizes, which share no common factor; τ = 1/√(2√n)."""

    per_variable = True

    def noise_size(self, dim: int) -> int:
        return dim

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        sigma = traits.sigma * _exp(rate / math.sqrt(2 * math.sqrt(z.shape[1])) * noise)
        return sigma * z, traits._replace(sigma=sigma)


class Additive(LogNormalEach):
    """n step sizes on a random walk, in steps of a twentieth of sigma0. They never become very small."""

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        sigma = jnp.abs(traits.sigma + rate / 20 * noise)
        return sigma * z, traits._replace(sigma=sigma)


class Derandomized(Mutation):
    """Ostermeier, Gawelczyk and Hansen: n step sizes that inherit a damped share of the step taken."""

    per_variable = True

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        dim = z.shape[1]
        trial = math.log(1.4) * _half_and_half(noise)
        change = trial / math.sqrt(dim) + (jnp.abs(z) - expected_norm(1)) / dim
        return traits.sigma * jnp.exp(trial) * z, traits._replace(sigma=traits.sigma * jnp.exp(rate * change))


@stored_as("factor path white_path sigma_path pending")
class Shape(NamedTuple):
    """An individual's covariance C = factorᵀ·factor, kept at a mean variance of 1."""

    factor: Array
    path: Array
    white_path: Array  # path = white_path·factor
    sigma_path: Array
    pending: Array  # Whether the factor has yet to learn from the path.


class Covariance(Mutation):
    """Hansen and Ostermeier's 1996 CMA: each individual has its own covariance and two paths.

    Cumulation is 1/√n, the covariance rate 2/n² and the step-size damping n. The rank-one update is
    applied to a factor in closed form, so an offspring costs O(n²) and no decomposition.
    """

    def noise_size(self, dim: int) -> int:
        return 0

    def start(self, count: int, region: Region) -> Traits:
        dim, dtype = region.dim, region.dtype
        factor = jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (count, dim, dim))
        zero = jnp.zeros((count, dim), dtype)
        return Traits(jnp.ones((count, 1), dtype), Shape(factor, zero, zero, zero, jnp.zeros(count, bool)))

    def vary(self, traits: Traits, z: Array, noise: Array, rate: Any) -> tuple[Array, Traits]:
        shape, dim = traits.memory, z.shape[1]
        y = matmul(z[:, None, :], shape.factor)[:, 0]
        cumulation = 1 / math.sqrt(dim)
        keep, gain = 1 - cumulation, math.sqrt(cumulation * (2 - cumulation))
        shape = shape._replace(
            path=keep * shape.path + gain * y,
            white_path=keep * shape.white_path + gain * z,
            sigma_path=keep * shape.sigma_path + gain * z,
            pending=jnp.ones_like(shape.pending),
        )
        excess = jnp.linalg.norm(shape.sigma_path, axis=1, keepdims=True) - expected_norm(dim)
        return traits.sigma * y, Traits(traits.sigma * jnp.exp(rate * excess / dim), shape)

    def settle(self, traits: Traits) -> Traits:
        shape = traits.memory
        dim = shape.path.shape[1]
        # 2/n² would discard the whole covariance in one dimension, and half of it in two.
        learning = shape.pending.astype(shape.path.dtype)[:, None] * min(2 / dim**2, 0.25)
        keep = jnp.sqrt(1 - learning)
        stretch = jnp.sqrt(1 - learning + learning * jnp.sum(jnp.square(shape.white_path), 1, keepdims=True))
        # The trace of the new covariance moves into sigma.
        size = jnp.sqrt(1 - learning + learning * jnp.mean(jnp.square(shape.path), 1, keepdims=True))
        column = learning / (keep + stretch) / size * shape.white_path
        factor = (keep / size)[:, :, None] * shape.factor + column[:, :, None] * shape.path[:, None, :]
        settled = Shape(
            factor,
            shape.path / size,
            shape.white_path / stretch,
            shape.sigma_path,
            jnp.zeros_like(shape.pending),
        )
        return Traits(traits.sigma * size, settled)


MUTATIONS: dict[str, Mutation] = {
    "one-fifth": OneFifth(),
    "rechenberg": Rechenberg(),
    "log-normal": LogNormal(),
    "log-normal-n": LogNormalPerVariable(),
    "log-normal-each": LogNormalEach(),
    "additive": Additive(),
    "derandomized": Derandomized(),
    "covariance": Covariance(),
}
