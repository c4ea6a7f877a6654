"""What a Python function reads besides its arguments.

`sweep` compiles a plain function once and reuses the code. The values that the function took from
its globals and closure are baked into that code, so they must be checked before each reuse.
"""

import functools
import hashlib
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEPTH = 8
_MOST_OBJECTS = 20_000


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _installed(module: Any) -> bool:
    """Whether a module's code is a library's, which is taken not to change between calls."""
    file = module.get("__file__")
    return "site-packages" in file or "dist-packages" in file if isinstance(file, str) else False


def _reads(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        parts: list[Any] = [value.__code__, value.__defaults__, value.__kwdefaults__]
        parts += value.__closure__ or ()
        if not _installed(value.__globals__):
            names = sorted(_names(value.__code__))
            found = [value.__globals__[name] for name in names if name in value.__globals__]
            modules = [vars(item) for item in found if isinstance(item, types.ModuleType)]
            own = [module for module in modules if not _installed(module)]
            parts += found + [module[name] for module in own for name in names if name in module]
        return parts
    if isinstance(value, types.CellType):
        try:
            return [value.cell_contents]
        except ValueError:  # The variable has no value yet.
            return []
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.ModuleType) or type(value).__module__.startswith(("jax.", "jaxlib")):
        return []
    attributes = [item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("__")]
    return attributes + ([type(value).__call__] if callable(value) else [])


def _reachable(function: Any) -> Iterator[Any]:
    seen: dict[int, Any] = {}
    level = [function]
    for _ in range(_DEPTH):
        following = []
        for value in level:
            yield value
            if id(value) not in seen and len(seen) < _MOST_OBJECTS and not _is_plain(value):
                seen[id(value)] = value
                following += _reads(value)
        level = following


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, int | float | complex | str | bytes | np.generic | np.ndarray)


class _Same:
    """Equal by identity. It holds the object, so that its id cannot pass to another."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def fingerprint(function: Any) -> list[Any]:
    """Compares equal as long as nothing that `function` can reach has changed."""
    tokens: list[Any] = []
    for value in _reachable(function):
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            tokens.append((value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()))
        elif _is_plain(value):
            tokens.append(repr(value))
        elif isinstance(value, dict | list | tuple):
            tokens.append(len(value))
        else:
            tokens.append(_Same(value))
    return tokens


def random_states(function: Any) -> list[str]:
    """Changes when `function` draws from NumPy's or Python's random generators."""
    states: list[Any] = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    for value in _reachable(function):
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            states.append(value.get_state())
        elif type(value) is random.Random:
            states.append(value.getstate())
    return list(dict.fromkeys(map(str, states)))
