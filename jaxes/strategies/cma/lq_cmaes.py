"""CMA-ES with a linear-quadratic surrogate (Hansen, "A global surrogate assisted CMA-ES", 2019).

A generation's candidates go out one by one, the most promising first. As soon as the model ranks the
latest evaluations well, it ranks the generation in place of the objective.

No ask waits for a tell. Three rules deal with results that come back late:

1. Every result trains the model, however late it is.
2. At most `lookahead` generations pass in the time that a result usually takes to come back.
3. Where the model is of no use, a generation is the next λ results. A late one stands for the draw z
   that made it, not for its place: under random fitness those draws are independent normals, so the
   step size does not drift. One that is more than twice `lookahead` generations old is left out.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
from jax import Array

from jaxes.core.capabilities import Asynchronous, Modelled, Sparing
from jaxes.core.strategy import Replacements
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import take
from jaxes.operators import gaussian, injection
from jaxes.operators.gaussian import Gaussian
from jaxes.operators.population import one_by_one
from jaxes.space.region import Region
from jaxes.strategies.cma.cmaes import CMAFamily
from jaxes.support.pytree import tunable, whole
from jaxes.support.stored_names import stored_as
from jaxes.surrogates import quadratic, running
from jaxes.surrogates.model_step import model_step
from jaxes.surrogates.quadratic import Paraboloid
from jaxes.surrogates.running import RunningFit
from jaxes.surrogates.samples import Archive

# The model is judged on at most this many of the latest evaluations, and on no fewer than the second.
JUDGED, _FEWEST = 15, 5
# How fast the running means of the delay and the merit forget.
FORGETTING = 0.1
MERITED = 0.62


@stored_as("z points predicted issued injected")
class Offer(NamedTuple):
    """The current generation's candidates."""

    z: Array  # What the update sees. The first is the model's optimum, whose step may be cut short.
    points: Array
    predicted: Array
    issued: Array
    injected: Array  # Whether the model had an optimum to offer.


@stored_as("z fitness held arrived failed")
class Generation(NamedTuple):
    """The first λ that have come in since the last update."""

    z: Array
    fitness: Array
    held: Array
    arrived: Array  # These and all others, and
    failed: Array  # whether any of them failed.


@stored_as("gaussian offer results archive agreement merit told delay fit")
class LQState(NamedTuple):
    gaussian: Gaussian
    offer: Offer
    results: Generation
    archive: Archive  # In search coordinates, folded into the box.
    agreement: Array
    merit: Array  # The share of the latest evaluations that the model's optimum usually beats.
    told: Array
    delay: Array  # How many other results usually come in while a candidate is out.
    fit: RunningFit | None = None  # None if it is made anew for each result.


@stored_as("z point injected generation told")
class Draw(NamedTuple):
    z: Array
    point: Array
    injected: Array
    generation: Array  # Both as they stood at the ask.
    told: Array


def agreement(model: Paraboloid, archive: Archive) -> Array:
    """Kendall's τ between the model and the latest evaluations."""
    x, fitness, valid = (leaf[:JUDGED] for leaf in archive)
    rise, count = model.rise(x), xp.sum(valid, dtype=x.dtype)
    agree = xp.sign(rise[:, None] - rise[None]) * xp.sign(fitness[:, None] - fitness[None])
    total = xp.sum(xp.where(valid[:, None] & valid[None], agree, 0))
    return xp.where((count >= _FEWEST) & xp.isfinite(total), total / (count * (count - 1)), 0)


def latest_values(archive: Archive) -> Array:
    return xp.where(archive.valid, archive.fitness, xp.inf)[:JUDGED]


def predictions(model: Paraboloid, offer: Offer, region: Region) -> Array:
    return xp.nan_to_num(model.rise(region.fold(offer.points)))


def with_optimum(offer: Offer, model: Paraboloid, own: Gaussian, region: Region) -> Offer:
    """The update sees its step clipped."""
    step, longest = model_step(model, own, region)[None], injection.longest_draw(region.dim)
    injected = xp.any(step != 0)
    first = (xp.arange(len(offer.z))[:, None] == 0) & injected
    return offer._replace(
        injected=injected,
        z=xp.where(first, step * longest / xp.maximum(xp.linalg.norm(step), longest), offer.z),
        points=xp.where(first, own.points(own.steps(step)), offer.points),
    )


