"""An objective that brings its start range and optimum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.pytree import Pytree, static


class Problem(Pytree):
    """A callable test problem, from `jaxes.problems.get`.

    A JAX array is evaluated in its own dtype, and can be traced. Anything else is evaluated in
    float64, as the drivers do, and gives a NumPy number. Leading axes are batch axes.
    """

    name: str = static()
    dim: int = static()
    start_range: tuple[Any, Any]  # Where runs start without x0. It does not bound them.
    x_opt: Any
    f_opt: Any

    _function: Callable[..., Array] = static()
    _data: tuple[Any, ...]  # Further arguments of `_function`.
    _origin: Any  # The optimum of `_function`, if the problem has moved it to `x_opt`.
    _rotation: Any

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"

    def __call__(self, x: Any) -> Any:
        if np.shape(x)[-1:] != (self.dim,):
            raise ValueError(f"x has shape {np.shape(x)}, but this {self.name} has {self.dim} variables.")
        if isinstance(x, jax.Array):
            return _evaluate(self, x.astype(jnp.result_type(x, float)))
        with jax.enable_x64():
            return np.asarray(_evaluate(self, np.asarray(x, np.float64)))[()]

    def _at(self, x: Array) -> Array:
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), self)
        if own._origin is not None:
            x = x - own.x_opt
            if own._rotation is not None:
                x = jnp.matmul(own._rotation, x, precision=lax.Precision.HIGHEST)
            x = x + own._origin
        return self._function(x, *own._data)


@jax.jit
def _evaluate(problem: Problem, x: Array) -> Array:
    return jnp.vectorize(problem._at, signature="(n)->()")(x)
