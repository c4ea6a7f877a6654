"""Preselection by a surrogate model (Ulmer, Streichert and Zell).

The wrapped strategy proposes more candidates than it needs, and only those that the model ranks
best are evaluated. Predictions never reach the strategy or the result.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core import capabilities
from jaxes.core.capabilities import Modelled, Sparing
from jaxes.core.options import changed_options, options_of, store_options
from jaxes.core.strategy import Algorithm, Feedback, Replacements, Strategy, Wrapper, algorithm_of
from jaxes.numerics import random
from jaxes.numerics.ranking import best_indices, demote_failures
from jaxes.numerics.rows import take
from jaxes.space.region import Region
from jaxes.strategies import registry
from jaxes.strategies.classic.generational import CommaES
from jaxes.strategies.classic.steady_state import Median
from jaxes.support import checks
from jaxes.support.pytree import among, flag, static, tunable, whole
from jaxes.support.stored_names import stored_as
from jaxes.surrogates import quadratic, running
from jaxes.surrogates.models import Model, RadialBasisNetwork
from jaxes.surrogates.running import RunningFit
from jaxes.surrogates.samples import Archive

# Each evaluation is ranked against this many before it, by the model and in truth.
_REFERENCES = 5
# The running rank agreement forgets at this rate per evaluation.
_FORGETTING = 0.03
# The model has no influence up to the first agreement, and full influence from the second.
_DOUBTED, _TRUSTED = 0.0, 0.3
# In sweeps, the network is fitted anew when at most this share of its samples is new.
_REFIT_SHARE = 0.85


@stored_as("inner archive agreement error predictions fit")
class AssistedState(NamedTuple):
    inner: Any
    archive: Archive
    agreement: Array  # A running Kendall's τ between predictions and the values that followed.
    error: Array  # The mean squared error of all predictions so far.
    predictions: Array
    fit: RunningFit | None = None  # None if it is made anew for each ask.


@stored_as("inner x value references ahead")
class Forecast(NamedTuple):
    inner: Any
    x: Array
    value: Array  # NaN until the model has enough to learn from.
    references: Array  # The fitness of the evaluations just before the ask, and
    ahead: Array  # for each, +1 if the model ranked the candidate above it, -1 if below.


class _Preselection(Wrapper, Modelled):
    preselect: int | None = whole(None)
    control: str = among("agreement", ["agreement", "fixed"])
    model: Model | str = static(default="network")
    samples: int | None = whole(None, least=2)
    centers: int | None = whole(None)
    kernel_width: float = tunable(16.0, least=0.001)
    kernel_unit: str = among("nearest", ["nearest", "farthest"])
    linear_terms: bool = flag(False)
    k_means: bool = flag(False)
    refit: int | None = whole(None)
    base: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.model, str):
            checks.choice("model", self.model, ("network", "quadratic"))
        else:
            if not isinstance(self.model, Model) or isinstance(self.model, type):
                raise TypeError(f"model must be an object with fit and predict methods, not {self.model!r}.")
            if type(self.model).__hash__ is None:
                raise TypeError("model must be hashable; if it is a dataclass, make it frozen.")
            self._refuse(["refit"], "the built-in models", "your own")
        if self.model != "network":
            own = ["centers", "kernel_width", "kernel_unit", "k_means", "linear_terms"]
            self._refuse(own, "the built-in network", "model")
        if self.samples and self.centers and self.centers > self.samples:
            raise ValueError(f"centers = {self.centers} exceeds samples = {self.samples}; lower centers.")
        recipe = self._recipe()
        shared = [option for option in options_of(recipe) if option in options_of(self)]
        store_options(self, **{option: getattr(recipe, option) for option in shared})
        if self.base is not None:
            store_options(self, base=registry.resolve(self.base, "base"))
            self._refuse(shared, "the built-in strategy", "base")

    def _refuse(self, options: list[str], owner: str, instead: str) -> None:
        for option in changed_options(self).keys() & options:
            raise ValueError(f"{option} belongs to {owner}, which {instead} replaces; leave one of them out.")

    @abc.abstractmethod
    def _recipe(self) -> Strategy:
        """The paper's strategy."""

    def inner(self) -> Algorithm:
        return algorithm_of(self._recipe() if self.base is None else self.base)

    def _pool_size(self, dim: int) -> int:
        count = self.batch_size(dim)
        if self.preselect is not None and self.preselect < count:
            raise ValueError(f"preselect = {self.preselect} is below popsize = {count}; raise preselect.")
        return self.preselect or (10 if count == 1 else (15 * count + 3) // 4)

    def _sample_count(self, dim: int) -> int:
        usual = quadratic.sample_count(dim) if self.model == "quadratic" else 3 * max(self.centers or dim, 5)
        return self.samples or usual

    def _model(self, region: Region) -> Model:
        if not isinstance(self.model, str):
            return self.model
        if self.model == "quadratic":
            return quadratic.Quadratic(region.per_variable(region.scale))
        centers = self.centers or max(self._sample_count(region.dim) // 3, 1)
        scale, farthest = region.per_variable(region.scale), self.kernel_unit == "farthest"
        # Kernels alone miss the slope along the short axes of the samples, most of all on k-means centres.
        linear = self.linear_terms or not self.k_means
        return RadialBasisNetwork(centers, self.kernel_width, scale, farthest, linear, self.k_means)

    def as_in_format_2(self) -> Self:
        return dataclasses.replace(self, k_means=self.model == "network")

    def start(self, key: Array, region: Region) -> AssistedState:
        self._pool_size(region.dim)
        zero, nothing = jnp.zeros((), region.dtype), jnp.zeros((0, region.limits[0].size), region.dtype)
        archive = Archive.of(self._sample_count(region.dim), *(region.known or (nothing, nothing[:, 0]))[:2])
        fit = running.begun(self._model(region), archive, region) if (self.refit or 1) > 1 else None
        return AssistedState(self.inner().start(key, region), archive, zero, zero, zero, fit)

    def _influence(self, state: AssistedState) -> Array:
        if self.control == "fixed":
            return jnp.ones_like(state.agreement)
        return jnp.clip((state.agreement - _DOUBTED) / (_TRUSTED - _DOUBTED), 0, 1)

    def _choose(self, predicted: Array, count: int) -> Array:
        """Without a say for the model, the first batch as it is."""
        if capabilities.is_positional(self):  # Each row's best, among the batches.
            padded = jnp.pad(
                demote_failures(predicted), (0, -predicted.size % count), constant_values=jnp.inf
            )
            return padded.reshape(-1, count).argmin(axis=0) * count + jnp.arange(count)
        chosen = best_indices(predicted, count)
        return chosen[best_indices(chosen.astype(predicted.dtype), count)]

    def propose(
        self, key: Array, state: AssistedState, region: Region
    ) -> tuple[Array, Forecast, AssistedState]:
        count, size, archive = self.batch_size(region.dim), self._pool_size(region.dim), state.archive
        # The first batch is the one that the strategy would have proposed on its own.
        keys = random.first_and_folded(key, -(-size // count))
        points, memo, inner = jax.vmap(self.inner().propose, (0, None, None))(keys, state.inner, region)
        points, memo = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], (points, memo))
        x = region.decode(points)

        model = self._model(region)
        references = min(_REFERENCES, len(archive.x))
        shown = jnp.concatenate([x, archive.x[:references]])
        fitted = state.fit.fitted if state.fit else model.fit(random.fold(key, 6), *archive)
        predicted = jnp.asarray(model.predict(fitted, shown), region.dtype)
        if predicted.shape != shown.shape[:1]:
            raise ValueError(f"model.predict returned shape {predicted.shape}; return one number per row.")
        ready = archive.valid[references - 1]
        predicted = jnp.where(ready, predicted, jnp.nan)

        heard = count + jnp.round(self._influence(state) * (size - count))
        chosen = self._choose(jnp.where(jnp.arange(size) < heard, predicted[:size], jnp.inf), count)
        points, memo, x, value = take((points, memo, x, predicted), chosen)
        ahead = _sign(demote_failures(predicted[None, size:]), demote_failures(value[:, None]))
        forecast = Forecast(
            memo, x, value, jnp.broadcast_to(archive.fitness[:references], ahead.shape), ahead
        )
        return points, forecast, state._replace(inner=jax.tree.map(lambda leaf: leaf[0], inner))

    def replaced(self, state: AssistedState, region: Region, memo: Forecast, new: Replacements) -> Forecast:
        """The model has said nothing of the new points."""
        return (
            super()
            .replaced(state, region, memo, new)
            ._replace(  # type: ignore[no-any-return]
                x=jnp.where(new.rows[:, None], region.decode(new.points), memo.x),
                value=jnp.where(new.rows, jnp.nan, memo.value),
                ahead=jnp.where(new.rows[:, None], 0, memo.ahead),
            )
        )

    def learn(
        self, key: Array, state: AssistedState, region: Region, memo: Forecast, feedback: Feedback
    ) -> AssistedState:
        fitness = feedback.fitness
        concordance = jnp.mean(memo.ahead * _sign(memo.references, fitness[:, None]))
        rate = 1 - (1 - _FORGETTING) ** fitness.size
        scored = jnp.isfinite(memo.value) & jnp.isfinite(fitness)
        predictions = state.predictions + jnp.sum(scored, dtype=region.dtype)
        squares = jnp.sum(jnp.where(scored, jnp.square(memo.value - fitness), 0))
        archive, model = state.archive.add(memo.x, fitness), self._model(region)
        return AssistedState(
            inner=self.inner().learn(key, state.inner, region, memo.inner, feedback),
            archive=archive,
            agreement=state.agreement + rate * (concordance - state.agreement),
            error=(state.error * state.predictions + squares) / jnp.maximum(predictions, 1),
            predictions=predictions,
            fit=state.fit and running.learned(model, state.fit, archive, memo.x, fitness, self.refit or 1),
        )

    def metrics(self, state: AssistedState) -> dict[str, Array]:
        return self.inner().metrics(state.inner) | {
            "model_error": jnp.where(state.predictions > 0, state.error, jnp.nan),
            "model_agreement": state.agreement,
            "model_influence": self._influence(state),
        }


def _sign(first: Array, second: Array) -> Array:
    """The sign of first - second, also where both are infinite."""
    return (first > second).astype(first.dtype) - (first < second)


class ModelAssisted(_Preselection):
    """A (μ, λ) strategy that evaluates only the offspring which a surrogate model ranks best."""

    name: ClassVar[str] = "model-assisted"

    popsize: int = static(default=8)
    parents: int = static(default=2)
    mutation: str = static(default="covariance")
    adaptation: float = 1.0

    def _recipe(self) -> Strategy:
        return CommaES(
            popsize=self.popsize,
            parents=self.parents,
            mates=1,
            mutation=self.mutation,
            adaptation=self.adaptation,
        )


class MASS(_Preselection, Sparing):
    """Median selection with a surrogate model that learns from every evaluation (MASS-ES)."""

    name: ClassVar[str] = "mass"

    parents: int = static(default=1)
    buffer: int = static(default=10)
    acceptance: float = 0.15
    replace: str = static(default="worst")
    mutation: str = static(default="covariance")
    adaptation: float = 1.0

    def _recipe(self) -> Strategy:
        return Median(
            parents=self.parents,
            buffer=self.buffer,
            acceptance=self.acceptance,
            replace=self.replace,
            mutation=self.mutation,
            adaptation=self.adaptation,
        )

    def sparing(self, dim: int) -> Self:
        if self.refit or not isinstance(self.model, str):
            return self
        share = _REFIT_SHARE if self.model == "network" else quadratic.REFIT_SHARE
        return dataclasses.replace(self, refit=running.period_within(share * self._sample_count(dim)))
