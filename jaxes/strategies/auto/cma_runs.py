"""The runs of CMA-ES within `auto`, whose population may grow.

They follow `lq_cmaes.py` in how the model ranks a generation, and in their rules for late results. But the
model is fitted only as often as it pays: once a generation where it has been of no use, or where the
population has grown. It then only offers its optimum.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import Asynchronous
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.ranking import best_indices, ranks
from jaxes.numerics.rows import at_least, scattered, take
from jaxes.operators import gaussian
from jaxes.operators.gaussian import Constants, Gaussian
from jaxes.space.region import Region
from jaxes.strategies.cma import lq_cmaes
from jaxes.strategies.cma.cmaes import CMAFamily
from jaxes.strategies.cma.lq_cmaes import FORGETTING, JUDGED, MERITED, Offer
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as
from jaxes.surrogates import quadratic
from jaxes.surrogates.samples import Archive

DOUBLINGS = 6
_TRUST, _LOOKAHEAD = 0.85, 5  # As the options of lq-cmaes.
_USELESS = 0.4  # The merit below which the model no longer ranks.
# A fit costs the sixth power of the dimension, so with more coefficients than this it waits for more results.
_COEFFICIENTS_PER_RESULT = 100
# After each so many evaluations per variable, it waits for one more: they have proved to be affordable.
_EVALUATIONS_PER_SLOWING = 70


@stored_as("z points valid injected generation told")
class Draws(NamedTuple):
    z: Array
    points: Array
    valid: Array
    injected: Array
    generation: Array  # Both as they stood at the ask.
    told: Array


@stored_as("z fitness held arrived failures")
class Arrivals(NamedTuple):
    """The first that have come in since the last update, up to the size of the population."""

    z: Array
    fitness: Array
    held: Array
    arrived: Array  # These and all others, and
    failures: Array  # those that failed.


@stored_as("low range windows")
class Milestone(NamedTuple):
    """The last window in which the run's values had clearly fallen, or drawn together."""

    low: Array
    range: Array
    windows: Array  # Since then.


@stored_as("gaussian doublings offer results archive merit told delay level lost anchored milestone")
class GrowingState(NamedTuple):
    gaussian: Gaussian
    doublings: Array
    offer: Offer
    results: Arrivals
    archive: Any  # () with too many variables for a model.
    merit: Array
    told: Array
    delay: Array
    level: Array  # The least value since the stop criteria last saw one.
    lost: Array  # Generations in a row in which everything failed.
    anchored: Array  # Whether any such has sent it back to the best point.
    milestone: Milestone


