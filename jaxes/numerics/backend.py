"""Which kind of device the code being traced is for, and hints on how XLA should cut it into kernels.

No hint changes a value.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics.arrays import xp
from jaxes.numerics.traces import jaxprs

HAS_OLDER_EMITTER = jax.__version_info__ < (0, 11)
_LIGHT_STEP = 3000  # Operations.
_SMALL_BATCH = 2**10  # Numbers in one run's candidates.
_MOST_TOGETHER = 10
# It is part of the key of every trace, so that one process can hold code for several kinds of device.
_TARGET = jax.make_user_context(None)


def tuning_for(device: Any) -> str:
    """One of "cpu", "gpu" and "tpu". Any other accelerator is treated as a GPU."""
    return str(device.platform) if device.platform in ("cpu", "tpu") else "gpu"


def targeting(device: Any) -> Any:
    """A context in which code is traced for `device`."""
    return _TARGET(tuning_for(device))


def default_device() -> Any:
    """Found without putting anything there, which would claim most of a GPU's memory."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def target() -> str:
    return _TARGET.value or tuning_for(default_device())


def materialized(x: Any, on: tuple[str, ...] = ("cpu",)) -> Any:
    """`x`, computed once and stored. XLA would otherwise fuse its computation into every use."""
    return x if xp.is_numpy or target() not in on else jax.tree.map(_behind_barrier, x)


@jax.jit
def _behind_barrier(x: Array) -> Array:
    if jax.__version_info__ >= (0, 11) or target() != "cpu":
        return lax.optimization_barrier(x)
    # There XLA drops barriers before it fuses. A loop that never runs is as good a wall.
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(lambda loop: loop[0], lambda loop: (~loop[0], jnp.zeros_like(x)), (never, x))[1]


# By this name it is found in a jaxpr.
BARRIER = "_behind_barrier"


def equations_of(jaxpr: Any) -> list[Any]:
    """At any depth, but for those that a barrier is made of."""
    found = [equation for inner in jaxprs.nested(jaxpr) for equation in inner.eqns]
    barriers = (each.params["jaxpr"].jaxpr for each in found if each.params.get("name") == BARRIER)
    hidden = {id(each) for own in barriers for inner in jaxprs.nested(own) for each in inner.eqns}
    return [equation for equation in found if id(equation) not in hidden]


def out_of_place(x: Array, wall: Callable[[Array], Array] = materialized) -> Array:
    """`x`, not computed into the memory of an array that it depends on.

    XLA's older emitter does not vectorise a kernel that works in place. Arrays of two shapes share no memory.
    """
    return wall(x[None])[0] if HAS_OLDER_EMITTER else x


def near_the_cores(tree: Any, always: Array) -> Any:
    """`tree`, made anew by a flag that is `always` set. A TPU fetches an argument at each step of a loop."""
    if target() != "tpu":
        return tree
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, jnp.zeros_like(leaf)), tree)


def most_together(batch: int) -> int:
    """The most steps that are written out in a loop's body, if a run's candidates hold `batch` numbers.

    A GPU then launches a third fewer kernels, since the small ones of several steps merge. It also holds the
    draws of all those steps at once, which makes large batches slower.
    """
    return _MOST_TOGETHER if target() == "gpu" and batch <= _SMALL_BATCH else 1


def steps_together(step: Any, count: int, batch: int) -> int:
    """How many of a loop's `count` steps to write out. `step` is the jaxpr of one; each adds to compiling."""
    names = [equation.primitive.name for inner in jaxprs.nested(step) for equation in inner.eqns]
    if len(names) > _LIGHT_STEP or {"while", "scan", "cond"} & set(names):
        return 1
    most = min(count // 2, most_together(batch))
    return max((steps for steps in range(1, most + 1) if count % steps == 0), default=1)


def _tiled(*shape: int) -> int:
    *others, rows, columns = 1, 1, *shape
    tile = 8 if rows > 1 else 1, 128 if shape else 1
    return math.prod(others) * (rows + -rows % tile[0]) * (columns + -columns % tile[1])


def stored_bytes(shape: tuple[int, ...], itemsize: int) -> int:
    """Those of one run's array.

    A TPU pads two axes to tiles of 8 by 128. It picks long ones where it can, but a gather keeps its rows.
    """
    if target() != "tpu":
        return math.prod(shape) * itemsize
    least, as_given = _tiled(*sorted(shape)), _tiled(*(length for length in shape if length != 1))
    return max(least, min(as_given, 8 * least)) * itemsize


def layouts() -> int:
    """A TPU copies an array into each layout that its kernels want, as in the fit of a large model."""
    return 4 if target() == "tpu" else 1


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
    return jax.jit(lambda x: differentiable(x) if target() == "cpu" else function(x))
