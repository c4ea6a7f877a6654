"""Strategies that estimate a gradient from antithetic pairs, and hand it to an optax optimiser.

All three are the same estimate, Σ uᵢzᵢ for the mean and Σ uᵢ(zᵢ² - 1) for the step sizes. They differ
in the utilities u, the number of step sizes and the optimiser.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxes.core.capabilities import HasCenter, Movable
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import ByFitness, Replacements, Spread
from jaxes.numerics import random
from jaxes.numerics.linalg import total_of_rows, weighted_sum
from jaxes.numerics.ranking import ranks
from jaxes.operators import injection
from jaxes.operators.gaussian import usual_popsize
from jaxes.operators.step_size import keep_finite, limited
from jaxes.space.region import Region
from jaxes.support import checks, keys
from jaxes.support.pytree import static, tunable, whole
from jaxes.support.stored_names import stored_as

# Their steps are in units of the current step size, and so assume no scale.
_DIRECTIONS = {"adam": optax.scale_by_adam, "sgd": optax.identity}


@stored_as("mean sigma optimizer generation")
class GradientState(NamedTuple):
    mean: Array
    sigma: Array  # One step size, or one per variable.
    optimizer: Any
    generation: Array


def _natural_utilities(size: int) -> np.ndarray:
    raw = np.maximum(math.log(size / 2 + 1) - np.log(np.arange(1, size + 1)), 0)
    return raw / raw.sum() - 1 / size


class _GradientEstimating(ByFitness, HasCenter, Movable):
    _per_variable: ClassVar[bool] = True

    popsize: int | None = whole(None, least=2)
    optimizer: Any = static(default="adam")
    learning_rate: float | None = tunable(None, least=0)
    adaptation: float = tunable(1.0, least=0)
    schedule: Any = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.popsize and self.popsize % 2:
            raise ValueError(f"popsize = {self.popsize} is odd, and candidates come in pairs; make it even.")
        if isinstance(self.optimizer, str):
            checks.choice("optimizer", self.optimizer, _DIRECTIONS)
        elif not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be 'adam', 'sgd' or such as optax.adam(0.01), not {self.optimizer!r}."
            )
        elif self.learning_rate is not None:
            raise ValueError("an optax optimizer has a learning_rate of its own; leave one of them out.")
        if self.schedule is not None and not callable(self.schedule):
            raise TypeError(
                f"schedule must be a function of the generation, as optax's are, not {self.schedule!r}."
            )

    def _utilities(self, size: int) -> np.ndarray:
        """For the mean, by rank: centred ranks, of which the positive ones sum to 1."""
        centered = np.linspace(1, -1, size)
        return centered / centered[: size // 2].sum()

    def batch_size(self, dim: int) -> int:
        return self.popsize or 2 * usual_popsize(dim)

    def _transformation(self) -> optax.GradientTransformation:
        return _DIRECTIONS[self.optimizer]() if isinstance(self.optimizer, str) else self.optimizer

    def _scheduled(self, sigma: Array, generation: Array) -> Array:
        return keep_finite(jnp.full_like(sigma, self.schedule(generation)))

    def start(self, key: Array, region: Region) -> GradientState:
        mean, first = region.sample(key), jnp.int32(0)
        sigma = jnp.ones(region.dim if self._per_variable else 1, region.dtype)
        sigma = sigma if self.schedule is None else self._scheduled(sigma, first)
        return GradientState(
            mean, sigma, keys.as_data(self._transformation().init(mean * region.scale)), first
        )

    def propose(self, key: Array, state: GradientState, region: Region) -> tuple[Array, Array, GradientState]:
        # The draws have float32 resolution anyway, and are the largest array that is kept.
        half = random.normal(key, (self.batch_size(region.dim) // 2, region.dim), np.float32)
        z = (half[None] * np.array([1, -1], np.float32)[:, None, None]).reshape(-1, region.dim)
        return state.mean[None] + state.sigma[None] * z, z, state

    def replaced(self, state: GradientState, region: Region, memo: Array, new: Replacements) -> Array:
        z = injection.offsets(new.points, state.mean, region) / state.sigma[None]
        return jnp.where(
            injection.among_parents(new), injection.clipped(z, region.dim).astype(memo.dtype), memo
        )

    def update(
        self, key: Array, state: GradientState, region: Region, memo: Array, fitness: Array
    ) -> GradientState:
        dim, rank = region.dim, ranks(fitness)

        def shaped(utilities: np.ndarray) -> Array:
            """Equal values say nothing. By rank, the first of each pair would always win."""
            return jnp.where(fitness.min() < fitness.max(), jnp.asarray(utilities, region.dtype)[rank], 0)

        uphill = -weighted_sum(shaped(self._utilities(fitness.size)), memo)
        if isinstance(self.optimizer, str):
            direction, optimizer = self._transformation().update(uphill, state.optimizer)
            usual = 1.0 if self.optimizer == "sgd" else 0.2
            step = -(usual if self.learning_rate is None else self.learning_rate) * state.sigma * direction
        else:  # It works in the user's units, as it would on a true gradient.
            gradient, parameters = uphill / (state.sigma * region.scale), state.mean * region.scale
            step, optimizer = self.optimizer.update(gradient, keys.as_keys(state.optimizer), parameters)
            step, optimizer = step / region.scale, keys.as_data(optimizer)

        if self.schedule is not None:
            sigma = self._scheduled(state.sigma, state.generation + 1)
        else:
            # Centred ranks cancel within each pair on a slope, so a step that is too short would stay so.
            utilities = shaped(_natural_utilities(fitness.size))
            wider = total_of_rows(lambda weights, z: weighted_sum(weights, z * z), utilities, memo)
            rate = (3 + math.log(dim)) / (5 * math.sqrt(dim)) if self._per_variable else 0.5
            wider = wider if self._per_variable else wider.mean(keepdims=True)
            sigma = state.sigma * jnp.exp(self.adaptation * rate / 2 * wider)
            sigma = limited(sigma, region, self._per_variable)
        return GradientState(state.mean + step.astype(region.dtype), sigma, optimizer, state.generation + 1)

    def center(self, state: GradientState) -> Array:
        return state.mean

    def moved(self, state: GradientState, center: Array, stretch: Array) -> GradientState:
        return state._replace(mean=center, sigma=keep_finite(state.sigma * stretch))

    def spread(self, state: GradientState) -> Spread:
        return Spread(state.mean, jnp.broadcast_to(state.sigma, state.mean.shape))

    def metrics(self, state: GradientState) -> dict[str, Array]:
        return {"sigma": state.sigma.mean()}

    def patience(self, dim: int) -> int:
        return usual_patience(self.batch_size(dim), dim)


class OpenES(_GradientEstimating):
    """OpenAI's strategy (Salimans et al., 2017): one step size, centred ranks and Adam; for large models."""

    name: ClassVar[str] = "open-es"
    _per_variable: ClassVar[bool] = False


class PGPE(_GradientEstimating):
    """Parameter-exploring policy gradients (Sehnke et al., 2010), which learn a step size per variable."""

    name: ClassVar[str] = "pgpe"


class SNES(_GradientEstimating):
    """The separable natural evolution strategy (Schaul et al., 2011), with a step size per variable."""

    name: ClassVar[str] = "snes"

    optimizer: Any = static(default="sgd")

    def _utilities(self, size: int) -> np.ndarray:
        return _natural_utilities(size)
