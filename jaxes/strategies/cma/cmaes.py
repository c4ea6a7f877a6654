"""CMA-ES, with a full or a diagonal covariance. `operators/gaussian.py` has the update."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import Correlated, HasCenter, Movable, Positional
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import ByFitness, Replacements, Spread
from jaxes.numerics import random
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized
from jaxes.numerics.linalg import pivots
from jaxes.operators import gaussian, injection
from jaxes.operators.gaussian import Constants, Gaussian
from jaxes.operators.step_size import keep_finite
from jaxes.space.region import Region
from jaxes.support.pytree import flag, tunable, whole
from jaxes.support.stored_names import stored_as


class CMAFamily(ByFitness, HasCenter, Movable, Correlated):
    """The options and the readings that the variants of CMA-ES share."""

    _diagonal: ClassVar[bool] = False

    popsize: int | None = whole(None, least=2)
    parents: int | None = whole(None)
    active: bool = flag(True)
    adaptation: float = tunable(1.0, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.popsize and self.parents and self.parents > self.popsize:
            raise ValueError(
                f"parents = {self.parents} exceeds popsize = {self.popsize}; half of popsize is usual."
            )

    def _popsize(self, dim: int) -> int:
        return self.popsize or max(gaussian.usual_popsize(dim), 2 * (self.parents or 0))

    def batch_size(self, dim: int) -> int:
        return self._popsize(dim)

    def _constants(self, dim: int, multiple: int = 1) -> Constants:
        popsize = self._popsize(dim) * multiple
        parents = self.parents * multiple if self.parents else popsize // 2
        return gaussian.constants(dim, popsize, parents, self.active, self._diagonal)

    def _gaussian(self, state: Any) -> Gaussian:
        return state if isinstance(state, Gaussian) else state.gaussian

    def start(self, key: Array, region: Region) -> Any:
        return gaussian.start(key, region, self._diagonal)

    def center(self, state: Any) -> Array:
        return self._gaussian(state).mean

    def moved(self, state: Any, center: Array, stretch: Array) -> Any:
        own = self._gaussian(state)
        own = own._replace(mean=center, sigma=keep_finite(own.sigma * stretch))
        return own if isinstance(state, Gaussian) else state._replace(gaussian=own)

    def spread(self, state: Any) -> Spread:
        return self._gaussian(state).spread()

    def metrics(self, state: Any) -> dict[str, Array]:
        return {"sigma": self._gaussian(state).sigma}

    def patience(self, dim: int) -> int:
        return usual_patience(self._popsize(dim), dim)

    def conditional_deviation(self, state: Any) -> Array:
        own = self._gaussian(state)
        return own.sigma * (own.factor if self._diagonal else pivots(own.factor))


@stored_as("z y")
class Samples(NamedTuple):
    z: Array
    y: Array


def opposed(half: Array, size: int) -> Array:
    """`size` rows: these, and then their opposites."""
    return xp.concatenate([half, -half[: size - len(half)]])


class FullCovariance(CMAFamily):
    def _draws(self, key: Array, own: Gaussian, count: int, region: Region) -> Samples:
        z = materialized(random.normal(key, (count * region.dim,), region.dtype)).reshape(count, -1)
        return Samples(z, own.steps(z))

    def propose(self, key: Array, state: Any, region: Region) -> tuple[Array, Samples, Any]:
        own = self._gaussian(state)
        samples = self._draws(key, own, self._popsize(region.dim), region)
        return own.points(samples.y), samples, state

    def replaced(self, state: Any, region: Region, memo: Samples, new: Replacements) -> Samples:
        own, taken = self._gaussian(state), injection.among_parents(new, self.parents)
        z = injection.draws(own, new.points, region)
        return Samples(xp.where(taken, z, memo.z), xp.where(taken, own.steps(z), memo.y))


class CMAES(FullCovariance):
    """CMA-ES with active covariance update; the first choice for up to a few hundred variables."""

    name: ClassVar[str] = "cmaes"

    mirrored: bool = flag(False)

    def _draws(self, key: Array, own: Gaussian, count: int, region: Region) -> Samples:
        if not self.mirrored:
            return super()._draws(key, own, count, region)
        return Samples(*(opposed(half, count) for half in super()._draws(key, own, -(-count // 2), region)))

    def update(self, key: Array, state: Gaussian, region: Region, memo: Samples, fitness: Array) -> Gaussian:
        c = self._constants(region.dim)
        weights = c.by_rank(fitness)
        return gaussian.adapted(c, state, lambda term: term(*memo, weights), self.adaptation, region)


class PairedCMAES(CMAES, Positional):
    """The same with `mirrored`, where every row is told in its place. A pair then shares its products."""

    def propose(self, key: Array, state: Gaussian, region: Region) -> tuple[Array, Samples, Gaussian]:
        # Unlike a join, a product with signs is vectorised.
        size, samples = self._popsize(region.dim), super().propose(key, state, region)[1]
        signs = np.array([1, -1], region.dtype)[:, None, None]
        steps = signs * samples.y[None, : -(-size // 2)]
        return state.points(steps.reshape(-1, region.dim)[:size]), samples, state

    def update(self, key: Array, state: Gaussian, region: Region, memo: Samples, fitness: Array) -> Gaussian:
        c, half = self._constants(region.dim), -(-len(fitness) // 2)
        weights = xp.pad(c.by_rank(fitness), (0, len(fitness) % 2)).reshape(2, half)
        rows = memo.z[:half], memo.y[:half], weights
        return gaussian.adapted(c, state, lambda term: term(*rows), self.adaptation, region)


class SepCMAES(CMAFamily):
    """CMA-ES with a diagonal covariance, whose time and memory grow only linearly with the dimension."""

    name: ClassVar[str] = "sep-cmaes"
    _diagonal: ClassVar[bool] = True

    def propose(self, key: Array, state: Gaussian, region: Region) -> tuple[Array, Array, Gaussian]:
        # The draws have float32 resolution anyway, and are the largest array that is kept.
        z = random.normal(key, (self._popsize(region.dim), region.dim), np.float32)
        return state.points(state.steps(z)), z, state

    def replaced(self, state: Gaussian, region: Region, memo: Array, new: Replacements) -> Array:
        z = injection.draws(state, new.points, region).astype(memo.dtype)
        return xp.where(injection.among_parents(new, self.parents), z, memo)

    def update(self, key: Array, state: Gaussian, region: Region, memo: Array, fitness: Array) -> Gaussian:
        c = self._constants(region.dim)
        return gaussian.adapted_diagonal(c, state, memo, c.by_rank(fitness), self.adaptation, region)
