"""CMA-ES restarted with larger populations: IPOP (Auger and Hansen, 2005) and BIPOP (Hansen, 2009).

Shapes cannot change in a compiled loop. So every `ask` delivers a piece as large as the first
population, a generation is a power of two of pieces, and its update loops over just those.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array, lax

from jaxes.core.options import store_options
from jaxes.core.strategy import Replacements
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.ranking import ranks
from jaxes.numerics.rows import with_row
from jaxes.operators import gaussian, injection
from jaxes.operators.gaussian import Constants, Gaussian
from jaxes.space.region import Region
from jaxes.strategies.cma.cmaes import CMAES, CMAFamily, opposed
from jaxes.strategies.wrappers.restarts import Restarting, RestartState
from jaxes.support import checks
from jaxes.support.pytree import static, whole
from jaxes.support.stored_names import stored_as


@stored_as("doublings largest small owed allowance")
class RestartSizes(NamedTuple):
    doublings: Array  # Of the current run's population, and
    largest: Array  # of the largest so far.
    small: Array  # Whether the run is one of BIPOP's small ones, as the first is.
    owed: Array  # The evaluations of large runs, less those of small ones.
    allowance: Array  # Half of what the last large run spent.


@stored_as("gaussian z fitness told held schedule")
class PiecesState(NamedTuple):
    gaussian: Gaussian
    z: Array  # Axes (piece, candidate, variable). The draws lose nothing in float32.
    fitness: Array
    told: Array  # Pieces since the first run began, modulo the most that a generation can have.
    held: Array  # Pieces of this generation.
    schedule: RestartSizes


@functools.lru_cache(maxsize=16)
def _tables(dim: int, popsize: int, parents: int | None, active: bool, doublings: int) -> tuple[Any, Any]:
    """The weights of all sizes of population in one row, and a row of the other constants for each."""
    base = CMAES(popsize=popsize, parents=parents, active=active)
    levels = [base._constants(dim, 1 << level) for level in range(doublings + 1)]
    return np.concatenate([level.weights for level in levels]), np.array([level[1:] for level in levels])


class _InPieces(CMAFamily):
    doublings: int = static(default=0)
    mirrored: bool | str = static(default=False)

    def start(self, key: Array, region: Region) -> PiecesState:
        shape, zero = (1 << self.doublings, self._popsize(region.dim)), xp.int32(0)
        z, fitness = xp.zeros((*shape, region.dim), np.float32), xp.zeros(shape, region.dtype)
        none = xp.zeros((), int)
        schedule = RestartSizes(zero, zero, xp.ones((), bool), none, none)
        return PiecesState(gaussian.start(key, region), z, fitness, zero, zero, schedule)

    def propose(self, key: Array, state: PiecesState, region: Region) -> tuple[Array, Array, PiecesState]:
        size, dim = state.z.shape[1:]
        if self.mirrored == "always":  # The draws of `cmaes` with that option.
            z = opposed(random.normal(key, (-(-size // 2), dim), np.float32), size)
        else:
            z = random.normal(key, (size, dim), np.float32)
        if self.mirrored is True:
            half = z[: len(z) // 2]
            pairs = xp.concatenate([half, -half, z[2 * len(half) :]])
            z = xp.where(state.schedule.doublings > 0, pairs, z)
        return state.gaussian.points(state.gaussian.steps(z.astype(region.dtype))), z, state

    def replaced(self, state: PiecesState, region: Region, memo: Array, new: Replacements) -> Array:
        """A point's rank in its piece stands for that in its generation."""
        z = injection.draws(state.gaussian, new.points, region).astype(memo.dtype)
        return xp.where(injection.among_parents(new, self.parents), z, memo)

    def update(
        self, key: Array, state: PiecesState, region: Region, memo: Array, fitness: Array
    ) -> PiecesState:
        # Generations end on multiples of their length, so that the runs of a batch pay for their long
        # loops together. The part of a generation that follows a restart goes unused.
        pieces, told = 1 << state.schedule.doublings, (state.told + 1) % len(state.z)
        slot, ends = state.told & (pieces - 1), told & (pieces - 1) == 0
        due = ends & (state.held + 1 == pieces)
        state = state._replace(
            z=with_row(state.z, slot, memo),
            fitness=with_row(state.fitness, slot, fitness),
            told=told,
            held=xp.where(ends, 0, state.held + 1),
        )
        adapted = lazy.branch(
            due, lambda: self._adapted(state, xp.where(due, pieces, 0), region), lambda: state.gaussian
        )
        return state._replace(gaussian=adapted)

    def _adapted(self, state: PiecesState, pieces: Array, region: Region) -> Gaussian:
        table, rows = _tables(
            region.dim, self._popsize(region.dim), self.parents, self.active, self.doublings
        )
        table, row = xp.asarray(table, region.dtype), xp.asarray(rows, region.dtype)[state.schedule.doublings]
        size = self._popsize(region.dim)
        order = np.arange(size, dtype=np.int32)

        def weigh(own: Array) -> Array:
            def ahead(other: Array) -> Array:
                theirs, ours = state.fitness[other][:, None], state.fitness[own][None]
                earlier = (other * size + order)[:, None] < (own * size + order)[None]
                return xp.sum(xp.where(earlier, theirs <= ours, theirs < ours), axis=0, dtype=xp.int32)

            return table[(pieces - 1) * size + lazy.total(ahead, pieces)]

        if xp.is_numpy:
            weights = table[(pieces - 1) * size + ranks(state.fitness[:pieces].ravel())].reshape(pieces, size)
        else:
            weights = lax.fori_loop(
                xp.int32(0),
                lazy.greatest(pieces),
                lambda piece, weights: lax.dynamic_update_index_in_dim(weights, weigh(piece), piece, 0),
                xp.zeros_like(state.fitness),
            )

        def total(term: Any) -> Any:
            def of_piece(piece: Array) -> Any:
                z = state.z[piece].astype(region.dtype)
                return term(z, state.gaussian.steps(z), weights[piece])

            return lazy.total(of_piece, pieces)

        return gaussian.adapted(Constants(None, *row), state.gaussian, total, self.adaptation, region)


