"""CMA-ES with learning rate adaptation (Nomura, Akimoto and Ono, 2023).

The mean and the covariance each take only a share of their usual update. Each share is steered so that the
signal-to-noise ratio of the updates stays in proportion to it. Updates are measured in terms of z.
"""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import outer_sum, row_squares, weighted_sum
from jaxes.operators import gaussian
from jaxes.operators.gaussian import Gaussian
from jaxes.operators.step_size import keep_finite
from jaxes.space.region import Region
from jaxes.strategies.cma.cmaes import FullCovariance, Samples
from jaxes.support.stored_names import stored_as

# The paper's α, γ and two β.
_SIGNAL_PER_RATE, _DAMPING, _MEAN_FORGETTING, _COVARIANCE_FORGETTING = 1.4, 0.1, 0.1, 0.03


@stored_as("rate mean square")
class Rate(NamedTuple):
    """A learning rate, with running means of its updates and of their squared length."""

    rate: Array
    mean: Array
    square: Array

    def after(self, update: Array, forgetting: float) -> "Rate":
        mean = self.mean + forgetting * (update - self.mean)
        square, signal = self.square + forgetting * (xp.sum(update**2) - self.square), xp.sum(mean**2)
        ratio = (signal - forgetting / (2 - forgetting) * square) / xp.maximum(square - signal, 1e-30)
        surplus = xp.clip(ratio / (_SIGNAL_PER_RATE * self.rate) - 1, -1, 1)
        rate = self.rate * xp.exp(xp.minimum(_DAMPING * self.rate, forgetting) * surplus)
        return Rate(xp.minimum(rate, 1), mean, square)


@stored_as("gaussian mean_rate covariance_rate")
class LRAState(NamedTuple):
    gaussian: Gaussian
    mean_rate: Rate
    covariance_rate: Rate


class LRACMAES(FullCovariance):
    """CMA-ES that slows its learning as far as the function needs; for noise, and for rugged functions."""

    name: ClassVar[str] = "lra-cmaes"

    def start(self, key: Array, region: Region) -> LRAState:
        own = gaussian.start(key, region)
        return LRAState(
            own, *(Rate(own.sigma, xp.zeros_like(like), 0 * own.sigma) for like in (own.mean, own.factor))
        )

    def update(self, key: Array, state: Any, region: Region, memo: Samples, fitness: Array) -> Any:
        c, old = self._constants(region.dim), state.gaussian
        weights = c.by_rank(fitness)
        z_mean, y_mean = (weighted_sum(xp.maximum(weights, 0), rows) for rows in memo)
        usual, decay = gaussian.moved(c, old, z_mean, y_mean, self.adaptation)
        tempered = c.rank_mu_rate * gaussian.tempered(weights, row_squares(memo.z), region.dim)
        identity, growth = xp.eye(region.dim, dtype=region.dtype), xp.square(usual.sigma / old.sigma)
        covariance = decay * identity + outer_sum(tempered[:, None] * memo.z, memo.z)
        covariance += c.rank_one_rate * xp.outer(usual.white_path, usual.white_path)
        mean_rate = state.mean_rate.after(z_mean, _MEAN_FORGETTING)
        rate = state.covariance_rate.after(growth * covariance - identity, _COVARIANCE_FORGETTING)

        # A share of the change in σ²C is the usual update with smaller rates, and a smaller change of σ.
        grown = 1 + rate.rate * (growth - 1)
        share = rate.rate * growth / grown
        slowed = c._replace(rank_one_rate=share * c.rank_one_rate, rank_mu_rate=share * c.rank_mu_rate)
        new = gaussian.reshaped(slowed, old, lambda term: term(*memo, weights), self.adaptation, region)
        new = new._replace(
            mean=old.mean + mean_rate.rate * (new.mean - old.mean),
            sigma=keep_finite(old.sigma * xp.sqrt(grown) * state.mean_rate.rate / mean_rate.rate),
        )
        return LRAState(gaussian.within_limits(new, region), mean_rate, rate)

    def patience(self, dim: int) -> int:
        return 10 * super().patience(dim)

    def metrics(self, state: LRAState) -> dict[str, Array]:
        return super().metrics(state) | {
            "mean_rate": state.mean_rate.rate,
            "covariance_rate": state.covariance_rate.rate,
        }
