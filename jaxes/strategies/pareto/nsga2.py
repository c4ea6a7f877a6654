"""NSGA-II (Deb et al., 2002), with simulated binary crossover and polynomial mutation."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import ManagesRuns
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import (
    Algorithm,
    Feedback,
    Replacements,
    Spread,
    Strategy,
    algorithm_of,
    require_whole_batch,
)
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import nonzero
from jaxes.numerics.rows import take
from jaxes.space.region import Region
from jaxes.strategies.pareto.genes import OverRows
from jaxes.support.pytree import static, tunable, whole
from jaxes.support.stored_names import stored_as

_RANGE, _CROSSING = 4.0, 0.9  # A variable's range in units of sigma0, and the share of pairs that cross.


class NSGA2(Strategy):
    """NSGA-II, the usual baseline for several objectives. With one, it is a plain genetic algorithm."""

    name: ClassVar[str] = "nsga2"

    popsize: int = whole(100, least=4)
    crossover_index: float = tunable(15.0, least=0)
    mutation_index: float = tunable(20.0, least=0)


@stored_as("rows values violations drawn asked")
class SortedState(NamedTuple):
    """The population is in order, by front and then by crowding."""

    rows: Array
    values: Array
    violations: Array
    drawn: Array
    asked: Array


def fronts(values: Array, violations: Array, wanted: int) -> Array:
    """The number of each one's front, until `wanted` have one. A lesser violation dominates."""
    ahead, behind = values[:, None] < values[None], values[:, None] > values[None]
    feasible = (violations[:, None] == 0) & (violations[None] == 0)
    beats = (violations[:, None] < violations[None]) | (feasible & ahead.any(axis=2) & ~behind.any(axis=2))

    def peeled(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = carry
        left = found == len(values)
        return number + 1, xp.where(left & ~xp.any(beats & left[:, None], axis=0), number, found)

    first = xp.int32(0), xp.full(len(values), len(values), xp.int32)
    return lazy.as_long_as(lambda carry: xp.sum(carry[1] < len(values)) < wanted, peeled, first)[1]


def crowding(values: Array, front: Array) -> Array:
    """The sides of the box between each one's neighbours in its front. A copy gets none."""
    same, place, total = front[:, None] == front[None], xp.arange(len(front)), xp.zeros_like(values[:, 0])
    for own in xp.where(values < xp.inf, values, 0).T:
        gaps = own[None] - own[:, None]
        above, below = (xp.where(same & (side > 0), side, xp.inf).min(axis=1) for side in (gaps, -gaps))
        total += (above + below) / nonzero(
            xp.where(same, gaps, 0).max(axis=1) - xp.where(same, gaps, 0).min(axis=1)
        )
    copy = xp.any((values[:, None] == values[None]).all(axis=2) & (place[None] < place[:, None]), axis=1)
    return xp.where(copy, 0, total)


class Sorting(OverRows):
    name: ClassVar[str] = "nsga2"

    popsize: int = static()
    crossover_index: Any
    mutation_index: Any

    def batch_size(self, dim: int) -> int:
        return self.popsize

    def patience(self, dim: int) -> int:
        return usual_patience(self.popsize, dim)

    def start(self, key: Array, region: Region) -> SortedState:
        rows = self.random_rows(key, self.popsize, region)
        values = xp.full((self.popsize, self.count), xp.inf, region.dtype)
        state = SortedState(rows, values, values[:, 0], rows, xp.int32(0))
        if self.known is None:
            return state
        return self._survivors(
            state, self.known_rows(region), self.known[1], xp.zeros_like(self.known[1][:, 0])
        )

    def propose(self, key: Array, state: SortedState, region: Region) -> tuple[Array, Array, SortedState]:
        (size, width), dim = state.rows.shape, region.dim
        draws = random.uniform(key, (5, size, width), np.float32).astype(region.dtype)
        # The population is in order, so the lower place wins a tournament.
        places = random.integers(random.fold(key, 0), (2, 2, size), size).min(axis=0)
        first, second = take(state.rows, places[0]), take(state.rows, places[1])
        crossing = (draws[0] < 0.5) & (random.uniform(random.fold(key, 1), (size, 1), np.float32) < _CROSSING)
        spread = xp.where(draws[1] < 0.5, 2 * draws[1], 0.5 / (1 - draws[1])) ** (
            1 / (self.crossover_index + 1)
        )
        blend = (first + second) / 2 + xp.where(draws[2] < 0.5, spread, -spread) * (first - second) / 2
        rows = xp.where(crossing, xp.where((xp.arange(width) < dim)[None], blend, second), first)

        signed = 2 * draws[4] - 1
        steps = _RANGE * xp.sign(signed) * (1 - abs(signed) ** (1 / (self.mutation_index + 1)))
        if region.has_integers:
            least = region.unit_lengths(region.low)[None]
            steps = xp.concatenate(
                [xp.sign(signed[:, :dim]) * xp.maximum(abs(steps[:, :dim]), least), steps[:, dim:]], 1
            )
        changed = xp.concatenate([(rows + steps)[:, :dim], self.options_at(draws[4, :, dim:])], axis=1)
        rows = xp.where(draws[3] < min(1 / width, 0.5), changed, rows)
        unguided = state.violations[0] == xp.inf
        rows = lazy.when(unguided, lambda _: self.random_rows(random.fold(key, 2), size, region), rows)
        rows = self.as_drawn(rows, state, region)
        return rows[:, :dim], rows, state._replace(drawn=rows, asked=xp.minimum(state.asked + 1, 2))

    def replaced(self, state: SortedState, region: Region, memo: Array, new: Replacements) -> Array:
        return self.replaced_rows(memo, new)

    def learn(
        self, key: Array, state: SortedState, region: Region, memo: Array, feedback: Feedback
    ) -> SortedState:
        require_whole_batch(self, feedback.fitness, region)
        return self._survivors(state, memo, *self.judged(feedback))

    def _survivors(self, state: SortedState, *new: Array) -> SortedState:
        rows, values, violations = (
            xp.concatenate([old, own.astype(old.dtype)]) for old, own in zip(state, new, strict=False)
        )
        if self.count == 1:
            order = xp.lexsort((values[:, 0], violations))
        else:
            front = fronts(values, violations, self.popsize)
            order = xp.lexsort((-crowding(values, front), front))
        rows, values, violations = take((rows, values, violations), order[: self.popsize])
        return state._replace(rows=rows, values=values, violations=violations)

    def spread(self, state: SortedState) -> Spread:
        """Mutation never shrinks, so no step becomes negligible."""
        center = state.rows[0, : state.rows.shape[1] - len(self.counts)]
        return Spread(center, xp.full_like(center, _RANGE) / (self.mutation_index + 2))

    def metrics(self, state: SortedState) -> dict[str, Array]:
        return {"sigma": state.rows[:, : state.rows.shape[1] - len(self.counts)].std(axis=0).mean()}


class SortingFronts(Sorting, ManagesRuns):
    """The first objective says nothing of whether it has finished."""

    def persists(self, state: SortedState) -> bool:
        return True


@algorithm_of.register
def _(strategy: NSGA2) -> Algorithm:
    return Sorting(
        popsize=strategy.popsize,
        crossover_index=strategy.crossover_index,
        mutation_index=strategy.mutation_index,
    )