def _mirroring(name: str, value: Any) -> bool | str:
    return checks.choice(name, value, ["always"]) if isinstance(value, str) else checks.flag(name, value)


class IPOP(Restarting):
    """CMA-ES that restarts with a larger population each time; for a budget on a rugged function."""

    name: ClassVar[str] = "ipop-cmaes"

    popsize: int | None = static(default=None)
    parents: int | None = static(default=None)
    active: bool = static(default=True)
    adaptation: float = 1.0
    growth: int = whole(4, least=2)
    doublings: int = whole(7, least=0)
    mirrored: bool | str = static(default=True, check=_mirroring)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (doublings := self.doublings) > 16:
            raise ValueError(
                f"doublings = {doublings} would multiply popsize by 2**{doublings}; use 16 at most."
            )
        if self.growth.bit_count() > 1:
            raise ValueError(f"growth = {self.growth} is not a power of two; use 2, 4 or 8.")
        inner = self.inner()
        store_options(
            self, **{name: getattr(inner, name) for name in ("popsize", "parents", "active", "adaptation")}
        )

    def inner(self) -> _InPieces:
        return _InPieces(
            popsize=self.popsize,
            parents=self.parents,
            active=self.active,
            adaptation=self.adaptation,
            doublings=self.doublings,
            mirrored=self.mirrored,
        )

    def points_held(self, dim: int) -> tuple[int, str]:
        """The draws of the largest population are in float32."""
        return self.batch_size(dim) << max(self.doublings - 1, 0), "popsize or doublings"

    def _multiple(self, state: RestartState) -> Array:
        return 1 << state.inner.schedule.doublings

    def _larger(self, schedule: RestartSizes) -> RestartSizes:
        largest = xp.minimum(schedule.largest + self.growth.bit_length() - 1, self.doublings)
        return schedule._replace(doublings=largest, largest=largest, small=xp.zeros((), bool))

    def _next(
        self, key: Array, schedule: RestartSizes, spent: Array, region: Region
    ) -> tuple[RestartSizes, Array]:
        """The next run's schedule and step size."""
        return self._larger(schedule), xp.ones((), region.dtype)

    def _restarted(self, key: Array, state: RestartState, region: Region, due: Array) -> PiecesState:
        def anew(old: tuple[Gaussian, Array, RestartSizes]) -> tuple[Gaussian, Array, RestartSizes]:
            schedule, sigma = self._next(random.fold(key, 0), old[2], state.attempt.nfev, region)
            fresh = gaussian.start(key, self._elsewhere(state, region))
            return fresh._replace(sigma=sigma), xp.int32(0), schedule

        inner = state.inner
        fresh, held, schedule = lazy.when(due, anew, (inner.gaussian, inner.held, inner.schedule))
        return inner._replace(gaussian=fresh, held=held, schedule=schedule)

    def metrics(self, state: RestartState) -> dict[str, Array]:
        return super().metrics(state) | {"popsize": self._multiple(state) * state.inner.z.shape[1]}


class BIPOP(IPOP):
    """CMA-ES that shares its budget between growing populations, and small ones with short steps."""

    name: ClassVar[str] = "bipop-cmaes"

    def _allowance(self, state: RestartState) -> Array:
        schedule = state.inner.schedule
        limited = schedule.small & (state.restarts > 0)
        return xp.where(limited, schedule.allowance, xp.iinfo(schedule.allowance.dtype).max)

    def _next(
        self, key: Array, schedule: RestartSizes, spent: Array, region: Region
    ) -> tuple[RestartSizes, Array]:
        schedule = schedule._replace(
            owed=schedule.owed + xp.where(schedule.small, -spent, spent),
            allowance=xp.where(schedule.small, schedule.allowance, spent // 2),
        )
        size, step = random.uniform(key, (2,), region.dtype)
        doublings = xp.round(xp.square(size) * schedule.largest).astype(xp.int32)
        small = schedule._replace(doublings=doublings, small=xp.ones((), bool)), 0.01**step
        large = self._larger(schedule), xp.ones_like(step)
        return lazy.either(schedule.owed > 0, small, large)
