"""Unordered choices beside CMA-ES: a categorical distribution for each, learned from the same ranking.

This follows CatCMA (Hamano et al., 2024). The step along the natural gradient has a length that grows while
successive steps agree (ASNG; Akimoto et al., 2019), and every option keeps a least probability.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import Decodes, Positional
from jaxes.core.strategy import AroundBase, Feedback, Replacements
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.ranking import ranks
from jaxes.numerics.rows import take
from jaxes.space.region import Region
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

# At the least probabilities, this share of the candidates has every likeliest option: the first until some
# step is this short, in units of sigma0, since the reals have yet to commit to the options.
_UNCHANGED, UNCHANGED_IN_FORMAT_2, _COMMITTED = (0.3, 0.95), (0.9, 0.9), 0.05
_MOST_CHANGING = 0.25  # For any one choice.
_SIGNAL_TO_NOISE = 1.5
_DRAWS = 10  # A key stream that no strategy uses.


@stored_as("probabilities path path_variance step")
class Categorical(NamedTuple):
    probabilities: Array  # Axes (option, choice), padded with zeros.
    path: Array
    path_variance: Array  # What the path's square would be if all steps were noise.
    step: Array


@stored_as("inner categorical drawn")
class ChoicesState(NamedTuple):
    inner: Any
    categorical: Categorical
    drawn: Array  # By the last ask.


@stored_as("inner drawn")
class ChoicesMemo(NamedTuple):
    inner: Any
    drawn: Array


def with_choices(x: Array, places: tuple[int, ...], options: Array) -> Array:
    """Rows in the user's units, with the numbers of these `options` at the `places` of the choices."""
    if not places:
        return x
    columns = np.full(x.shape[1], -1)
    columns[list(places)] = np.arange(len(places))
    return xp.where((columns >= 0)[None], options[:, np.maximum(columns, 0)].astype(x.dtype), x)


class WithChoices(AroundBase, Decodes, Positional):
    places: tuple[int, ...] = static()  # Among all variables.
    counts: tuple[int, ...] = static()  # Of options.
    starts: Any  # The number of each first guess, or NaN.
    unchanged: tuple[float, float] = static(default=_UNCHANGED)

    @property
    def _exists(self) -> np.ndarray:
        return np.arange(max(self.counts))[:, None] < np.array(self.counts)[None]

    def _uninformed(self, dtype: Any) -> Categorical:
        even, zero = xp.asarray(self._exists / np.array(self.counts)[None], dtype), xp.zeros((), dtype)
        return Categorical(even, 0 * even, zero, zero + 1)

    def start(self, key: Array, region: Region) -> ChoicesState:
        first = self._uninformed(region.dtype)
        starts = self.starts if region.found is None else region.found.x[list(self.places)]
        guessed = np.arange(max(self.counts))[:, None] == starts[None]
        leaning = xp.where(xp.isnan(starts)[None], first.probabilities, (first.probabilities + guessed) / 2)
        drawn = xp.zeros((self.batch_size(region.dim), len(self.counts)), xp.int32)
        return ChoicesState(self.base.start(key, region), first._replace(probabilities=leaning), drawn)

    def propose(self, key: Array, state: ChoicesState, region: Region) -> tuple[Array, Any, ChoicesState]:
        points, memo, inner = self.base.propose(key, state.inner, region)
        chance = random.uniform(random.fold(key, _DRAWS), state.drawn.shape, np.float32)
        below = xp.cumsum(state.categorical.probabilities, axis=0)[:-1]
        drawn = xp.minimum(
            xp.sum(chance[None] >= below[:, None], axis=0, dtype=xp.int32),
            np.array([self.counts], np.int32) - 1,
        )
        return points, ChoicesMemo(memo, drawn), ChoicesState(inner, state.categorical, drawn)

    def replaced(self, state: ChoicesState, region: Region, memo: Any, new: Replacements) -> ChoicesMemo:
        drawn = xp.where(new.rows[:, None], new.x[:, np.array(self.places)].astype(xp.int32), memo.drawn)
        return ChoicesMemo(self.base.replaced(state.inner, region, memo.inner, new), drawn)

    def decode(self, state: ChoicesState, region: Region, points: Array) -> Array:
        x = capabilities.decode(self.base, state.inner, region, points)
        return with_choices(x, self.places, state.drawn)

    def decode_center(self, state: ChoicesState, region: Region, center: Array) -> Array:
        x = capabilities.decode_center(self.base, state.inner, region, center)
        return with_choices(x[None], self.places, state.categorical.probabilities.argmax(axis=0)[None])[0]

    def learn(
        self, key: Array, state: ChoicesState, region: Region, memo: Any, feedback: Feedback
    ) -> ChoicesState:
        inner, fitness = self.base.learn(key, state.inner, region, memo.inner, feedback), feedback.fitness
        learned = lazy.either(
            fitness.min() < fitness.max(),
            self._learned(
                state.categorical, memo.drawn, fitness, self.base.spread(inner).deviation.min() > _COMMITTED
            ),
            state.categorical,
        )
        restarted = capabilities.restarts(self.base, inner) != capabilities.restarts(self.base, state.inner)
        return ChoicesState(
            inner, lazy.either(restarted, self._uninformed(region.dtype), learned), state.drawn
        )

    def _learned(self, old: Categorical, drawn: Array, fitness: Array, early: Array) -> Categorical:
        weights = np.maximum(np.log((len(fitness) + 1) / 2) - np.log(np.arange(1, len(fitness) + 1)), 0)
        weights = take(xp.asarray(weights / weights.sum(), fitness.dtype), ranks(fitness))
        chosen = drawn[:, None] == np.arange(max(self.counts))[None, :, None]
        gradient = xp.sum(weights[:, None, None] * chosen, axis=0) - old.probabilities
        # In these coordinates, the Fisher metric is the Euclidean one.
        direction = gradient / xp.sqrt(xp.where(self._exists, old.probabilities, 1))
        length = xp.maximum(xp.linalg.norm(direction), 1e-12)
        rate = xp.minimum(old.step / (sum(self.counts) - len(self.counts)) ** 0.5, 1)
        path = (1 - rate) * old.path + xp.sqrt(rate * (2 - rate)) * direction / length
        variance = (1 - rate) ** 2 * old.path_variance + rate * (2 - rate)
        step = old.step * xp.exp(rate * (xp.sum(path**2) / _SIGNAL_TO_NOISE - variance))

        changing = xp.asarray(1 - np.array(self.unchanged) ** (1 / len(self.counts)), fitness.dtype)
        others = (self._exists / (np.array(self.counts)[None] - 1)).astype(fitness.dtype)
        least = xp.minimum(xp.where(early, changing[0], changing[1]), _MOST_CHANGING) * others
        surplus = xp.maximum(old.probabilities + old.step / length * gradient - least, 0)
        probabilities = least + surplus * ((1 - least.sum(axis=0)) / surplus.sum(axis=0))[None]
        return Categorical(probabilities, path, variance, xp.minimum(step, 1))
