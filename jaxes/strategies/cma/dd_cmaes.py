"""CMA-ES with diagonal decoding (Akimoto and Hansen, "Diagonal acceleration for CMA-ES", 2020).

After the usual update, each variable's scale takes a further step, at the high rate that a diagonal allows.
That step is damped as the variables become correlated, since it would then spoil what has been learned.

The paper whitens its samples with a symmetric root, and damps by the condition number. Both need a
decomposition. Here a variable's steps are measured against its own deviation, the longest axis comes from
power iteration, and the least pivot stands for the shortest. Without correlations, the two agree.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.linalg import matmul, nonzero, pivots, row_squares, weighted_sum
from jaxes.operators import gaussian
from jaxes.operators.gaussian import Constants, Gaussian
from jaxes.space.region import Region
from jaxes.strategies.cma.cmaes import FullCovariance, Samples
from jaxes.support.stored_names import stored_as

# A pivot understates how short an axis is that all variables share, so the damping grows this fast.
_DAMPING = 6.0
_BY_CHANCE = 3.0  # The ratio of the axes that sampling errors alone bring about.
_ITERATIONS = 6


@stored_as("gaussian path damping")
class DDState(NamedTuple):
    gaussian: Gaussian  # Its factor includes the scales.
    path: Array  # A shorter one, for the scales.
    damping: Array


def _for_freedoms(usual: Constants, dim: int, freedoms: float, definite: bool) -> Constants:
    """The paper's rates for a matrix with so many degrees of freedom."""
    size, mu_eff = len(usual.weights), usual.mu_eff
    rank_one = 1 / (2 * (freedoms / dim + 1) * (dim + 1) ** 0.75 + mu_eff / 2)
    rank_mu = min((mu_eff + 1 / mu_eff - 2 + size / (2 * size + 10)) * rank_one, 1 - rank_one)
    good, bad = np.maximum(usual.weights, 0), np.minimum(usual.weights, 0)
    if bad.any():
        most = (1 - rank_one - rank_mu) / (dim * rank_mu) if definite else math.inf
        bad_eff = bad.sum() ** 2 / np.sum(bad**2)
        bad = bad / -bad.sum() * min(1 + rank_one / rank_mu, 1 + 2 * bad_eff / (mu_eff + 2), most)
    return usual._replace(
        weights=good + bad,
        weight_sum=1 + float(bad.sum()),
        path_cumulation=min(math.sqrt(mu_eff * rank_one) / 2, 1),
        rank_one_rate=rank_one,
        rank_mu_rate=rank_mu,
    )


def _damping(factor: Array, guess: Array) -> Array:
    """For a factor of the correlations, and a guess at their longest axis."""

    def stretched(axis: Array) -> Array:
        return matmul(matmul(factor, axis / nonzero(jnp.linalg.norm(axis))), factor)

    longest = jnp.sqrt(jnp.linalg.norm(lazy.repeated(_ITERATIONS, stretched, guess)))
    ratio = 1 / pivots(factor).min()
    return jnp.maximum(_DAMPING * jnp.maximum(longest * ratio - _BY_CHANCE, ratio - 1), 1)


class DDCMAES(FullCovariance):
    """CMA-ES that learns the variables' scales quickly; for tens to hundreds of them, in unknown units."""

    name: ClassVar[str] = "dd-cmaes"

    def start(self, key: Array, region: Region) -> DDState:
        own = gaussian.start(key, region)
        return DDState(own, own.path, own.sigma)

    def update(self, key: Array, state: Any, region: Region, memo: Samples, fitness: Array) -> Any:
        dim, usual, old = region.dim, self._constants(region.dim), state.gaussian
        full = _for_freedoms(usual, dim, dim * (dim + 1) / 2, True)
        rows = *memo, full.by_rank(fitness)
        new = gaussian.reshaped(full, old, lambda term: term(*rows), self.adaptation, region)

        c = _for_freedoms(usual, dim, dim, False)
        weights, scales, rate = c.by_rank(fitness), jnp.linalg.norm(old.factor, axis=0), c.path_cumulation
        steady = gaussian.is_steady(c, new.sigma_path, new.generation).astype(region.dtype)
        gain = steady * math.sqrt(rate * (2 - rate) * c.mu_eff)
        path = (1 - rate) * state.path + gain * weighted_sum(jnp.maximum(weights, 0), memo.y)
        tempered = gaussian.tempered(weights, row_squares(memo.z), dim)
        change = c.rank_mu_rate * (weighted_sum(tempered, jnp.square(memo.y / scales[None])) - c.weight_sum)
        change += c.rank_one_rate * (jnp.square(path / scales) - 1)
        stretch = jnp.exp(jnp.minimum(change / (2 * state.damping), 1))

        def damping(_: Array) -> Array:
            return _damping(old.factor / scales[None], new.path / scales)

        new = new._replace(factor=new.factor * stretch[None], path=new.path * stretch)
        due = new.generation % max(dim // 4, 1) == 0
        return DDState(gaussian.within_limits(new, region), path, lazy.when(due, damping, state.damping))

    def metrics(self, state: DDState) -> dict[str, Array]:
        return super().metrics(state) | {"diagonal_damping": state.damping}
