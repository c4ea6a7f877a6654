"""An objective that brings its start range and optimum."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.linalg import matmul
from jaxes.support.pytree import Pytree, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Definition(NamedTuple):
    """A problem before any shift or rotation."""

    function: Callable[..., Array]  # Of one point and the data.
    data: tuple[Any, ...]
    low: np.ndarray
    high: np.ndarray
    x_opt: Any = None
    f_opt: float | None = None
    picture: Callable[..., None] | None = None  # Of axes, one point and the data.

    @classmethod
    def around_zero(
        cls, function: Callable[..., Array], data: tuple[Any, ...], reach: float, x_opt: Any, f_opt: float
    ) -> "Definition":
        return cls(function, data, np.full(len(x_opt), -reach), np.full(len(x_opt), reach), x_opt, f_opt)


class Problem(Pytree):
    """A callable test problem, from `jaxes.problems.get`.

    A JAX array is evaluated in its own dtype, and can be traced. Anything else is evaluated in
    float64, as the drivers do, and gives a NumPy number. Leading axes are batch axes.
    """

    name: str = static()
    dim: int = static()
    start_range: tuple[Any, Any]  # Where runs start without x0. It does not bound them.
    x_opt: Any  # None where it is not known, like
    f_opt: Any  # its value.

    _function: Callable[..., Array] = static()
    _picture: Callable[..., None] | None = static()
    _data: tuple[Any, ...]  # Further arguments of both.
    _origin: Any  # The optimum of `_function`, if the problem has moved it to `x_opt`.
    _rotation: Any

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"

    def __call__(self, x: Any) -> Any:
        if np.shape(x)[-1:] != (self.dim,):
            raise ValueError(f"x has shape {np.shape(x)}, but this {self.name} has {self.dim} variables.")
        if isinstance(x, jax.Array):
            return _evaluate(afresh(self), x.astype(jnp.result_type(x, float)))
        with jax.enable_x64():
            return np.asarray(_evaluate(afresh(self), np.asarray(x, np.float64)))[()]

    def draw(self, x: Any, ax: "Axes | None" = None) -> "Axes":
        """Draw the design that the point `x` stands for, on `ax` or on a new figure."""
        if self._picture is None:
            raise TypeError(f"{self.name} is a formula, with no design to draw.")
        if np.shape(x) != (self.dim,):
            raise ValueError(f"x has shape {np.shape(x)}; draw takes one point of {self.dim} variables.")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        with jax.enable_x64():
            self._picture(ax, np.asarray(afresh(self)._unmoved(jnp.asarray(x, np.float64))), *self._data)
        return ax

    def _unmoved(self, x: Array) -> Array:
        if self._origin is None:
            return x
        x = x - jnp.asarray(self.x_opt, x.dtype)
        if self._rotation is not None:
            x = matmul(jnp.asarray(self._rotation, x.dtype), x)
        return x + jnp.asarray(self._origin, x.dtype)

    def _at(self, x: Array) -> Array:
        data = [
            leaf.astype(x.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf for leaf in self._data
        ]
        return self._function(self._unmoved(x), *data)


def afresh(problem: Problem) -> Problem:
    """With new views of its arrays: JAX may remember the old ones in another precision."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, problem)


@jax.jit
def _evaluate(problem: Problem, x: Array) -> Array:
    return jnp.vectorize(problem._at, signature="(n)->()")(x)
