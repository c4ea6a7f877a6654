"""The search distribution of CMA-ES, and its update.

Equation numbers are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772).

The covariance is never formed or decomposed. The state holds a factor F with C = FᵀF, so a step is
y = zF. In terms of z, the update (47) reads C' = FᵀMF, where M is a multiple of the identity plus
λ + 1 rank-one terms. Hence F' = √M·F, and M is near enough to the identity for a short series.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.strategy import Spread
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized
from jaxes.numerics.linalg import matmul, outer_sum, row_products, row_squares, total_of_rows, weighted_sum
from jaxes.numerics.ranking import ranks
from jaxes.numerics.rows import take
from jaxes.operators import integers
from jaxes.operators.step_size import expected_norm, keep_finite
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as


class Constants(NamedTuple):
    """Python numbers, or arrays where the population size varies."""

    weights: Any  # By rank. The positive ones sum to 1.
    weight_sum: Any
    mu_eff: Any
    sigma_cumulation: Any
    sigma_damping: Any
    path_cumulation: Any
    rank_one_rate: Any
    rank_mu_rate: Any

    def by_rank(self, fitness: Array) -> Array:
        return take(xp.asarray(self.weights, fitness.dtype), ranks(fitness))


def usual_popsize(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


def constants(dim: int, popsize: int, parents: int, active: bool, diagonal: bool = False) -> Constants:
    """The defaults (48) to (58), with pycma's step-size cumulation and its rates for a diagonal."""
    middle = (popsize + 1) / 2 if parents == popsize // 2 else parents + 0.5
    raw = math.log(middle) - np.log(np.arange(1, popsize + 1))
    good, bad = raw[:parents], np.minimum(raw[parents:], 0)
    mu_eff = float(good.sum() ** 2 / np.sum(good**2))
    evidence = 0.25 + mu_eff + 1 / mu_eff - 2
    if diagonal:
        path = (1 + 1 / dim + mu_eff / dim) / (dim**0.5 + 1 / dim + 2 * mu_eff / dim)
        rank_one = 1 / (dim + 2 * dim**0.5 + mu_eff / dim)
        rank_mu = min(1 - rank_one, evidence / (dim + 4 * dim**0.5 + mu_eff / 2))
    else:
        path = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
        rank_one = 2 / ((dim + 1.3) ** 2 + mu_eff)
        rank_mu = min(1 - rank_one, 2 * evidence / ((dim + 2) ** 2 + mu_eff))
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
        weight_sum=1 + float(bad.sum()),
        mu_eff=mu_eff,
        sigma_cumulation=cumulation,
        sigma_damping=1 + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + cumulation,
        path_cumulation=path,
        rank_one_rate=rank_one,
        rank_mu_rate=rank_mu,
    )


@stored_as("mean sigma factor sigma_path path white_path generation")
class Gaussian(NamedTuple):
    mean: Array
    sigma: Array
    factor: Array  # A matrix, or only its diagonal.
    sigma_path: Array
    path: Array  # The path p_c, and
    white_path: Array  # the same in terms of z: path = white_path·factor.
    generation: Array

    def steps(self, z: Array) -> Array:
        """(39)"""
        return matmul(z, self.factor) if self.factor.ndim == 2 else z * self.factor[None]

    def points(self, y: Array) -> Array:
        """(40)"""
        return self.mean[None] + self.sigma * y

    def spread(self) -> Spread:
        scales = xp.linalg.norm(self.factor, axis=0) if self.factor.ndim == 2 else self.factor
        return Spread(self.mean, self.sigma * scales)


def start(key: Array, region: Region, diagonal: bool = False) -> Gaussian:
    zero, one = xp.zeros(region.dim, region.dtype), xp.ones((), region.dtype)
    factor = zero + 1 if diagonal else xp.eye(region.dim, dtype=region.dtype)
    sigma = one if region.found is None else region.found.step * one
    return Gaussian(region.sample(key), sigma, factor, zero, zero, zero, 0 * one)


def is_steady(c: Constants, sigma_path: Array, generation: Array) -> Array:
    """h_σ: the path rests while the step size is still growing fast."""
    dim, filled = len(sigma_path), 1 - xp.exp(2 * xp.log1p(-c.sigma_cumulation) * generation)
    return xp.sum(xp.square(sigma_path)) < (2 + 4 / (dim + 1)) * dim * filled


def moved(
    c: Constants, state: Gaussian, z_mean: Array, y_mean: Array, adaptation: Any
) -> tuple[Gaussian, Array]:
    """All but the factor, and the share of the old covariance that (47) keeps."""
    dim, generation = len(z_mean), state.generation + 1
    mean = state.mean + state.sigma * y_mean  # (42)

    rate = c.sigma_cumulation
    sigma_path = (1 - rate) * state.sigma_path + (rate * (2 - rate) * c.mu_eff) ** 0.5 * z_mean  # (43)
    square = xp.sum(xp.square(sigma_path))
    change = adaptation * rate / c.sigma_damping * (xp.sqrt(square) / expected_norm(dim) - 1)
    sigma = keep_finite(state.sigma * xp.exp(xp.minimum(change, 1)))  # (44)
    steady = is_steady(c, sigma_path, generation)

    rate = c.path_cumulation
    gain = steady.astype(mean.dtype) * (rate * (2 - rate) * c.mu_eff) ** 0.5
    path = (1 - rate) * state.path + gain * y_mean  # (45)
    white_path = (1 - rate) * state.white_path + gain * z_mean
    missed = (~steady).astype(mean.dtype) * (rate * (2 - rate))
    decay = 1 + c.rank_one_rate * (missed - 1) - c.rank_mu_rate * c.weight_sum
    return Gaussian(mean, sigma, state.factor, sigma_path, path, white_path, generation), decay


