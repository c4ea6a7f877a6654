"""A strategy of the user's own."""

import abc
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.capabilities import HasCenter
from jaxes.core.options import options_of, store_options
from jaxes.core.result import RESERVED_ENTRIES
from jaxes.core.strategy import Algorithm, Replacements, Spread, State, Strategy, algorithm_of
from jaxes.numerics import random
from jaxes.space.region import Region
from jaxes.strategies.external import External, ExternalState, in_dtype
from jaxes.support import checks, keys
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

_RESERVED = (*RESERVED_ENTRIES, "mean_fun", "converged", "time", "utilization")  # Among the metrics.
# The methods that a class may add, each of one argument.
_OPTIONAL = ("mean", "metrics", "population_size")


def _shapes(state: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", keys.as_keys(state))


def _described(value: Any) -> str:
    return f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__


def _defines(kind: type, name: str) -> bool:
    """A method of that name and another signature is the class's own affair."""
    method = getattr(kind, name, None)
    return inspect.isfunction(method) and method is not Strategy.mean and checks.takes(method, 2)


def _also_for_loops(mean: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """A user's own loop calls the method of the same name with the whole state."""

    @functools.wraps(mean)
    def either(self: Any, state: Any) -> Array:
        return Strategy.mean(self, state) if isinstance(state, State) else mean(self, state)

    return either


class Custom(Strategy, abc.ABC):
    """The base class for a strategy of your own, which defines `start`, `propose` and `update`.

    They minimise over flat, unbounded points in units of `sigma0`, and must be traceable. Annotated
    class attributes are options. Those of type `float` can be swept without compiling again.

    It may also define `mean(state)`, the centre of its search; `metrics(state)`, a dict of numbers for the
    history; and `population_size(dim)`, for when `popsize` is left out.
    """

    popsize: int | None = static(default=None)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for option, kind in inspect.get_annotations(cls).items():
            default = vars(cls).get(option, dataclasses.MISSING)
            if option in _TAKEN or option.startswith("_"):
                raise TypeError(f"{cls.__name__} cannot have an option called {option!r}; rename it.")
            if kind not in (float, "float") and "ClassVar" not in str(kind):
                setattr(cls, option, static(default=default))
        cls.name = vars(cls).get("name", cls.__name__)
        if _defines(cls, "mean"):
            cls.mean = _also_for_loops(cls.mean)  # type: ignore[method-assign, assignment]
        super().__init_subclass__(**kwargs)

    def __post_init__(self) -> None:
        store_options(self, popsize=None if self.popsize is None else checks.whole("popsize", self.popsize))
        fixed = {field.name for field in dataclasses.fields(self) if field.metadata.get("static")}
        for option, value in options_of(self).items():
            if option not in fixed:
                store_options(self, **{option: checks.tunable(option, value)})
            elif type(value).__hash__ is None:
                raise TypeError(
                    f"{option} must be hashable, not {value!r}; use a tuple, or declare it float."
                )

    @abc.abstractmethod
    def start(self, key: Array, point: Array) -> Any:
        """The first state, any pytree of arrays, for a run that begins at `point`."""

    @abc.abstractmethod
    def propose(self, key: Array, state: Any, count: int) -> Any:
        """`count` rows to evaluate; or a pair of these and a memo, which `update` gets as a last argument."""

    @abc.abstractmethod
    def update(self, key: Array, state: Any, points: Array, fitness: Array) -> Any:
        """The next state, with the shapes of the last. Lower fitness is better, and a failure is +inf."""


@stored_as("points rows shared")
class CustomMemo(NamedTuple):
    """The leaves of a user's memo are divided between two trees, with None for those of the other."""

    points: Array
    rows: Any  # Those with a row per candidate.
    shared: Any  # The others, repeated for each candidate.

    @classmethod
    def of(cls, points: Array, memo: Any) -> "CustomMemo":
        def is_shared(leaf: Array) -> bool:
            return leaf.shape[:1] != points.shape[:1]

        memo = in_dtype(memo, points.dtype)
        rows = jax.tree.map(lambda leaf: None if is_shared(leaf) else leaf, memo)
        repeated = functools.partial(lax.broadcast, sizes=points.shape[:1])
        return cls(points, rows, jax.tree.map(lambda leaf: repeated(leaf) if is_shared(leaf) else None, memo))

    def as_given(self) -> Any:
        def either(rows: Any, shared: Any) -> Any:
            return rows if shared is None else shared[0]

        return keys.as_keys(jax.tree.map(either, self.rows, self.shared, is_leaf=lambda node: node is None))


class _Adapter(External):
    """Runs a `Custom` strategy, whose own methods and options may have any names."""

    custom: Custom
    heeds: tuple[str, ...] = static(default=())  # Among `_OPTIONAL`.

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.custom.name

    def population_size(self, dim: int) -> int:
        if self.popsize or "population_size" not in self.heeds:
            return super().population_size(dim)
        with jax.ensure_compile_time_eval():
            return checks.whole(f"{self.name}.population_size", self.custom.population_size(dim))  # type: ignore[attr-defined]

    def _sized(self, dim: int) -> Any:
        """Its methods see the number in `popsize`, also where that was left out."""
        sized = copy.copy(self.custom)
        store_options(sized, popsize=self.batch_size(dim))
        return sized

    def start(self, key: Array, region: Region) -> ExternalState:
        point = region.sample(key)
        inner = self._sized(region.dim).start(random.fold(key, 0), point)
        return ExternalState.at(point, in_dtype(inner, region.dtype))

    def propose(self, key: Array, state: ExternalState, region: Region) -> tuple[Array, Any, ExternalState]:
        shape, own = (self.batch_size(region.dim), region.dim), self._sized(region.dim)
        given = own.propose(key, keys.as_keys(state.inner), shape[0])
        paired = isinstance(given, tuple) and len(given) == 2 and hasattr(given[0], "shape")
        points = given[0] if paired else given
        if getattr(points, "shape", None) != shape:
            raise ValueError(
                f"{self.name}.propose returned {_described(points)}; return one array of shape {shape}."
            )
        if not checks.takes(own.update, 4 + paired):
            raise TypeError(
                f"{self.name}.propose returned {'a' if paired else 'no'} memo, so its update must take "
                f"(key, state, points, fitness{', memo' * paired})."
            )
        points = jnp.asarray(points, region.dtype)
        return points, CustomMemo.of(points, given[1]) if paired else points, state

    def replaced(self, state: ExternalState, region: Region, memo: Any, new: Replacements) -> Any:
        if isinstance(memo, CustomMemo):
            return memo._replace(points=new.over(memo.points, region))
        return new.over(memo, region)

    def update(
        self, key: Array, state: ExternalState, region: Region, memo: Any, fitness: Array
    ) -> ExternalState:
        points, *more = (memo.points, memo.as_given()) if isinstance(memo, CustomMemo) else (memo,)
        inner = self._sized(region.dim).update(key, keys.as_keys(state.inner), points, fitness, *more)
        if _shapes(inner := in_dtype(inner, region.dtype)) != _shapes(state.inner):
            raise ValueError(
                f"{self.name}.update returned {_shapes(inner)}; return a state like that of start, "
                f"{_shapes(state.inner)}."
            )
        return state.after(inner, points, fitness)

    def metrics(self, state: ExternalState) -> dict[str, Array]:
        if "metrics" not in self.heeds:
            return super().metrics(state)
        like = state.spread.center
        given = checks.numbers_by_name(
            f"{self.name}.metrics", self._sized(len(like)).metrics(keys.as_keys(state.inner)), _RESERVED
        )
        return super().metrics(state) | {name: jnp.asarray(own, like.dtype) for name, own in given.items()}


class _CenteredAdapter(_Adapter, HasCenter):
    def center(self, state: ExternalState) -> Array:
        like = state.spread.center
        mean = self._sized(len(like)).mean(keys.as_keys(state.inner))
        if getattr(mean, "shape", None) != like.shape:
            raise ValueError(f"{self.name}.mean returned {_described(mean)}; return shape {like.shape}.")
        return jnp.asarray(mean, like.dtype)

    def spread(self, state: ExternalState) -> Spread:
        return state.spread._replace(center=self.center(state))


@algorithm_of.register
def _(custom: Custom) -> Algorithm:
    heeds = tuple(name for name in _OPTIONAL if _defines(type(custom), name))
    return (_CenteredAdapter if "mean" in heeds else _Adapter)(
        custom=custom, popsize=custom.popsize, heeds=heeds
    )


def as_in_format_2(strategy: Any) -> Any:
    """Runs that began then know none of the optional methods."""
    own = algorithm_of(strategy) if isinstance(strategy, Custom) else strategy
    return (
        _Adapter(custom=own.custom, popsize=own.popsize)
        if isinstance(own, _Adapter) and own.heeds
        else strategy
    )


# The methods, and what a sweep's grid has for itself.
_TAKEN = ("init", "ask", "tell", "mean", "start", "propose", "update", "sigma0", "workers")
