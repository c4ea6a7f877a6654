"""Several runs of another strategy side by side, which meet now and then."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import checks, lazy, random
from jaxes.core.pytree import static
from jaxes.core.ranking import best_indices
from jaxes.core.region import Region
from jaxes.core.strategy import Spread, Strategy, options_of, with_options
from jaxes.operators import exchanges, graphs
from jaxes.operators.population import joined, take
from jaxes.operators.recombination import choose_mates
from jaxes.operators.sites import Sites, in_rows
from jaxes.strategies import registry

_FORWARDED = ("popsize", "parents", "mutation", "adaptation")


class Archipelago(NamedTuple):
    inner: Any  # Each leaf has a row per island; in a split run, per island of this part.
    best: Array  # Of each island's last candidates.
    age: Array  # Asks since the islands last met.
    memory: Any


class Whole(NamedTuple):
    """The one resident of an island whose strategy keeps no population."""

    state: Any
    fitness: Array


class _Isolated(Strategy):
    base: Any = "es"
    popsize: int | None = static(default=None)
    parents: int | None = static(default=None)
    mutation: str | None = static(default=None)
    adaptation: float | None = None
    interval: float = 10.0

    def __post_init__(self) -> None:
        self._normalize(
            base=registry.resolve(self.base, "base"), interval=checks.tunable("interval", self.interval, 1)
        )
        checked = options_of(self._inner())
        self._normalize(**{option: checked[option] for option in self._forwarded()})

    def _forwarded(self) -> dict[str, Any]:
        return {option: getattr(self, option) for option in _FORWARDED if getattr(self, option) is not None}

    def _inner(self) -> Strategy:
        return with_options(self.base, self._forwarded()) if self._forwarded() else self.base

    @abc.abstractmethod
    def _unit_count(self) -> int: ...

    @abc.abstractmethod
    def _first_memory(self, state: Archipelago) -> Any:
        """Also the place for checks that need the number of residents."""

    @abc.abstractmethod
    def _meet(self, key: Array, state: Archipelago, region: Region) -> Archipelago: ...

    def _batch_size(self, dim: int) -> int:
        return self._unit_count() * self._inner()._batch_size(dim)

    def _generation_size(self, dim: int) -> int:
        return self._unit_count() * self._inner()._generation_size(dim)

    def _positional(self) -> bool:
        return True

    def _keys(self, key: Array) -> Array:
        keys = jax.random.key_data(random.first_and_folded(key, self._unit_count()))
        return random.from_words(self._share.own(keys, self._unit_count()))

    def _own_state(self, state: Archipelago) -> Archipelago:
        inner, best = self._share.own((state.inner, state.best), self._unit_count())
        return state._replace(inner=inner, best=best)

    def _whole_state(self, state: Archipelago) -> Archipelago:
        inner, best = self._share.whole((state.inner, state.best), self._unit_count())
        return state._replace(inner=inner, best=best)

    def _start(self, key: Array, region: Region) -> Archipelago:
        inner = jax.vmap(self._inner()._start, (0, None))(
            random.first_and_folded(key, self._unit_count()), region
        )
        state = Archipelago(inner, jnp.full(self._unit_count(), jnp.inf, region.dtype), jnp.int32(0), ())
        return state._replace(memory=self._first_memory(state))

    def _propose(self, key: Array, state: Archipelago, region: Region) -> tuple[Array, Any, Archipelago]:
        points, memo, inner = jax.vmap(self._inner()._propose, (0, 0, None))(
            self._keys(key), state.inner, region
        )
        return in_rows(points), in_rows(memo), state._replace(inner=inner)

    def _update(
        self, key: Array, state: Archipelago, region: Region, memo: Any, fitness: Array
    ) -> Archipelago:
        self._require_all(fitness, region)
        shape = len(state.best), self._inner()._batch_size(region.dim)
        memo, fitness = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), (memo, fitness))
        update = jax.vmap(self._inner()._update, (0, 0, None, 0, 0))
        inner = update(self._keys(key), state.inner, region, memo, fitness)
        state = Archipelago(inner, fitness.min(axis=1), state.age + 1, state.memory)
        asks = self._generation_size(region.dim) // self._batch_size(region.dim)

        def meet(state: Archipelago) -> Archipelago:
            met = self._meet(random.fold(key, 8), self._whole_state(state), region)
            return self._own_state(met)._replace(age=jnp.int32(0))

        return lazy.when(state.age // asks >= self.interval, meet, state)

    def _inhabitants(self, state: Archipelago) -> Any:
        """Axes (island, resident)."""
        residents = jax.vmap(self._inner()._residents)(state.inner)
        if residents is None:
            return jax.tree.map(lambda leaf: leaf[:, None], Whole(state.inner, state.best))
        return residents

    def _housing(self, state: Archipelago, inhabitants: Any) -> Archipelago:
        if isinstance(inhabitants, Whole):
            inner, best = jax.tree.map(lambda leaf: leaf[:, 0], inhabitants)
            return state._replace(inner=inner, best=best)
        return state._replace(inner=jax.vmap(self._inner()._with_residents)(state.inner, inhabitants))

    def _spread(self, state: Archipelago) -> Spread:
        """Islands may settle apart, so what counts is that each has converged."""
        spreads = jax.vmap(self._inner()._spread)(state.inner)
        (center, deviation), best = self._share.whole((spreads, state.best), self._unit_count())
        return Spread(center[jnp.argmin(best)], deviation.max(axis=0))

    def _metrics(self, state: Archipelago) -> dict[str, Array]:
        return jax.tree.map(
            jnp.mean, self._share.whole(jax.vmap(self._inner()._metrics)(state.inner), self._unit_count())
        )

    def _persists(self, state: Archipelago) -> Array:
        each = jax.vmap(lambda inner: jnp.asarray(self._inner()._persists(inner)))(state.inner)
        return self._share.whole(each, self._unit_count()).any()

    def _patience(self, dim: int) -> int | None:
        patience = self._inner()._patience(dim)
        return patience and patience * self._unit_count()


class Islands(_Isolated):
    """Any strategy on each of several islands, which exchange their best individuals."""

    name: ClassVar[str] = "islands"

    islands: int | None = static(default=None)
    topology: Any = static(default="ring")
    exchange: str = static(default="copy")
    migrants: int = static(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        topology = graphs.read(self.topology)
        self._normalize(
            topology=topology,
            islands=graphs.read_size("islands", self.islands, topology),
            exchange=checks.choice("exchange", self.exchange, ("copy", "move")),
            migrants=checks.whole("migrants", self.migrants, 0),
        )
        if self.exchange == "move" and not getattr(topology, "undirected", True):
            raise ValueError(
                "exchange = 'move' swaps individuals, so topology must list each link at both ends."
            )

    def _unit_count(self) -> int:
        return getattr(self.topology, "size", None) or self.islands or 8

    def _first_memory(self, state: Archipelago) -> tuple[()]:
        size = self._inhabitants(state).fitness.shape[1]
        if self.migrants > size:
            raise ValueError(
                f"migrants = {self.migrants} exceeds the {size} that an island of {self.base.name} can send; "
                "lower migrants."
            )
        return ()

    def _meet(self, key: Array, state: Archipelago, region: Region) -> Archipelago:
        graph, residents = graphs.build(self.topology, self._unit_count()), self._inhabitants(state)
        if self.migrants == 0:
            return state
        if self.exchange == "move":
            return self._housing(state, exchanges.move(residents, graphs.matching(key, graph), self.migrants))
        source = graph.choose(key, Sites(0, graph.size), 1)[:, 0]
        return self._housing(state, exchanges.copy(residents, source, self.migrants))


class Elders(NamedTuple):
    """Populations that may found the next ones."""

    inner: Any
    best: Array
    quality: Array


class Nested(_Isolated):
    """Rechenberg's [μ'/ρ' +, λ' (μ/ρ +, λ)^γ]: whole populations compete after γ generations apart."""

    name: ClassVar[str] = "nested"

    populations: int = static(default=8)
    parent_populations: int = static(default=2)
    mate_populations: int = static(default=1)
    plus: bool = static(default=False)
    step_factor: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("populations", "parent_populations", "mate_populations"):
            self._normalize(**{option: checks.whole(option, getattr(self, option))})
        self._normalize(plus=checks.flag("plus", self.plus))
        if self.step_factor is not None:
            self._normalize(step_factor=checks.tunable("step_factor", self.step_factor, 1))
        if self.mate_populations > self.parent_populations:
            raise ValueError(
                f"mate_populations = {self.mate_populations} exceeds parent_populations = "
                f"{self.parent_populations}; lower it."
            )
        if self.parent_populations > self.populations and not self.plus:
            raise ValueError(
                f"parent_populations = {self.parent_populations} exceeds populations = {self.populations}; "
                "lower it, or set plus."
            )

    def _unit_count(self) -> int:
        return self.populations

    def _first_memory(self, state: Archipelago) -> Any:
        if self.step_factor is not None and isinstance(self._inhabitants(state), Whole):
            raise ValueError(
                f"step_factor needs a base with individuals, such as 'es'; {self.base.name} has none."
            )
        first = jnp.arange(self.parent_populations) % self.populations
        return take(Elders(state.inner, state.best, state.best), first) if self.plus else ()

    def _meet(self, key: Array, state: Archipelago, region: Region) -> Archipelago:
        fitness = self._inhabitants(state).fitness
        pool = Elders(state.inner, state.best, jnp.sum(fitness / fitness.shape[1], axis=1))
        pool = joined(pool, state.memory) if self.plus else pool
        elders = take(pool, best_indices(pool.quality, self.parent_populations))

        # A new population has the state of its first mate, and each resident from any of its mates.
        mates = choose_mates(
            random.fold(key, 0), self.populations, self.parent_populations, self.mate_populations
        )
        picks = random.integers(random.fold(key, 1), fitness.shape, self.mate_populations)
        donors, slots = jnp.take_along_axis(mates, picks, axis=1), np.arange(fitness.shape[1])[None]
        old = state._replace(inner=elders.inner, best=elders.best)
        residents = jax.tree.map(lambda leaf: leaf[donors, slots], self._inhabitants(old))
        if self.step_factor is not None:
            signs = jnp.where(
                (jnp.arange(self.populations) + random.integers(random.fold(key, 2), (), 2)) % 2, 1, -1
            )
            sigma = residents.traits.sigma * (self.step_factor ** signs.astype(region.dtype))[:, None, None]
            residents = residents._replace(traits=residents.traits._replace(sigma=sigma))
        inner, best = take((elders.inner, elders.best), mates[:, 0])
        return self._housing(Archipelago(inner, best, state.age, elders if self.plus else ()), residents)