def tempered(weights: Array, z_squares: Array, dim: int) -> Array:
    """(46)"""
    return xp.where(weights < 0, weights * dim / xp.maximum(z_squares, 1e-12), weights)


# Sums a function of some rows of z, y and the weights over a whole generation.
Total = Callable[[Callable[[Array, Array, Array], Any]], Any]


def adapted(c: Constants, state: Gaussian, total: Total, adaptation: Any, region: Region) -> Gaussian:
    """The distribution after one generation."""
    return within_limits(reshaped(c, state, total, adaptation, region), region)


def _centered(old: Gaussian, new: Gaussian, total: Total, region: Region) -> Gaussian:
    if not region.has_integers:
        return new

    def shift(z: Array, y: Array, weights: Array) -> Array:
        return weighted_sum(xp.maximum(weights, 0), integers.centering(old.mean, old.points(y), region))

    return new._replace(
        mean=new.mean + total(shift) + integers.pull(old.mean, old.spread().deviation, region)
    )


def _per_row(term: Callable[[Array], Array], weights: Array, sign: int) -> Array:
    """Weights in two rows are those of draws and of their opposites, whose terms have this `sign`."""
    return term(weights) if weights.ndim == 1 else term(weights[0]) + sign * term(weights[1])


def reshaped(c: Constants, old: Gaussian, total: Total, adaptation: Any, region: Region) -> Gaussian:

    def means(z: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        positive = _per_row(lambda own: xp.maximum(own, 0), weights, -1)
        return weighted_sum(positive, z), weighted_sum(positive, y)  # (41)

    z_mean, y_mean = total(means)
    state, decay = moved(c, old, z_mean, y_mean, adaptation)
    white_path = state.white_path

    # (47): √M = diagonal·I + Σ root_i·z_i z_iᵀ, leaving out the products of different terms.
    def rank_mu(z: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        """What that sum makes of the factor, and of the white path."""
        z_squares = row_squares(z)
        roots = _per_row(
            lambda own: _root(c.rank_mu_rate * tempered(own, z_squares, region.dim), z_squares), weights, 1
        )
        scaled = materialized(roots[:, None] * z)
        return outer_sum(scaled, y), weighted_sum(roots * row_products(z, white_path), z)

    learned, pushed = total(rank_mu)
    pushed = materialized(pushed)
    diagonal, path_square = (1 + decay) / 2, xp.sum(xp.square(white_path))
    path_root = _root(c.rank_one_rate, path_square)
    factor = diagonal * state.factor + learned + xp.outer(path_root * white_path, state.path)

    # The white path follows the factor: one Newton step towards √M⁻¹·white_path.
    own = diagonal + path_root * path_square
    stretch = own + xp.sum(pushed * white_path) / xp.maximum(path_square, 1e-12)
    white_path = (2 * white_path - (own * white_path + pushed) / stretch) / stretch
    return _centered(old, state._replace(factor=factor, white_path=white_path), total, region)


def adapted_diagonal(
    c: Constants, state: Gaussian, z: Array, weights: Array, adaptation: Any, region: Region
) -> Gaussian:
    """The same for a diagonal factor, whose update is exact (Ros and Hansen, 2008)."""
    z_mean = weighted_sum(xp.maximum(weights, 0), z)
    old, (state, decay) = state, moved(c, state, z_mean, z_mean * state.factor, adaptation)
    state = _centered(old, state, lambda term: term(z, old.steps(z), weights), region)

    def rank_mu(weights: Array, z: Array) -> Array:
        squares = xp.square(z)
        return weighted_sum(tempered(weights, xp.sum(squares, axis=1), region.dim), squares)

    learned = total_of_rows(rank_mu, weights, z)
    stretch = xp.sqrt(decay + c.rank_one_rate * xp.square(state.white_path) + c.rank_mu_rate * learned)
    state = state._replace(factor=keep_finite(state.factor * stretch), white_path=state.white_path / stretch)
    return within_limits(state, region)


def _root(weight: Any, square: Array) -> Array:
    """The r for which (I + r·zzᵀ)² = I + weight·zzᵀ, where `square` is ‖z‖²."""
    return weight / (1 + xp.sqrt(xp.maximum(1 + weight * square, 0)))


def within_limits(state: Gaussian, region: Region) -> Gaussian:
    """Keep each variable's deviation within what its bounds can use, and an integer's above its floor."""
    if region.max_step is None and not region.has_integers:
        return state
    deviation = state.spread().deviation
    shrink = (
        xp.ones_like(deviation) if region.max_step is None else xp.minimum(region.max_step / deviation, 1)
    )
    if region.has_integers:
        shrink = xp.maximum(shrink, integers.least_deviation(state.mean, region) / deviation)
    columns = shrink[None] if state.factor.ndim == 2 else shrink
    return state._replace(factor=state.factor * columns, path=state.path * shrink)
