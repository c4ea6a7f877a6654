"""`xp` is `jax.numpy`, but within `on_host` it is NumPy.

So one implementation of an algorithm can be compiled, or run at once with nothing to compile. Code that
takes part uses `xp`, the control flow of `lazy.py`, and no `.at`. It must not depend on an integer's width.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


class _Namespace(threading.local):
    is_numpy = False

    def __getattr__(self, name: str) -> Any:
        if not self.is_numpy:
            return getattr(jnp, name)
        _USED[name] = vars(self)[name] = getattr(np, name)
        return _USED[name]


# As attributes of the instance, they cost no call to look up.
_USED: dict[str, Any] = {
    "is_numpy": True,
    # NumPy's own take several times as long on small arrays.
    "sum": lambda values, axis=None, dtype=None: np.add.reduce(values, axis, dtype),
    "clip": lambda values, low, high: np.minimum(np.maximum(values, low), high),
}
xp: Any = _Namespace()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For this thread. As in JAX, infinities and NaN arise in silence."""
    vars(xp).update(_USED)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        vars(xp).clear()


def uncompiled(function: Any) -> Any:
    """What `jax.jit` has wrapped, to be called `on_host`."""
    return function.__wrapped__


# A space is read for each of thousands of data sets, so these are told apart at once.
_KNOWN = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool})


def is_traced(value: Any) -> bool:
    """An array, or any within lists and tuples."""
    if isinstance(value, list | tuple):
        return not _KNOWN.issuperset(map(type, value)) and any(map(is_traced, value))
    return isinstance(value, Tracer)


class _Mixed:
    def __getattr__(self, name: str) -> Any:
        usual = getattr(np, name)

        def function(*arguments: Any, **keywords: Any) -> Any:
            known = _KNOWN.issuperset(map(type, arguments)) or not is_traced(arguments)
            return (usual if known else getattr(jnp, name))(*arguments, **keywords)

        setattr(self, name, function)
        return function


# NumPy's functions, but JAX's for traced arguments. What is known stays known, also under `jit`.
mixed: Any = _Mixed()
