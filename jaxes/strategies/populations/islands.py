"""Several runs of another strategy side by side, which meet now and then."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import ManagesRuns, Splittable
from jaxes.core.options import options_of, store_options, with_options
from jaxes.core.outcome import Outcome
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
from jaxes.numerics.ranking import best_indices
from jaxes.numerics.rows import joined, take
from jaxes.operators.recombination import choose_mates
from jaxes.space.region import Region
from jaxes.strategies import registry
from jaxes.strategies.populations.archipelago import Archipelago
from jaxes.support import checks
from jaxes.support.pytree import flag, static, tunable, whole
from jaxes.support.stored_names import stored_as
from jaxes.topologies import exchanges, graphs
from jaxes.topologies.sites import in_broods, in_rows


@stored_as("inner best age memory")
class IslandsState(NamedTuple):
    inner: Any  # Each leaf has a row per island; in a split run, per island of this part.
    best: Array  # Of each island's last candidates.
    age: Array  # Asks since the islands last met.
    memory: Any


class WholeIsland(NamedTuple):
    """The one resident of an island whose strategy keeps no population."""

    state: Any
    fitness: Array


class _Isolated(Algorithm, Splittable, ManagesRuns):
    passed_on: ClassVar = ("popsize", "parents", "mutation", "adaptation")  # To the base.

    base: Any = "es"
    popsize: int | None = static(default=None)
    parents: int | None = static(default=None)
    mutation: str | None = static(default=None)
    adaptation: float | None = None
    interval: float = tunable(10.0, least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read_base()

    def _read_base(self) -> None:
        store_options(self, base=registry.resolve(self.base, "base"))
        checked = options_of(self._configured(self.base))
        store_options(self, **{option: checked[option] for option in self._forwarded()})

    def _forwarded(self) -> dict[str, Any]:
        return {
            option: getattr(self, option) for option in self.passed_on if getattr(self, option) is not None
        }

    def inner(self) -> Algorithm:
        return algorithm_of(self._configured(self.base))

    def _configured(self, base: Strategy) -> Strategy:
        return with_options(base, self._forwarded()) if self._forwarded() else base

    @abc.abstractmethod
    def _first_memory(self, state: IslandsState) -> Any:
        """Also the place for checks that need the number of residents."""

    @abc.abstractmethod
    def _meet(self, key: Array, state: IslandsState, region: Region) -> IslandsState: ...

    def batch_size(self, dim: int) -> int:
        return self.unit_count() * self.inner().batch_size(dim)

    def generation_size(self, dim: int) -> int:
        return self.unit_count() * self.inner().generation_size(dim)

    def _keys(self, key: Array) -> Array:
        keys = jax.random.key_data(random.first_and_folded(key, self.unit_count()))
        return random.from_words(self.partition.own(keys, self.unit_count()))

    def own_state(self, state: IslandsState) -> IslandsState:
        inner, best = self.partition.own((state.inner, state.best), self.unit_count())
        return state._replace(inner=inner, best=best)

    def whole_state(self, state: IslandsState) -> IslandsState:
        inner, best = self.partition.whole((state.inner, state.best), self.unit_count())
        return state._replace(inner=inner, best=best)

    def start(self, key: Array, region: Region) -> IslandsState:
        inner = jax.vmap(self.inner().start, (0, None))(
            random.first_and_folded(key, self.unit_count()), region
        )
        state = IslandsState(inner, jnp.full(self.unit_count(), jnp.inf, region.dtype), jnp.int32(0), ())
        return state._replace(memory=self._first_memory(state))

    def propose(self, key: Array, state: IslandsState, region: Region) -> tuple[Array, Any, IslandsState]:
        points, memo, inner = jax.vmap(self.inner().propose, (0, 0, None))(
            self._keys(key), state.inner, region
        )
        return in_rows(points), in_rows(memo), state._replace(inner=inner)

    def replaced(self, state: IslandsState, region: Region, memo: Any, new: Replacements) -> Any:
        each = jax.vmap(self.inner().replaced, (0, None, 0, 0))
        return in_rows(each(state.inner, region, *in_broods((memo, new), len(state.best))))

    def learn(
        self, key: Array, state: IslandsState, region: Region, memo: Any, feedback: Feedback
    ) -> IslandsState:
        require_whole_batch(self, fitness := feedback.fitness, region)
        memo, fitness = in_broods((memo, fitness), len(state.best))
        learn = jax.vmap(self.inner().learn, (0, 0, None, 0, Feedback(0, 0, None)))  # type: ignore[arg-type]
        inner = learn(
            self._keys(key), state.inner, region, memo, Feedback(fitness, Outcome(fitness), feedback.target)
        )
        state = IslandsState(inner, fitness.min(axis=1), state.age + 1, state.memory)
        asks = self.generation_size(region.dim) // self.batch_size(region.dim)

        def meet(state: IslandsState) -> IslandsState:
            met = self._meet(random.fold(key, 8), self.whole_state(state), region)
            return self.own_state(met)._replace(age=jnp.int32(0))

        return lazy.when(state.age // asks >= self.interval, meet, state)

    def _inhabitants(self, state: IslandsState) -> Any:
        """Axes (island, resident)."""
        residents = jax.vmap(functools.partial(capabilities.residents, self.inner()))(state.inner)
        if residents is None:
            return jax.tree.map(lambda leaf: leaf[:, None], WholeIsland(state.inner, state.best))
        return residents

    def _housing(self, state: IslandsState, inhabitants: Any) -> IslandsState:
        if isinstance(inhabitants, WholeIsland):
            inner, best = jax.tree.map(lambda leaf: leaf[:, 0], inhabitants)
            return state._replace(inner=inner, best=best)
        house = jax.vmap(functools.partial(capabilities.with_residents, self.inner()))
        return state._replace(inner=house(state.inner, inhabitants))

    def spread(self, state: IslandsState) -> Spread:
        """Islands may settle apart, so what counts is that each has converged."""
        spreads = jax.vmap(self.inner().spread)(state.inner)
        (center, deviation), best = self.partition.whole((spreads, state.best), self.unit_count())
        return Spread(center[jnp.argmin(best)], deviation.max(axis=0))

    def metrics(self, state: IslandsState) -> dict[str, Array]:
        return jax.tree.map(
            jnp.mean, self.partition.whole(jax.vmap(self.inner().metrics)(state.inner), self.unit_count())
        )

    def persists(self, state: IslandsState) -> Array:
        each = jax.vmap(lambda inner: jnp.asarray(capabilities.persists(self.inner(), inner)))(state.inner)
        return self.partition.whole(each, self.unit_count()).any()

    def patience(self, dim: int) -> int | None:
        patience = self.inner().patience(dim)
        return patience and patience * self.unit_count()


def _exchange(name: str, value: Any) -> Any:
    if not callable(value):
        return checks.choice(name, value, ["copy", "move"])
    if not checks.takes(value, 2):
        raise TypeError("exchange must take two arguments, (populations, key).")
    if type(value).__hash__ is None:
        raise TypeError("exchange must be hashable; wrap it in a function.")
    return value


class Islands(_Isolated):
    """Any strategy on each of several islands, which exchange their best individuals."""

    name: ClassVar[str] = "islands"

    islands: int | None = static(default=None)
    topology: Any = static(default="ring")
    exchange: Any = static(default="copy", check=_exchange)
    migrants: int = whole(1, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        topology = graphs.read(self.topology)
        store_options(self, topology=topology, islands=graphs.read_size("islands", self.islands, topology))
        if self.exchange == "move" and not getattr(topology, "undirected", True):
            raise ValueError(
                "exchange = 'move' swaps individuals, so topology must list each link at both ends."
            )
        if isinstance(self.base, tuple) and len(self.base) != self.unit_count():
            raise ValueError(
                f"there are {self.unit_count()} islands, but strategies or options for {len(self.base)}; "
                "give one for each."
            )

    def _read_base(self) -> None:
        """Options that have a value for each island become a part of its base."""
        given = {"base": self.base} | self._forwarded()
        listed = {name: values for name, values in given.items() if isinstance(values, list | tuple)}
        if not listed:
            return super()._read_base()
        counts = {name: len(values) for name, values in listed.items()}
        if len(set(counts.values())) > 1 or not all(counts.values()):
            found = " and ".join(f"{name} has {count}" for name, count in counts.items())
            raise ValueError(f"a list needs one entry for each island, but {found}.")
        bases = []
        for values in zip(*listed.values(), strict=True):
            own = dict(zip(listed, values, strict=True))
            bases.append(with_options(registry.resolve(own.pop("base", self.base), "base"), own))
        store_options(self, **dict.fromkeys(listed) | {"base": tuple(bases)})
        self.members()
        return None

    def members(self) -> tuple[Algorithm, ...]:
        if not isinstance(self.base, tuple):
            return (self.inner(),) * self.unit_count()
        return tuple(algorithm_of(self._configured(base)) for base in self.base)

    def unit_count(self) -> int:
        usual = len(self.base) if isinstance(self.base, tuple) else 8
        return getattr(self.topology, "size", None) or self.islands or usual

    def _first_memory(self, state: IslandsState) -> tuple[()]:
        exchanges.require_residents(self.migrants, self._inhabitants(state).fitness.shape[1], self.base.name)
        return ()

    def _meet(self, key: Array, state: IslandsState, region: Region) -> IslandsState:
        graph, residents = graphs.build(self.topology, self.unit_count()), self._inhabitants(state)
        return self._housing(state, exchanges.by_name(self.exchange, key, graph, residents, self.migrants))


@algorithm_of.register
def _(islands: Islands) -> Algorithm:
    if not (isinstance(islands.base, tuple) or callable(islands.exchange)):
        return islands
    shared = {name: getattr(islands, name) for name in ("interval", "topology", "exchange", "migrants")}
    return Archipelago(members=islands.members(), **shared)


@stored_as("inner best quality")
class ParentPopulations(NamedTuple):
    """Populations that may found the next ones."""

    inner: Any
    best: Array
    quality: Array


class Nested(_Isolated):
    """Rechenberg's [μ'/ρ' +, λ' (μ/ρ +, λ)^γ]: whole populations compete after γ generations apart."""

    name: ClassVar[str] = "nested"

    populations: int = whole(8)
    parent_populations: int = whole(2)
    mate_populations: int = whole(1)
    plus: bool = flag(False)
    step_factor: float | None = tunable(None, least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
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

    def unit_count(self) -> int:
        return self.populations

    def _first_memory(self, state: IslandsState) -> Any:
        if self.step_factor is not None and isinstance(self._inhabitants(state), WholeIsland):
            raise ValueError(
                f"step_factor needs a base with individuals, such as 'es'; {self.base.name} has none."
            )
        first = jnp.arange(self.parent_populations) % self.populations
        return take(ParentPopulations(state.inner, state.best, state.best), first) if self.plus else ()

    def _meet(self, key: Array, state: IslandsState, region: Region) -> IslandsState:
        fitness = self._inhabitants(state).fitness
        pool = ParentPopulations(state.inner, state.best, jnp.sum(fitness / fitness.shape[1], axis=1))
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
        return self._housing(IslandsState(inner, best, state.age, elders if self.plus else ()), residents)
