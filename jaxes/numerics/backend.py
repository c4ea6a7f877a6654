"""Two ways to tell XLA how to cut a computation into kernels. Neither changes a value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics.arrays import xp


def materialized(x: Array) -> Array:
    """`x`, computed once and stored. XLA would otherwise fuse its computation into every use."""
    return x if xp.is_numpy else _behind_barrier(x)


@jax.jit
def _behind_barrier(x: Array) -> Array:
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu":
        return lax.optimization_barrier(x)
    # There XLA drops barriers before it fuses. A loop that never runs is as good a wall.
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(lambda loop: loop[0], lambda loop: (~loop[0], jnp.zeros_like(x)), (never, x))[1]


def vectorized_elementwise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A costly elementwise function, computed on the ravelled array, `vmap`'s axes included.

    On CPU, XLA vectorises only an array's last axis. With ten variables there, most of a vector idles.
    """

    @jax.custom_batching.custom_vmap
    def ravelled(x: Array) -> Array:
        return materialized(function(materialized(x.ravel()))).reshape(x.shape)

    @ravelled.def_vmap
    def _(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
        return ravelled(x), True

    differentiable = jax.custom_jvp(lambda x: ravelled(x))
    differentiable.defjvp(lambda x, change: jax.jvp(function, x, change))
    return jax.jit(differentiable)
