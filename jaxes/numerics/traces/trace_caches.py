"""Keeping JAX's own caches out of a recording, and what that leaves behind.

JAX keeps the trace of every loop body and `jit` function, whatever globals it read. So a recording is made
under a number that is part of those caches' keys, and under which none of the user's code has been kept.
JAX holds the old traces for as long as their functions live, and only clearing all its caches frees them.
"""

import gc
import hashlib
import itertools
import sys
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.numerics.arrays import is_traced

_MOST_BYTES = 2**29
_BYTES_PER_EQUATION = 4000
_MOST_CALLS = 50_000  # To watch more would cost more than it saves.
_STATELESS = {"jax", "jaxlib", "ml_dtypes", "numpy", "opt_einsum", *sys.stdlib_module_names}

_NUMBER, _numbers = jax.make_user_context(None), itertools.count()
_reusable: list[int] = []
_arrays: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
_equations = 0


def _may_keep_traces(frame: Any) -> bool:
    module = str(frame.f_globals.get("__name__"))
    return module.startswith("jax.") and not module.startswith("jax._src.tree")


def _watched(function: Callable[..., Any], arguments: Any, clean: list[bool]) -> Any:
    """It notes in `clean` that JAX has called no code but its own, and so can have kept no other."""
    if sys.gettrace() is not None:  # A debugger's.
        return function(*arguments)
    calls = itertools.count()

    def on_call(frame: Any, event: str, _: Any) -> None:
        module, suspect = str(frame.f_globals.get("__name__")), next(calls) > _MOST_CALLS
        if module.partition(".")[0] not in _STATELESS and not module.startswith("namedtuple_"):
            while frame is not None and frame.f_code is not _watched.__code__ and not suspect:
                suspect, frame = _may_keep_traces(frame), frame.f_back
        if suspect:
            sys.settrace(None)

    sys.settrace(on_call)
    try:
        return function(*arguments)
    finally:
        if sys.gettrace() is on_call:
            sys.settrace(None)
            clean.append(True)


def traced_afresh(function: Callable[..., Any], arguments: Any, is_plain: Callable[[Any], bool]) -> Any:
    """As `make_jaxpr`, with the shapes. A number serves again if it can, as `jax.numpy` is kept under it."""
    clean: list[bool] = []
    try:
        number = _reusable.pop()
    except IndexError:
        number = next(_numbers)
    with _NUMBER(number):
        found = jax.make_jaxpr(lambda *given: _watched(function, given, clean), return_shape=True)(*arguments)
    if clean and is_plain(found[0]):
        _reusable.append(number)
    return found


def contents(array: Any) -> tuple[Any, ...]:
    numbers = jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array
    return array.shape, array.dtype, hashlib.sha256(np.ravel(numbers).view(np.uint8).data).digest()


def shared(array: np.ndarray) -> Any:
    """A copy for a trace to hold, which all traces of the same numbers share."""
    return _arrays.setdefault(contents(array), np.array(array))


def limit(arrays: list[Any], equations: int) -> None:
    """After a trace that holds these. The caches are cleared if the earlier ones have left too much."""
    global _equations
    _arrays.update({id(each): each for each in arrays if isinstance(each, jax.Array) and not is_traced(each)})
    own, _equations = set(map(id, arrays)), _equations + equations
    left = sum(each.nbytes for each in list(_arrays.values()) if id(each) not in own)
    if left + (_equations - equations) * _BYTES_PER_EQUATION > _MOST_BYTES:
        jax.clear_caches()
        gc.collect()
        _arrays.clear()
        _equations = 0
