"""An algorithm of evosax as a strategy."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.capabilities import HasCenter
from jaxes.core.options import store_options
from jaxes.core.strategy import Strategy
from jaxes.numerics import lazy, random
from jaxes.numerics.linalg import exact_products
from jaxes.space.region import Region
from jaxes.strategies.external import External, ExternalState, in_dtype
from jaxes.support import checks, extras, keys
from jaxes.support.pytree import static


def _algorithms() -> Any:
    return extras.require("evosax.algorithms", "evosax", "from_evosax")


@functools.lru_cache(maxsize=64)
def _built(algorithm: type, popsize: int, settings: Any, dim: int, dtype: Any, x64: bool) -> tuple[Any, Any]:
    """The algorithm and its default parameters. Both hold arrays, which must not belong to one trace."""
    with jax.core.eval_context():
        built = algorithm(population_size=popsize, solution=jnp.zeros(dim, dtype), **dict(settings))
        return built, built.default_params


def _without_failures(fitness: Array) -> Array:
    """Many of the algorithms do arithmetic on the values, so a failure becomes a finite last one."""
    known = jnp.isfinite(fitness)
    worst, best = jnp.where(known, fitness, -jnp.inf).max(), fitness.min()
    last = worst + jnp.where(worst > best, worst - best, jnp.abs(worst) + 1)
    return jnp.where(known, fitness, jnp.where(known.any(), jnp.nan_to_num(last), 0))


def _scattered(key: Array, count: int, start: Array, region: Region) -> Array:
    """All over the start range; with x0, that and steps away from it."""
    apart = jax.vmap(region.sample)(random.first_and_folded(random.fold(key, 0), count))
    around = start[None] + random.normal(key, apart.shape, region.dtype).at[0].set(0)
    return jnp.where((region.low == region.high)[None], around, apart)


class Evosax(External, HasCenter):
    """An algorithm of evosax."""

    name: ClassVar[str] = "evosax"

    algorithm: Any = static()
    settings: Any = static(default=())
    params: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        module, algorithm = _algorithms(), self.algorithm
        if isinstance(algorithm, str):
            classes = module.algorithms | {kind.__name__: kind for kind in module.algorithms.values()}
            algorithm = classes[checks.choice("algorithm", algorithm, classes)]
        if not (isinstance(algorithm, type) and issubclass(algorithm, module.base.EvolutionaryAlgorithm)):
            raise TypeError(f"algorithm must be a class of evosax.algorithms or its name, not {algorithm!r}.")
        arguments = list(inspect.signature(algorithm).parameters)
        checks.options(
            algorithm.__name__,
            dict(self.settings),
            [name for name in arguments if name not in ("population_size", "solution")],
        )
        if not isinstance(self.params, Mapping | None):
            raise TypeError(f"params must be a dict such as {{'std_init': 0.5}}, not {self.params!r}.")
        try:
            hash(self.settings)
        except TypeError as error:
            raise TypeError(f"settings must be hashable ({error}); fix others in a subclass.") from None
        store_options(
            self,
            algorithm=algorithm,
            params=dict(self.params) if self.params else None,
        )

    def _populations(self) -> int | None:
        """The Stein variational algorithms have several."""
        return dict(self.settings).get("num_populations")

    def batch_size(self, dim: int) -> int:
        return self.population_size(dim) * (self._populations() or 1)

    def _has_mean(self) -> bool:
        return hasattr(self.algorithm, "get_mean")

    def _foreign(self, region: Region) -> tuple[Any, Any]:
        size, x64 = self.population_size(region.dim), jnp.result_type(float) == np.float64
        try:
            built, params = _built(self.algorithm, size, self.settings, region.dim, region.dtype, x64)
        except AssertionError as error:
            raise ValueError(
                f"{self.algorithm.__name__} refuses popsize = {size} or a setting: {error}"
            ) from None
        names = [field.name for field in dataclasses.fields(params)]
        checks.options(f"params: {self.algorithm.__name__}", self.params or {}, names)
        return built, params.replace(**self.params or {})

    @exact_products()
    def start(self, key: Array, region: Region) -> ExternalState:
        (built, params), start = self._foreign(region), region.sample(key)
        founders: tuple[Array, ...] = (start,)
        if count := self._populations():
            founders = (_scattered(random.fold(key, 1), count, start, region),)
        elif not self._has_mean():
            size = self.population_size(region.dim)
            founders = jnp.tile(start, (size, 1)), jnp.zeros(size, region.dtype)
        inner = in_dtype(built.init(random.fold(key, 0), *founders, params), region.dtype)
        return ExternalState.at(start, inner)

    @exact_products()
    def propose(self, key: Array, state: ExternalState, region: Region) -> tuple[Array, Array, ExternalState]:
        built, params = self._foreign(region)
        points, inner = in_dtype(built.ask(key, keys.as_keys(state.inner), params), region.dtype)
        if not self._has_mean():  # evosax wants the first population evaluated before it begins.
            points = jnp.where(
                state.started, points, _scattered(key, len(points), state.spread.center, region)
            )
        return points, points, state._replace(inner=inner)

    @exact_products()
    def update(
        self, key: Array, state: ExternalState, region: Region, memo: Array, fitness: Array
    ) -> ExternalState:
        (built, params), values = self._foreign(region), _without_failures(fitness)
        inner = built.tell(key, memo, values, keys.as_keys(state.inner), params)[0]
        inner = in_dtype(inner, region.dtype)
        if not self._has_mean():
            inner = lazy.either(
                state.started, inner, in_dtype(built.init(key, memo, values, params), region.dtype)
            )
        return state.after(inner, memo, fitness)

    def center(self, state: ExternalState) -> Array | None:
        return state.inner.mean if self._has_mean() and not self._populations() else None


def from_evosax(
    algorithm: type | str,
    *,
    popsize: int | None = None,
    params: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Strategy:
    """An algorithm of evosax, for any driver. It searches in units of `sigma0`, and knows no bounds.

    Args:
        algorithm: A class of `evosax.algorithms`, or its name.
        popsize: By default twice that of `cmaes`.
        params: Fields of its `default_params` to replace. They can be swept without compiling again.
        settings: Further arguments of the class, such as `optimizer`.
    """
    return Evosax(
        algorithm=algorithm, popsize=popsize, params=params, settings=tuple(sorted(settings.items()))
    )