class LQCMAES(CMAFamily, Modelled, Sparing, Asynchronous):
    """CMA-ES with a quadratic model, for expensive objectives; it keeps any number of workers busy."""

    name: ClassVar[str] = "lq-cmaes"

    trust: float = tunable(0.85, least=0)
    lookahead: float = tunable(5.0, least=1)
    refit: int | None = whole(None)

    def sparing(self, dim: int) -> Self:
        period = running.period_within(quadratic.REFIT_SHARE * quadratic.sample_count(dim))
        return dataclasses.replace(self, refit=self.refit or period)

    def batch_size(self, dim: int) -> int:
        return 1

    def _offer(self, key: Array, own: Gaussian, region: Region) -> Offer:
        size = self._popsize(region.dim)
        z = random.normal(key, (size, region.dim), region.dtype)
        return Offer(
            z,
            own.points(own.steps(z)),
            xp.zeros(size, region.dtype),
            xp.zeros(size, bool),
            xp.zeros((), bool),
        )

    def start(self, key: Array, region: Region) -> LQState:
        own, zero, none = gaussian.start(key, region), xp.zeros((), region.dtype), xp.int32(0)
        offer, known = self._offer(random.fold(key, 0), own, region), region.known
        rows = (offer.z[:0], offer.predicted[:0]) if known is None else (known.folded, known.fitness)
        archive = Archive.of(max(quadratic.sample_count(region.dim), len(offer.z)), *rows)
        results = Generation(offer.z, offer.predicted, none, none, offer.injected)
        model = quadratic.Quadratic(xp.ones_like(own.mean))
        fit = running.begun(model, archive, region) if (self.refit or 1) > 1 else None
        return LQState(own, offer, results, archive, zero, zero + 1, none, zero, fit)

    def propose(self, key: Array, state: LQState, region: Region) -> tuple[Array, Draw, LQState]:
        own, offer = state.gaussian, state.offer
        chosen = xp.argmin(xp.where(offer.issued, xp.inf, offer.predicted))
        spare = random.normal(key, (1, region.dim), region.dtype)  # For workers beyond the generation.
        z, point = lazy.either(
            offer.issued.all(),
            (spare, own.points(own.steps(spare))),
            take((offer.z, offer.points), chosen[None]),
        )
        injected = offer.injected & (chosen == 0) & ~offer.issued[0]
        offer = offer._replace(issued=offer.issued | (xp.arange(len(offer.z)) == chosen))
        draw = Draw(z, point, injected[None], own.generation[None], state.told[None])
        return point, draw, state._replace(offer=offer)

    def replaced(self, state: LQState, region: Region, memo: Draw, new: Replacements) -> Draw:
        z = injection.singly(state.gaussian, memo.z, new, latest_values(state.archive), region)
        return memo._replace(z=z, point=new.over(memo.point, region), injected=memo.injected & ~new.rows)

    def update(self, key: Array, state: LQState, region: Region, memo: Draw, fitness: Array) -> LQState:
        return one_by_one(self._learn, key, state, region, memo, fitness)

    def _learn(self, key: Array, state: LQState, region: Region, memo: Draw, fitness: Array) -> LQState:
        own, offer, results = state.gaussian, state.offer, state.results
        x, kind = region.fold(memo.point), quadratic.Quadratic(xp.ones_like(own.mean))
        archive = state.archive.add(x, fitness)
        fit = state.fit and running.learned(kind, state.fit, archive, x, fitness, self.refit or 1)
        model = fit.fitted if fit else kind.fit(key, *archive)
        tau = agreement(model, archive)
        waited = xp.maximum(state.told - memo.told[0], 0)  # Negative if it was drawn before a restart.
        delay = state.delay + FORGETTING * (waited.astype(region.dtype) - state.delay)

        places = xp.arange(len(offer.z))
        # The optimum of a useless model is no fair draw: it lies towards the luckiest points of the past.
        fair = ~memo.injected[0] | (state.merit > MERITED)
        slot = (places == results.held) & fair & (own.generation - memo.generation[0] <= 2 * self.lookahead)
        beaten = xp.mean(fitness < latest_values(archive)[1:], dtype=region.dtype)
        merit = state.merit + FORGETTING * memo.injected[0].astype(region.dtype) * (beaten - state.merit)
        results = Generation(
            xp.where(slot[:, None], memo.z, results.z),
            xp.where(slot, fitness, results.fitness),
            results.held + slot.any(),
            results.arrived + 1,
            results.failed | xp.isinf(fitness[0]),
        )
        # The model knows nothing of where the objective fails, so a failure asks for true values.
        trusted = (tau >= self.trust) & ~results.failed
        complete = results.held == len(places)
        due = (trusted | complete) & (results.arrived * self.lookahead > delay)

        def advanced(_: tuple[Gaussian, Offer]) -> tuple[Gaussian, Offer]:
            # True values are the better, unless they are of earlier generations.
            by_model = trusted & ~(complete & (delay < 1))
            z, values = lazy.either(by_model, (offer.z, predictions(model, offer, region)), results[:2])
            c = self._constants(region.dim)
            rows = z, own.steps(z), c.by_rank(values)
            adapted = gaussian.adapted(c, own, lambda term: term(*rows), self.adaptation, region)
            return adapted, with_optimum(self._offer(key, adapted, region), model, adapted, region)

        own, offer = lazy.when(due, advanced, (own, offer))
        offer = offer._replace(predicted=xp.where(merit > MERITED, predictions(model, offer, region), 0))
        results = lazy.either(due, jax.tree.map(xp.zeros_like, results), results)
        return LQState(own, offer, results, archive, tau, merit, state.told + 1, delay, fit)

    def metrics(self, state: LQState) -> dict[str, Array]:
        return super().metrics(state) | {"model_agreement": state.agreement}
