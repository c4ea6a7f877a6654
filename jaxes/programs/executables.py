"""Programs compiled ahead of time, and other work that depends only on the shapes of its arguments."""

import gc
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import jax

from jaxes.numerics import backend
from jaxes.programs import code_cache, compiling, mappings

Made = TypeVar("Made")

_KINDS_KEPT = 64
_made: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _make_room() -> None:
    """Drops all compiled code that is not in use, if more could use up the process's mappings."""
    if mappings.running_out():
        _made.clear()
        jax.clear_caches()  # type: ignore[no-untyped-call]
        gc.collect()
        mappings.note_freed()


def once(owner: Any, arguments: Any, make: Callable[[], Made], *more: Any) -> Made:
    """`make()`, kept for as long as `owner` lives, for `arguments` of this structure, shape and type.

    JAX remembers its traces too, but takes a millisecond to find each.
    """
    leaves, structure = jax.tree.flatten(arguments)
    kinds = [
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) if hasattr(leaf, "dtype") else type(leaf)
        for leaf in leaves
    ]
    key = (structure, *kinds, jax.enable_x64.value, backend.target(), *more)
    if (found := _made.get(owner, {}).pop(key, None)) is None:
        _make_room()  # Every driver comes here before it compiles for new shapes or a new objective.
        found = (make(),)
    made = _made.setdefault(owner, {})
    made[key] = found
    for old in list(made)[:-_KINDS_KEPT]:
        made.pop(old, None)
    return found[0]  # type: ignore[no-any-return]


def shapes_at(place: Any, arguments: Any) -> Any:
    """The arguments as `jit` would see them on a device or a sharding."""
    sharding = jax.sharding.make_single_device_sharding(place) if isinstance(place, jax.Device) else place

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        own = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=sharding, weak_type=own.weak_type)

    return jax.tree.map(shape, arguments)


def _lowered(program: compiling.Program, arguments: Any, place: Any, may_last: Callable[[], bool]) -> Any:
    """A function that compiles it. That no longer depends on the settings of JAX's tracing."""
    lowered = program.jitted().lower(*shapes_at(place, arguments))
    if isinstance(place, jax.Device) and may_last():
        return code_cache.compiler(lowered, program.options, place)
    return lowered.compile


def compiled(program: compiling.Program, arguments: Any, place: Any, may_last: Callable[[], bool]) -> Any:
    """For `arguments` like these. If it `may_last`, other processes reuse it."""
    return once(program.jitted(), arguments, lambda: _lowered(program, arguments, place, may_last)(), place)


def compiling_in(
    pool: Executor, program: compiling.Program, arguments: Any, place: Any, may_last: Callable[[], bool]
) -> Future[Any]:
    """The same, while this thread goes on."""

    def make() -> Future[Any]:
        return pool.submit(_lowered(program, arguments, place, may_last))

    return once(program.jitted(), arguments, make, place, Future)
