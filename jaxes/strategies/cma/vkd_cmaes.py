"""CMA-ES with a diagonal and a few long axes (Akimoto and Hansen, "Online model selection for restricted
covariance matrix adaptation", 2016).

The covariance is D(I + LᵀL)D. L has `max_rank` rows, of which the first `rank` are in use, longest first.
An update adds the selected steps as further rows, and keeps the `rank` strongest directions of them all.
The paper finds those by a decomposition. Here subspace iteration does, from where the last update left it.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.capabilities import HasCenter, Movable, Positional
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import ByFitness, Replacements, Spread
from jaxes.numerics import lazy, random
from jaxes.numerics.linalg import matmul, nonzero, orthonormal_rows, row_squares, weighted_sum
from jaxes.numerics.ranking import best_indices, ranks
from jaxes.numerics.rows import take
from jaxes.operators import gaussian, injection
from jaxes.operators.step_size import keep_finite
from jaxes.space.region import Region
from jaxes.support.pytree import whole
from jaxes.support.stored_names import stored_as

_CUMULATION = 0.3  # Of the two-point rule for the step size.
# An axis has earned its place once it has this many times the variance of other directions.
_LONG = 30.0
# The rank grows by this factor, but only while the step size and the variances change less than these.
_GROWTH, _STEP_TREND, _VARIANCE_TREND = 1.414, 0.1, 2.0
_ITERATIONS = 2
_ALIGNED = 0.999  # The cosine up to which a point still goes along the last step.


@stored_as("step variances lengths age")
class Trends(NamedTuple):
    """Running means of the changes in logarithms, and the generations since the rank last grew."""

    step: Array
    variances: Array
    lengths: Array
    age: Array


@stored_as("mean sigma scales axes rank path shift white_shift success trends")
class VkDState(NamedTuple):
    mean: Array
    sigma: Array
    scales: Array  # D
    axes: Array  # L
    rank: Array
    path: Array
    shift: Array  # The mean's last step over sigma, and
    white_shift: Array  # the normal draws that made it.
    success: Array  # By how much the forward point has lately outranked the backward one.
    trends: Trends

    def steps(self, z: Array) -> Array:
        dim = len(self.mean)
        return (z[:, :dim] + matmul(z[:, dim:], self.axes)) * self.scales[None]

    def variances(self) -> Array:
        return jnp.square(self.scales) * (1 + jnp.sum(jnp.square(self.axes), axis=0))


@stored_as("z y")
class VkDSamples(NamedTuple):
    z: Array  # One column for each variable, then one for each axis.
    y: Array


def _strongest(rows: Array, rank: Array, most: int) -> Array:
    """`rank` mixes of the rows that keep the most of rowsᵀ·rows. The first `most` rows are the old axes."""
    gram, used = matmul(rows, rows.T), (jnp.arange(most) < rank)[:, None]
    # An axis that is still empty starts from the next row, which is the path.
    empty = (jnp.diagonal(gram)[:most] == 0)[:, None]
    start = jnp.eye(most, len(rows), dtype=rows.dtype) + empty * (jnp.arange(len(rows)) == most)[None]
    mixes = lazy.repeated(_ITERATIONS, lambda old: orthonormal_rows(matmul(old, gram), rank), start * used)
    return matmul(mixes, rows)


def _sides(state: VkDState, size: int) -> Array:
    """1 for the row that goes along the last step, -1 for the one against it, and 0 for the others.

    They move on each time, so that a user who always replaces the same row leaves most pairs whole.
    """
    row = (jnp.arange(size) - state.trends.age) % size
    return ((row == 0).astype(state.mean.dtype) - (row == 1)) * jnp.any(state.white_shift != 0)


def _lead(state: VkDState, z: Array, fitness: Array, weights: Array) -> Array:
    """By what share of the ranks the forward point beats the backward one.

    If one of them has been replaced, it is how far the other parents go along the last step.
    """
    sides, place = _sides(state, len(z)), ranks(fitness)
    along = matmul(z, state.white_shift) / nonzero(jnp.linalg.norm(state.white_shift))
    kept = sides * along > _ALIGNED * jnp.sqrt(row_squares(z))
    # Points that tie, as failures do, say nothing of the step size.
    forward, backward = (jnp.where(sides == side, fitness, jnp.inf).min() for side in (1, -1))
    paired = (forward != backward) * jnp.sum(-sides * place) / (len(z) - 1)
    shares = take(jnp.pad(weights, (0, len(z) - len(weights))), place) * ~kept
    overlap = jnp.sum(shares * along) / jnp.sqrt(jnp.sum(jnp.square(weights)) * (len(state.mean) + 4))
    return jnp.where(kept.sum() == 2, paired, jnp.clip(overlap, -1, 1))


class VkDCMAES(ByFitness, HasCenter, Movable, Positional):
    """CMA-ES in linear time and memory, for hundreds to tens of thousands of variables that interact."""

    name: ClassVar[str] = "vkd-cmaes"

    popsize: int | None = whole(None, least=4)
    max_rank: int = whole(48)

    def batch_size(self, dim: int) -> int:
        return self.popsize or gaussian.usual_popsize(dim)

    def start(self, key: Array, region: Region) -> VkDState:
        dim, most = region.dim, max(min(self.max_rank, region.dim - 1), 1)
        zeros, axes = jnp.zeros(dim, region.dtype), jnp.zeros((most, dim), region.dtype)
        zero, draws = zeros[0], jnp.zeros(dim + most, region.dtype)
        trends = Trends(zero, zeros, axes[:, 0], jnp.int32(0))
        return VkDState(
            region.sample(key), zero + 1, zeros + 1, axes, jnp.int32(0), zeros, zeros, draws, zero, trends
        )

    def propose(self, key: Array, state: VkDState, region: Region) -> tuple[Array, VkDSamples, VkDState]:
        dim, size, columns = region.dim, self.batch_size(region.dim), len(state.white_shift)
        z = random.normal(key, (size, columns), region.dtype) * (jnp.arange(columns) < dim + state.rank)[None]
        y = state.steps(z)
        sides = _sides(state, size)[:, None]
        stretch = sides * jnp.linalg.norm(z * (sides > 0)) / nonzero(jnp.linalg.norm(state.white_shift))
        z = jnp.where(sides != 0, stretch * state.white_shift[None], z)
        y = jnp.where(sides != 0, stretch * state.shift[None], y)
        return state.mean[None] + state.sigma * y, VkDSamples(z, y), state

    def replaced(self, state: VkDState, region: Region, memo: VkDSamples, new: Replacements) -> VkDSamples:
        scaled = injection.offsets(new.points, state.mean, region) / (state.sigma * state.scales)[None]
        along = matmul(scaled, state.axes.T) / (1 + row_squares(state.axes))[None]
        z = injection.clipped(
            jnp.concatenate([scaled - matmul(along, state.axes), along], axis=1), region.dim
        )
        taken = new.rows[:, None]  # It has no negative weights.
        return VkDSamples(jnp.where(taken, z, memo.z), jnp.where(taken, state.steps(z), memo.y))

    def update(
        self, key: Array, state: VkDState, region: Region, memo: VkDSamples, fitness: Array
    ) -> VkDState:
        dim, size, most = region.dim, len(fitness), len(state.axes)
        c = gaussian.constants(dim, size, size // 2, False)
        weights = jnp.asarray(c.weights[: size // 2], region.dtype)
        z, y = take(memo, best_indices(fitness, size // 2))
        shift = weighted_sum(weights, y)

        success = state.success + _CUMULATION * (_lead(state, memo.z, fitness, weights) - state.success)
        sigma = keep_finite(state.sigma * jnp.exp(success / (4 - 3 / dim)))

        k = state.rank.astype(region.dtype)
        rank_one = 2 / (dim * (k + 2) + 2 * (k + 2) + c.mu_eff)
        rank_mu = 2 * (c.mu_eff - 2 + 1 / c.mu_eff) / (dim * (k + 1) + 4 * (k + 2) + c.mu_eff)
        rank_mu, rate = jnp.minimum(rank_mu, 0.9 * (1 - rank_one)), jnp.sqrt(rank_one)
        steady, share = (success < 0.5).astype(region.dtype), rate * (2 - rate)
        path = (1 - rate) * state.path + steady * jnp.sqrt(share * c.mu_eff) * shift
        decay = 1 - rank_mu - rank_one + rank_one * (1 - steady) * share

        learned = jnp.concatenate([jnp.sqrt(rank_one) * path[None], jnp.sqrt(rank_mu * weights)[:, None] * y])
        rows = jnp.concatenate([jnp.sqrt(decay) * state.axes, learned / state.scales[None]])
        axes = lazy.when(
            state.rank > 0, lambda _: _strongest(rows, state.rank, most), jnp.zeros_like(state.axes)
        )
        # What the axes do not hold is spread evenly over the other directions.
        squares, totals = row_squares(axes), jnp.sum(jnp.square(rows), axis=0)
        rest = jnp.maximum(jnp.sum(totals) - jnp.sum(squares), 0) / (dim - k)
        lengths = jnp.maximum(squares - rest, 0) / (decay + rest)
        lengths = jnp.minimum(lengths, float(np.finfo(region.dtype).eps) ** -0.9)
        axes = axes * jnp.sqrt(lengths / nonzero(squares))[:, None]
        scales = state.scales * jnp.sqrt((decay + totals) / (1 + jnp.sum(jnp.square(axes), axis=0)))
        volume = jnp.exp(jnp.mean(jnp.log(scales)) + jnp.sum(jnp.log1p(lengths)) / (2 * dim))

        new = VkDState(
            *(state.mean + state.sigma * shift, sigma, keep_finite(scales / volume), axes, state.rank),
            *(path / volume, shift / volume, weighted_sum(weights, z), success, state.trends),
        )
        if region.max_step is not None:
            shrink = jnp.minimum(region.max_step / self.spread(new).deviation, 1)
            overall = jnp.exp(jnp.mean(jnp.log(shrink)))
            scales, path, shift = (part * shrink / overall for part in (new.scales, new.path, new.shift))
            new = new._replace(sigma=sigma * overall, scales=scales, path=path, shift=shift)
        return self._with_fitting_rank(state, new, rank_one + rank_mu)

    def _with_fitting_rank(self, old: VkDState, new: VkDState, learning: Array) -> VkDState:
        dim, most, rank = len(new.mean), len(new.axes), new.rank
        pace, lengths = min(1, self.batch_size(dim) / dim) / (_LONG / 5), 1 + row_squares(new.axes)
        step, variances, growth, age = old.trends
        step += pace * (jnp.log(new.sigma / old.sigma) - step)
        variances += (jnp.log(new.variances() / old.variances()) - variances) / dim
        growth += (jnp.log(lengths / (1 + row_squares(old.axes))) - growth) / dim

        used, wait = jnp.arange(most) < rank, 2 * dim - 1
        short = used & (lengths < _LONG)
        stalled = (jnp.abs(step) < _STEP_TREND * pace) & (
            jnp.abs(variances).max() < _VARIANCE_TREND * learning
        )
        grows = (age >= wait) & stalled & ~short.any() & (rank < min(most, dim - 1))
        kept = used & ~(short & (growth < 0) & (age >= rank * wait))
        larger = jnp.minimum(
            jnp.maximum(jnp.ceil(_GROWTH * rank).astype(jnp.int32), rank + 1), min(most, dim - 1)
        )
        order = best_indices(jnp.where(kept, -lengths, 0), most)
        return new._replace(
            axes=take(new.axes * kept[:, None], order),
            rank=jnp.where(grows, larger, jnp.sum(kept, dtype=jnp.int32)),
            trends=Trends(step, variances, take(growth * kept, order), (age + 1) * ~grows),
        )

    def center(self, state: VkDState) -> Array:
        return state.mean

    def moved(self, state: VkDState, center: Array, stretch: Array) -> VkDState:
        return state._replace(mean=center, sigma=keep_finite(state.sigma * stretch))

    def spread(self, state: VkDState) -> Spread:
        return Spread(state.mean, state.sigma * jnp.sqrt(state.variances()))

    def metrics(self, state: VkDState) -> dict[str, Any]:
        return {"sigma": state.sigma, "rank": state.rank}

    def patience(self, dim: int) -> int:
        return usual_patience(self.batch_size(dim), dim)
