"""CMA-ES with the active covariance update.

Equation numbers are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772).

The covariance is never formed or decomposed. The state holds a factor F with C = FᵀF, so a step is
y = zF. In terms of z, the update (47) reads C' = FᵀMF, where M is a multiple of the identity plus
λ + 1 rank-one terms. Hence F' = √M·F, and M is near enough to the identity for a short series.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import checks, random
from jaxes.core.pytree import static
from jaxes.core.ranking import ranks
from jaxes.core.space import Region
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import Spread, Strategy
from jaxes.operators.linalg import matmul, outer_sum, pivots, weighted_sum
from jaxes.operators.step_size import expected_norm, keep_finite


class Constants(NamedTuple):
    weights: np.ndarray  # By rank. The positive ones sum to 1.
    mu_eff: float
    sigma_cumulation: float
    sigma_damping: float
    path_cumulation: float
    rank_one_rate: float
    rank_mu_rate: float


def constants(dim: int, popsize: int, parents: int, active: bool) -> Constants:
    """The defaults (48) to (58), with the step-size cumulation that pycma uses."""
    middle = (popsize + 1) / 2 if parents == popsize // 2 else parents + 0.5
    raw = math.log(middle) - np.log(np.arange(1, popsize + 1))
    good, bad = raw[:parents], np.minimum(raw[parents:], 0)
    mu_eff = float(good.sum() ** 2 / np.sum(good**2))
    rank_one = 2 / ((dim + 1.3) ** 2 + mu_eff)
    rank_mu = min(1 - rank_one, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((dim + 2) ** 2 + mu_eff))
    if active and bad.any():
        mu_eff_bad = bad.sum() ** 2 / np.sum(bad**2)
        total = min(
            1 + rank_one / rank_mu,
            1 + 2 * mu_eff_bad / (mu_eff + 2),
            (1 - rank_one - rank_mu) / (dim * rank_mu),
        )
        bad = bad * total / -bad.sum()
    else:
        bad = np.zeros_like(bad)
    cumulation = min(0.5, (mu_eff + 2) / (dim + mu_eff + 3))
    return Constants(
        weights=np.concatenate([good / good.sum(), bad]),
        mu_eff=mu_eff,
        sigma_cumulation=cumulation,
        sigma_damping=1 + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + cumulation,
        path_cumulation=(4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim),
        rank_one_rate=rank_one,
        rank_mu_rate=rank_mu,
    )


class Gaussian(NamedTuple):
    mean: Array
    sigma: Array
    factor: Array
    sigma_path: Array
    path: Array  # The path p_c, and
    white_path: Array  # the same in terms of z: path = white_path·factor.
    generation: Array


class Samples(NamedTuple):
    z: Array
    y: Array


class CMAES(Strategy):
    """CMA-ES with active covariance update; the first choice for up to a few hundred variables."""

    name: ClassVar[str] = "cmaes"

    popsize: int | None = static(default=None)
    parents: int | None = static(default=None)
    active: bool = static(default=True)
    adaptation: float = 1.0

    def __post_init__(self) -> None:
        self._normalize(
            popsize=None if self.popsize is None else checks.whole("popsize", self.popsize, 2),
            parents=None if self.parents is None else checks.whole("parents", self.parents),
            active=checks.flag("active", self.active),
            adaptation=checks.tunable("adaptation", self.adaptation, 0),
        )
        if self.popsize and self.parents and self.parents > self.popsize:
            raise ValueError(
                f"parents = {self.parents} exceeds popsize = {self.popsize}; half of popsize is usual."
            )

    def _batch_size(self, dim: int) -> int:
        return self.popsize or max(4 + int(3 * math.log(dim)), 2 * (self.parents or 0))

    def _constants(self, dim: int) -> Constants:
        popsize = self._batch_size(dim)
        return constants(dim, popsize, self.parents or popsize // 2, self.active)

    def _start(self, key: Array, region: Region) -> Gaussian:
        dim, dtype = region.dim, region.dtype
        zero, one = jnp.zeros(dim, dtype), jnp.ones((), dtype)
        return Gaussian(region.sample(key), one, jnp.eye(dim, dtype=dtype), zero, zero, zero, 0 * one)

    def _propose(self, key: Array, state: Gaussian, region: Region) -> tuple[Array, Samples, Gaussian]:
        z = random.normal(key, (self._batch_size(region.dim), region.dim), region.dtype)  # (38)
        y = matmul(z, state.factor)  # (39)
        return state.mean[None] + state.sigma * y, Samples(z, y), state  # (40)

    def _update(self, key: Array, state: Gaussian, region: Region, memo: Samples, fitness: Array) -> Gaussian:
        dim, c = region.dim, self._constants(region.dim)
        self._require_all(fitness, region)
        weights = jnp.asarray(c.weights, region.dtype).at[ranks(fitness)].get(mode="promise_in_bounds")
        z_mean = weighted_sum(jnp.maximum(weights, 0), memo.z)
        y_mean = weighted_sum(jnp.maximum(weights, 0), memo.y)  # (41)
        mean = state.mean + state.sigma * y_mean  # (42)
        generation = state.generation + 1

        rate = c.sigma_cumulation
        sigma_path = (1 - rate) * state.sigma_path + math.sqrt(rate * (2 - rate) * c.mu_eff) * z_mean  # (43)
        square = jnp.sum(jnp.square(sigma_path))
        change = self.adaptation * rate / c.sigma_damping * (jnp.sqrt(square) / expected_norm(dim) - 1)
        sigma = state.sigma * jnp.exp(jnp.minimum(change, 1))  # (44)
        # h_σ: the path rests while the step size is still growing fast.
        steady = square < (2 + 4 / (dim + 1)) * dim * (1 - jnp.exp(2 * math.log(1 - rate) * generation))

        rate = c.path_cumulation
        gain = steady.astype(region.dtype) * math.sqrt(rate * (2 - rate) * c.mu_eff)
        path = (1 - rate) * state.path + gain * y_mean  # (45)
        white_path = (1 - rate) * state.white_path + gain * z_mean

        z_squares = jnp.sum(jnp.square(memo.z), axis=1)
        weights = jnp.where(weights < 0, weights * dim / jnp.maximum(z_squares, 1e-12), weights)  # (46)
        missed = (~steady).astype(region.dtype) * (rate * (2 - rate))
        decay = 1 + c.rank_one_rate * (missed - 1) - c.rank_mu_rate * float(c.weights.sum())

        # (47): √M = diagonal·I + Σ root_i·z_i z_iᵀ, leaving out the products of different terms.
        diagonal = (1 + decay) / 2
        roots = _root(c.rank_mu_rate * weights, z_squares)
        path_square = jnp.sum(jnp.square(white_path))
        path_root = _root(c.rank_one_rate, path_square)
        factor = (
            diagonal * state.factor
            + outer_sum(roots[:, None] * memo.z, memo.y)
            + jnp.outer(path_root * white_path, path)
        )

        # The white path follows the factor: one Newton step towards √M⁻¹·white_path.
        overlaps = jnp.sum(memo.z * white_path[None], axis=1)
        own = diagonal + path_root * path_square
        stretch = own + jnp.sum(roots * jnp.square(overlaps)) / jnp.maximum(path_square, 1e-12)
        stretched = own * white_path + weighted_sum(roots * overlaps, memo.z)
        white_path = (2 * white_path - stretched / stretch) / stretch

        state = Gaussian(mean, keep_finite(sigma), factor, sigma_path, path, white_path, generation)
        return _rescale(state, region)

    def _spread(self, state: Gaussian) -> Spread:
        return Spread(state.mean, state.sigma * jnp.linalg.norm(state.factor, axis=0))

    def _metrics(self, state: Gaussian) -> dict[str, Array]:
        return {"sigma": state.sigma}

    def _patience(self, dim: int) -> int:
        return usual_patience(self._batch_size(dim), dim)

    def _conditional_deviation(self, state: Gaussian) -> Array:
        return state.sigma * pivots(state.factor)


def _root(weight: Array | float, square: Array) -> Array:
    """The r for which (I + r·zzᵀ)² = I + weight·zzᵀ, where `square` is ‖z‖²."""
    return weight / (1 + jnp.sqrt(jnp.maximum(1 + weight * square, 0)))


def _rescale(state: Gaussian, region: Region) -> Gaussian:
    """Keep each variable's deviation within what its bounds can use."""
    if region.max_step is None:
        return state
    shrink = jnp.minimum(region.max_step / (state.sigma * jnp.linalg.norm(state.factor, axis=0)), 1)
    return state._replace(factor=state.factor * shrink[None], path=state.path * shrink)
