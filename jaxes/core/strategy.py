"""The strategy protocol."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core import checks
from jaxes.core.pytree import Pytree
from jaxes.core.ranking import demote_failures
from jaxes.core.region import Region
from jaxes.core.share import Share
from jaxes.core.space import Space, check_precision

# The options of built-in strategies that count points, or groups of them.
_COUNTS = (
    *("popsize", "parents", "mates", "buffer", "samples", "centers", "preselect", "additions"),
    *("sites", "islands", "populations"),
)


class Candidates(NamedTuple):
    """Points to evaluate. Every leaf has one row per candidate."""

    x: Array  # Shape (n, dim), in the user's units and within the bounds.
    memo: Any  # What `tell` needs to know about each candidate.


class State(NamedTuple):
    space: Space
    search: Any  # The strategy's own state.


class Spread(NamedTuple):
    """Where a search stands and how far it steps, per search coordinate."""

    center: Array
    deviation: Array


class Strategy(Pytree, abc.ABC):
    """An evolution strategy: a frozen pytree of options with pure `init`, `ask` and `tell`.

    To write your own, subclass `jaxes.strategies.Custom`. The built-in ones implement the underscored
    methods, which are private. Those minimise in the unbounded coordinates of a `Region`, and see a
    failed evaluation as +inf. Bounds, the best point so far, budgets and stopping are not their concern.
    """

    name: ClassVar[str] = "strategy"

    _share: Share = dataclasses.field(default=Share(), init=False, repr=False, metadata={"static": True})

    def init(self, key: Array, space: Space) -> State:
        """The state of a new run. Nothing is evaluated: the first asks deliver the first population."""
        if not isinstance(space, Space):
            raise TypeError(f"space must be a jaxes.Space, not {type(space).__name__}; try jaxes.Space(x0).")
        check_precision(space)
        space = jax.tree.map(jnp.asarray, space)
        return State(space, self._own_state(self._cast(space)._start(key, space._region)))

    def ask(self, key: Array, state: State) -> tuple[Candidates, State]:
        """The next points to evaluate."""
        space = state.space
        points, memo, search = self._cast(space)._propose(key, state.search, space._region)
        if self._unit_count() is None:
            points = self._share.own(points, len(points))
        return Candidates(space._region.decode(points), memo), State(space, search)

    def tell(self, key: Array, state: State, candidates: Candidates, fitness: Any) -> State:
        """Learn from one value per candidate. Lower is better; NaN and infinities rank last."""
        space = state.space
        fitness = jnp.asarray(fitness, space._region.dtype)
        if fitness.shape != candidates.x.shape[:1]:
            raise ValueError(
                f"fitness has shape {fitness.shape}; give one number for each of the "
                f"{len(candidates.x)} candidates."
            )
        if self._unit_count() is None:
            fitness = self._share.whole(fitness, self._batch_size(space._region.dim))
        search = self._cast(space)._update(
            key, state.search, space._region, candidates.memo, demote_failures(fitness)
        )
        return State(space, search)

    def mean(self, state: State) -> Array:
        """The centre of the search distribution, as a row like those of `candidates.x`."""
        mean = self._mean(state.search)
        if mean is None:
            raise TypeError(f"{self.name} does not search around one mean; keep the best candidate instead.")
        return state.space._region.decode(mean[None])[0]

    @abc.abstractmethod
    def _batch_size(self, dim: int) -> int:
        """The number of candidates per `ask`."""

    @abc.abstractmethod
    def _start(self, key: Array, region: Region) -> Any:
        """The first state."""

    @abc.abstractmethod
    def _propose(self, key: Array, state: Any, region: Region) -> tuple[Array, Any, Any]:
        """New points, their memo and the next state."""

    @abc.abstractmethod
    def _update(self, key: Array, state: Any, region: Region, memo: Any, fitness: Array) -> Any:
        """The state after selection."""

    @abc.abstractmethod
    def _spread(self, state: Any) -> Spread:
        """Read every few steps by the stop criteria."""

    @abc.abstractmethod
    def _metrics(self, state: Any) -> dict[str, Array]:
        """Scalars for the history, read at every step. "sigma" is the step size."""

    def _mean(self, state: Any) -> Array | None:
        """The centre of the search, if all candidates are drawn around one."""
        return None

    def _persists(self, state: Any) -> Any:
        """Whether it would start again by itself, so that a driver must not end it for converging."""
        return False

    def _leads(self, state: Any) -> Any:
        """False after a restart, until the new run beats those before it. Till then their mean stands."""
        return True

    def _verdict(self, state: Any) -> Array | None:
        """The `Stop` by which it ends the run itself; None if it leaves that to the driver."""
        return None

    def _generation_size(self, dim: int) -> int:
        """The evaluations between two selections, where those span several asks."""
        return self._batch_size(dim)

    def _points_held(self, dim: int) -> tuple[int, str]:
        """How many points a run keeps at the least, and the option that asks for most. Nothing is built."""
        options = options_of(self)
        counts = [(value, name) for name, value in options.items() if name in _COUNTS and type(value) is int]
        counts += [value._points_held(dim) for value in options.values() if isinstance(value, Strategy)]
        count, option = max(counts, default=(0, "popsize"))
        return max(count, self._batch_size(dim)), option

    def _unit_count(self) -> int | None:
        """Its sites or populations, if it proposes and updates only its `_share` of them.

        Otherwise all parts of a split run do the strategy's work, and share only the evaluations.
        """
        return None

    def _own_state(self, state: Any) -> Any:
        """What this part keeps of the state of the whole run."""
        return state

    def _whole_state(self, state: Any) -> Any:
        return state

    def _rows(self, dim: int) -> tuple[Array, Array]:
        """The places of this part's candidates in the whole batch, and whether they are taken from it."""
        units = self._unit_count() or self._batch_size(dim)
        return self._share.rows(units, self._batch_size(dim) // units)

    def _positional(self) -> bool:
        """Whether `tell` needs each candidate in the row in which it was proposed."""
        return False

    def _residents(self, state: Any) -> Any:
        """The parents as `Individuals`, for migration; None if the strategy keeps no population."""
        return None

    def _with_residents(self, state: Any, residents: Any) -> Any:
        raise NotImplementedError

    def _asynchronous(self) -> bool:
        """Whether any number of candidates may be outstanding, and be told in any order."""
        return False

    def _patience(self, dim: int) -> int | None:
        """Evaluations without progress after which a run stagnates; None to never give up."""
        return None

    def _conditional_deviation(self, state: Any) -> Array | None:
        """For correlated steps: each coordinate's deviation given those before it. May be costly."""
        return None

    def _require_all(self, fitness: Array, region: Region) -> None:
        count, units = self._batch_size(region.dim), self._unit_count()
        count = count // units * self._share.size(units) if units else count
        if fitness.size != count:
            raise ValueError(f"{self.name} needs all {count} candidates of an ask in one tell.")

    def _cast(self, space: Space) -> Self:
        """Numeric options in the run's dtype, so that they promote nothing."""

        def cast(leaf: Any) -> Any:
            floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, space._region.dtype) if floating else leaf

        return jax.tree.map(cast, self)

    def _normalize(self, **values: Any) -> None:
        """Store checked options, from `__post_init__`."""
        self.__dict__.update(values)


