"""A strategy of the user's own."""

import abc
import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.options import options_of, store_options
from jaxes.core.strategy import Algorithm, Strategy, algorithm_of
from jaxes.numerics import random
from jaxes.space.region import Region
from jaxes.strategies.external import External, ExternalState, in_dtype
from jaxes.support import checks, keys
from jaxes.support.pytree import static


def _shapes(state: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", keys.as_keys(state))


class Custom(Strategy, abc.ABC):
    """The base class for a strategy of your own, which defines `start`, `propose` and `update`.

    They minimise over flat, unbounded points in units of `sigma0`, and must be traceable. Annotated
    class attributes are options. Those of type `float` can be swept without compiling again.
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
    def propose(self, key: Array, state: Any, count: int) -> Array:
        """`count` rows to evaluate."""

    @abc.abstractmethod
    def update(self, key: Array, state: Any, points: Array, fitness: Array) -> Any:
        """The next state, with the shapes of the last. Lower fitness is better, and a failure is +inf."""


class _Adapter(External):
    """Runs a `Custom` strategy, whose own methods and options may have any names."""

    custom: Custom

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.custom.name

    def start(self, key: Array, region: Region) -> ExternalState:
        point = region.sample(key)
        return ExternalState.at(point, in_dtype(self.custom.start(random.fold(key, 0), point), region.dtype))

    def propose(self, key: Array, state: ExternalState, region: Region) -> tuple[Array, Array, ExternalState]:
        shape = self.batch_size(region.dim), region.dim
        points = self.custom.propose(key, keys.as_keys(state.inner), shape[0])
        if getattr(points, "shape", None) != shape:
            found = f"shape {points.shape}" if hasattr(points, "shape") else type(points).__name__
            raise ValueError(f"{self.name}.propose returned {found}; return one array of shape {shape}.")
        points = jnp.asarray(points, region.dtype)
        return points, points, state

    def update(
        self, key: Array, state: ExternalState, region: Region, memo: Array, fitness: Array
    ) -> ExternalState:
        inner = in_dtype(self.custom.update(key, keys.as_keys(state.inner), memo, fitness), region.dtype)
        if _shapes(inner) != _shapes(state.inner):
            raise ValueError(
                f"{self.name}.update returned {_shapes(inner)}; return a state like that of start, "
                f"{_shapes(state.inner)}."
            )
        return state.after(inner, memo, fitness)


@algorithm_of.register
def _(custom: Custom) -> Algorithm:
    return _Adapter(custom=custom, popsize=custom.popsize)


# The methods, and what a sweep's grid has for itself.
_TAKEN = ("init", "ask", "tell", "mean", "start", "propose", "update", "sigma0", "workers")
