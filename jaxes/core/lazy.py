"""Work that is seldom due, and is skipped under `vmap` too.

A `cond` on a batched flag runs both branches. One on "is it due in any run of the batch?" does not.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether a flag is set in any run of any enclosing `vmap`."""
    return jnp.any(flag)


@anywhere.def_vmap
def _over_the_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def either(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def when(due: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if it is due, else `value`."""
    return lax.cond(anywhere(due), lambda: either(due, change(value), value), lambda: value)