class Wrapper(Strategy):
    """A strategy around another, whose state it keeps in the field `inner` of its own."""

    @abc.abstractmethod
    def _inner(self) -> Strategy: ...

    def _batch_size(self, dim: int) -> int:
        return self._inner()._batch_size(dim)

    def _generation_size(self, dim: int) -> int:
        return self._inner()._generation_size(dim)

    def _mean(self, state: Any) -> Array | None:
        return self._inner()._mean(state.inner)

    def _persists(self, state: Any) -> Any:
        return self._inner()._persists(state.inner)

    def _leads(self, state: Any) -> Any:
        return self._inner()._leads(state.inner)

    def _positional(self) -> bool:
        return self._inner()._positional()

    def _residents(self, state: Any) -> Any:
        return self._inner()._residents(state.inner)

    def _with_residents(self, state: Any, residents: Any) -> Any:
        return state._replace(inner=self._inner()._with_residents(state.inner, residents))

    def _spread(self, state: Any) -> Spread:
        return self._inner()._spread(state.inner)

    def _asynchronous(self) -> bool:
        return self._inner()._asynchronous()

    def _patience(self, dim: int) -> int | None:
        return self._inner()._patience(dim)

    def _conditional_deviation(self, state: Any) -> Array | None:
        return self._inner()._conditional_deviation(state.inner)


def options_of(strategy: Strategy) -> dict[str, Any]:
    return {field.name: getattr(strategy, field.name) for field in dataclasses.fields(strategy) if field.init}


def with_options(strategy: Strategy, options: dict[str, Any]) -> Strategy:
    checks.options(f"strategy {strategy.name!r}", options, options_of(strategy))
    return dataclasses.replace(strategy, **options)


def with_share(strategy: Strategy, share: Share) -> Strategy:
    if share.parts > 1 and strategy._asynchronous():
        raise ValueError(
            f"{strategy.name} evaluates one point at a time, so it cannot be split; put it on islands."
        )
    shared = copy.copy(strategy)
    shared._normalize(_share=share)
    return shared


def is_code(value: Any) -> bool:
    """Whether an option is a user's function or object, which cannot be stored or compared."""
    if isinstance(value, tuple):  # An optax optimiser is a tuple of functions.
        return any(map(is_code, value))
    return callable(value) or type(value).__repr__ is object.__repr__


def changed_options(strategy: Strategy) -> dict[str, str]:
    """The options that differ from their defaults, as text."""

    def text(value: Any) -> str:
        if isinstance(value, Strategy):
            return describe(value)
        if type(value) is tuple:
            return f"({', '.join(map(text, value))})"
        if is_code(value):  # Its text would hold an address, which differs from one process to the next.
            return getattr(value, "__name__", type(value).__name__)
        return str(value)

    defaults = {field.name: str(field.default) for field in dataclasses.fields(strategy)}
    texts = {option: text(value) for option, value in options_of(strategy).items()}
    return {option: value for option, value in texts.items() if value != defaults[option]}


def describe(strategy: Strategy) -> str:
    changed = ", ".join(f"{option}={value}" for option, value in changed_options(strategy).items())
    return f"{strategy.name}({changed})" if changed else strategy.name