@functools.cache
def _tables(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the other constants, with a row for each size of population."""
    sizes = [gaussian.usual_popsize(dim) << level for level in range(DOUBLINGS + 1)]
    levels = [gaussian.constants(dim, size, size // 2, True) for size in sizes]
    weights = [np.pad(level.weights, (0, sizes[-1] - len(level.weights))) for level in levels]
    return np.array(weights), np.array([level[1:] for level in levels])


class GrowingCMA(CMAFamily, Asynchronous):
    """`Portfolio` drives it by `drawn` and `learned`, which take batches of any size."""

    propose: Any = None
    update: Any = None
    fit_share: float = static(default=0.0)  # Of a generation, that passes between two fits at the least.

    def offer_size(self, dim: int) -> int:
        return 4 * self._popsize(dim)

    def _offer(self, key: Array, own: Gaussian, doublings: Array, region: Region) -> Offer:
        """A population that has grown comes in mirrored pairs."""
        size, rows = self._popsize(region.dim), xp.arange(self.offer_size(region.dim))
        half = random.normal(key, (len(rows) // 2, region.dim), region.dtype)
        z = xp.where(
            doublings > 0, xp.stack([half, -half], axis=1).reshape(len(rows), -1), xp.tile(half, (2, 1))
        )
        return Offer(
            z, own.points(own.steps(z)), xp.zeros_like(z[:, 0]), rows >= size << doublings, rows[0] > 0
        )

    def start(self, key: Array, region: Region) -> GrowingState:
        own, known, size = gaussian.start(key, region), region.known, self._popsize(region.dim)
        zero, none = 0 * own.sigma, xp.int32(0)
        archive: Any = ()
        z = xp.zeros((size << DOUBLINGS, region.dim), region.dtype)
        rows = z[: self.offer_size(region.dim)]
        offer = Offer(rows, rows, rows[:, 0], rows[:, 0] == 0, none > 0)
        if region.dim <= quadratic.CROSS_TERMS_UP_TO:
            samples = (z[:0], z[:0, 0]) if known is None else (known.folded, known.fitness)
            archive = Archive.of(max(quadratic.sample_count(region.dim), size), *samples)
        results = Arrivals(z, z[:, 0], none, none, none)
        inf, no = zero + xp.inf, none > 0
        milestone = Milestone(inf, zero, none)
        return GrowingState(
            own, none, offer, results, archive, zero + 1, none, zero, inf, none, no, milestone
        )

    def begun(self, state: GrowingState, own: Gaussian, doublings: Array) -> GrowingState:
        """A new run."""
        none = xp.int32(0)
        return state._replace(
            gaussian=own,
            doublings=doublings,
            offer=state.offer._replace(issued=xp.ones_like(state.offer.issued)),
            results=state.results._replace(held=none, arrived=none, failures=none),
            archive=state.archive and state.archive._replace(valid=xp.zeros_like(state.archive.valid)),
            merit=xp.ones_like(state.merit),
            level=xp.full_like(state.level, xp.inf),
            lost=none,
            anchored=none > 0,
            milestone=state.milestone._replace(low=xp.full_like(state.level, xp.inf), windows=none),
        )

    def _model_ranks(self, state: GrowingState) -> Array:
        """Whether it may. It knows nothing of where the objective fails, so a failure rules it out."""
        usable = (state.doublings == 0) & (state.results.failures == 0) & (state.merit > _USELESS)
        return usable & bool(state.archive)

    def _between_fits(self, state: GrowingState) -> Array:
        dim = len(state.gaussian.mean)
        by_age = xp.minimum(1 + state.told // (_EVALUATIONS_PER_SLOWING * dim), self._popsize(dim))
        by_cost = quadratic.sample_count(dim) // (2 * _COEFFICIENTS_PER_RESULT)
        return xp.maximum(by_age, max(by_cost, int(self.fit_share * self._popsize(dim))))

    def drawn(
        self, key: Array, state: GrowingState, region: Region, size: int, most: Array
    ) -> tuple[Draws, GrowingState]:
        """`size` rows, of which at `most` so many are valid."""
        own, held = state.gaussian, state.results.held
        offer = lazy.when(
            state.offer.issued.all(), lambda _: self._offer(key, own, state.doublings, region), state.offer
        )
        wanted = (self._popsize(region.dim) << state.doublings) - held
        wanted = xp.where(
            self._model_ranks(state),
            xp.minimum(wanted, xp.maximum(held // 2, self._between_fits(state))),
            wanted,
        )
        count = xp.clip(wanted, 1, xp.minimum(most, xp.sum(~offer.issued)))
        chosen, rows = (
            best_indices(xp.where(offer.issued, xp.inf, offer.predicted), size),
            xp.arange(size, dtype=xp.int32),
        )
        valid = rows < count
        draws = Draws(
            *(
                take(offer.z, chosen),
                take(offer.points, chosen),
                valid,
                offer.injected & (chosen == 0) & valid,
            ),
            *(xp.full(size, own.generation).astype(xp.int32), state.told + 0 * rows),
        )
        issued = scattered(offer.issued, xp.where(valid, chosen, len(offer.issued)), valid)
        return draws, state._replace(offer=offer._replace(issued=issued))

    def learned(
        self, key: Array, state: GrowingState, region: Region, draws: Draws, fitness: Array, best: Array
    ) -> GrowingState:
        before, state = state.results.arrived, self._collected(state, region, draws, fitness)
        results, period = state.results, self._between_fits(state)
        complete = results.held == self._popsize(region.dim) << state.doublings
        early = self._model_ranks(state) & (results.arrived // period > before // period)

        def considered(_: Any) -> Any:
            model, by_model = None, xp.zeros((), bool)
            if state.archive:
                model = quadratic.fit(
                    state.archive.x, state.archive.fitness, state.archive.valid, xp.ones_like(best)
                )
                # True values are the better, unless they are of earlier generations.
                by_model = early & ~(complete & (state.delay < 1))
                by_model &= lq_cmaes.agreement(model, state.archive) >= _TRUST
            own, offer = lazy.when(
                complete | by_model,
                lambda _: self._advanced(key, state, region, model, by_model, best),
                (state.gaussian, state.offer),
            )
            if model is not None:
                useful = (state.merit > MERITED) & (state.doublings == 0)
                predicted = lazy.branch(
                    useful,
                    lambda: lq_cmaes.predictions(model, offer, region),
                    lambda: xp.zeros_like(offer.predicted),
                )
                offer = offer._replace(predicted=predicted)
            return own, offer, complete | by_model

        timely = results.arrived * _LOOKAHEAD > state.delay
        own, offer, due = lazy.when(
            timely & (complete | early), considered, (state.gaussian, state.offer, xp.zeros((), bool))
        )
        return state._replace(
            gaussian=own,
            offer=offer,
            results=Arrivals(results.z, results.fitness, *(count * ~due for count in results[2:])),
            lost=xp.where(due, (state.lost + 1) * (results.failures == results.arrived), state.lost),
            anchored=state.anchored | (due & (results.failures == results.arrived)),
        )

    def _advanced(
        self, key: Array, state: GrowingState, region: Region, model: Any, by_model: Array, best: Array
    ) -> tuple[Gaussian, Offer]:
        own, results, size = state.gaussian, state.results, self._popsize(region.dim)
        count = size << state.doublings
        z, values = at_least(count, results.z), at_least(count, results.fitness)
        if model is not None:

            def predicted() -> Any:
                rows = state.offer.z, lq_cmaes.predictions(model, state.offer, region)
                return tuple(
                    xp.concatenate([new[:size], old[size:]])
                    for new, old in zip(rows, (z, values), strict=True)
                )

            z, values = lazy.branch(by_model, predicted, lambda: (z, values))
        weights, others = (xp.asarray(table, region.dtype)[state.doublings] for table in _tables(region.dim))
        rows = z, own.steps(z), take(weights, ranks(xp.where(xp.arange(len(z)) < count, values, xp.inf)))
        new = gaussian.adapted(Constants(None, *others), own, lambda term: term(*rows), 1, region)

        # One generation in which everything fails may be bad luck. Several are not.
        shrink = xp.power(xp.asarray(0.5, region.dtype), xp.minimum(state.lost, 3))
        new = lazy.either(
            results.failures == results.arrived, own._replace(mean=best, sigma=own.sigma * shrink), new
        )
        offer = self._offer(key, new, state.doublings, region)
        return new, offer if model is None else lq_cmaes.with_optimum(offer, model, new, region)

    def _collected(self, state: GrowingState, region: Region, draws: Draws, fitness: Array) -> GrowingState:
        results, archive, merit = state.results, state.archive, state.merit
        # The optimum of a useless model is no fair draw: it lies towards the luckiest points of the past.
        kept = draws.valid & (~draws.injected | (merit > MERITED))
        kept &= state.gaussian.generation - draws.generation[0] <= 2 * _LOOKAHEAD
        slots = results.held + xp.cumsum(kept) - 1
        kept &= slots < self._popsize(region.dim) << state.doublings
        slots, count = xp.where(kept, slots, len(results.z)), xp.sum(draws.valid, dtype=xp.int32)
        results = Arrivals(
            scattered(results.z, slots, draws.z),
            scattered(results.fitness, slots, fitness),
            results.held + xp.sum(kept, dtype=xp.int32),
            results.arrived + count,
            results.failures + count - xp.sum(fitness < xp.inf, dtype=xp.int32),
        )
        if archive:
            folded = region.fold(at_least(count, draws.points))
            archive = archive.add(
                region.rounded(folded) if region.has_integers else folded, at_least(count, fitness)
            )
            others = xp.where(archive.valid, archive.fitness, xp.inf)[:JUDGED]
            beaten = xp.sum(fitness[draws.injected.argmax()] < others, dtype=region.dtype) / (len(others) - 1)
            merit = xp.where(draws.injected.any(), merit + FORGETTING * (beaten - merit), merit)
        return state._replace(
            results=results,
            archive=archive,
            merit=merit,
            told=state.told + count,
            delay=state.delay
            + FORGETTING * ((state.told - draws.told[0]).astype(region.dtype) - state.delay),
            level=xp.minimum(state.level, fitness.min()),
        )


RUN, SPARING_RUN = GrowingCMA(), GrowingCMA(fit_share=0.5)
