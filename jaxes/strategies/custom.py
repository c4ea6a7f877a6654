"""Strategies whose code is not ours: a user's own, and what evosax's share with them."""

import abc
import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core import checks, keys, random
from jaxes.core.pytree import static
from jaxes.core.region import Region
from jaxes.core.stopping import usual_patience
from jaxes.core.strategy import Spread, Strategy, options_of
from jaxes.operators.gaussian import usual_popsize


class Foreign(NamedTuple):
    inner: Any
    spread: Spread  # Of the last candidates, since nothing is known of `inner`.
    started: Array

    @classmethod
    def at(cls, start: Array, inner: Any) -> "Foreign":
        return cls(inner, Spread(start, jnp.ones_like(start)), jnp.zeros((), bool))

    def after(self, inner: Any, points: Array, fitness: Array) -> "Foreign":
        center = points[jnp.argmin(fitness)]
        # With the move since the last generation, so that a lone candidate has a spread too.
        deviation = jnp.maximum(
            jnp.abs(points - center[None]).max(axis=0), jnp.abs(center - self.spread.center)
        )
        return Foreign(inner, Spread(center, deviation), jnp.ones((), bool))


def in_dtype(tree: Any, dtype: Any) -> Any:
    """Such code starts with Python numbers and lets dtypes drift, which a compiled loop does not allow."""

    def cast(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        kinds = ((jnp.floating, dtype), (jnp.signedinteger, int))
        return next((leaf.astype(to) for kind, to in kinds if jnp.issubdtype(leaf.dtype, kind)), leaf)

    return jax.tree.map(cast, keys.as_data(tree))


class Opaque(Strategy):
    """A generational strategy that is judged by its candidates alone. Its state is `Foreign`."""

    popsize: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._normalize(popsize=None if self.popsize is None else checks.whole("popsize", self.popsize))

    def _popsize(self, dim: int) -> int:
        return self.popsize or 2 * usual_popsize(dim)

    def _batch_size(self, dim: int) -> int:
        return self._popsize(dim)

    def _points_held(self, dim: int) -> tuple[int, str]:
        return self._batch_size(dim), "popsize"

    def _positional(self) -> bool:
        return True

    def _spread(self, state: Foreign) -> Spread:
        return state.spread

    def _metrics(self, state: Foreign) -> dict[str, Array]:
        return {"sigma": state.spread.deviation.mean()}

    def _patience(self, dim: int) -> int:
        return usual_patience(self._batch_size(dim), dim)


def _shapes(state: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", keys.as_keys(state))


class Custom(Opaque):
    """The base class for a strategy of your own, which defines `start`, `propose` and `update`.

    They minimise over flat, unbounded points in units of `sigma0`, and must be traceable. Annotated
    class attributes are options. Those of type `float` can be swept without compiling again.
    """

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
        super().__post_init__()
        fixed = {field.name for field in dataclasses.fields(self) if field.metadata.get("static")}
        for option, value in options_of(self).items():
            if option not in fixed:
                self._normalize(**{option: checks.tunable(option, value)})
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

    def _start(self, key: Array, region: Region) -> Foreign:
        point = region.sample(key)
        return Foreign.at(point, in_dtype(self.start(random.fold(key, 0), point), region.dtype))

    def _propose(self, key: Array, state: Foreign, region: Region) -> tuple[Array, Array, Foreign]:
        shape = self._batch_size(region.dim), region.dim
        points = self.propose(key, keys.as_keys(state.inner), shape[0])
        if getattr(points, "shape", None) != shape:
            found = f"shape {points.shape}" if hasattr(points, "shape") else type(points).__name__
            raise ValueError(f"{self.name}.propose returned {found}; return one array of shape {shape}.")
        points = jnp.asarray(points, region.dtype)
        return points, points, state

    def _update(self, key: Array, state: Foreign, region: Region, memo: Array, fitness: Array) -> Foreign:
        self._require_all(fitness, region)
        inner = in_dtype(self.update(key, keys.as_keys(state.inner), memo, fitness), region.dtype)
        if _shapes(inner) != _shapes(state.inner):
            raise ValueError(
                f"{self.name}.update returned {_shapes(inner)}; return a state like that of start, "
                f"{_shapes(state.inner)}."
            )
        return state.after(inner, memo, fitness)


# The methods, and what a sweep's grid has for itself.
_TAKEN = ("init", "ask", "tell", "mean", "start", "propose", "update", "sigma0", "workers")
