"""What a Python function reads besides its arguments: random generators, arrays, and data for workers."""

import functools
import hashlib
import pickle
import random
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_DEPTH = 8
_MOST_OBJECTS = 20_000
_LIBRARIES = (sysconfig.get_path("stdlib"), __file__.rpartition("objectives")[0])
# The name of the module that the command line makes of the user's file.
LOADED_FILE = "jaxes_objective"
GLOBAL_GENERATORS = (np.random, random)  # The modules stand for their own.


class Place(NamedTuple):
    """An attribute of a module, or of a class in it."""

    module: str
    path: tuple[str, ...]
    late: bool = False  # Whether the module is imported only once the objective runs.


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _installed(module: Any) -> bool:
    """Whether a module's code is a library's, which is taken not to change between calls."""
    file = module.get("__file__")
    return "site-packages" in file or "dist-packages" in file if isinstance(file, str) else False


def is_users(module: str) -> bool:
    names = getattr(sys.modules.get(module), "__dict__", {})
    file = names.get("__file__")
    return module == "__main__" or (
        isinstance(file, str) and not _installed(names) and not file.startswith(_LIBRARIES)
    )


def is_users_function(function: types.FunctionType) -> bool:
    file = function.__globals__.get("__file__")
    return not (_installed(function.__globals__) or (isinstance(file, str) and file.startswith(_LIBRARIES)))


def is_importable(definition: Any) -> bool:
    module = sys.modules.get(getattr(definition, "__module__", ""))
    return getattr(module, getattr(definition, "__qualname__", "") or "", None) is definition


def names_used(reached: list[Any]) -> set[str]:
    """The globals and attributes that the user's functions among these mention."""
    own = (each for each in reached if isinstance(each, types.FunctionType) and is_users_function(each))
    return set().union(*(_names(each.__code__) for each in own))


def _globals_read(function: types.FunctionType) -> Iterator[tuple[Place, Any]]:
    """Its own globals, and the attributes of modules that it names."""
    if _installed(function.__globals__):
        return
    names = sorted(_names(function.__code__))
    spaces = [(function.__globals__, False)]
    spaces += [(vars(sys.modules[name]), True) for name in names if is_users(name)]
    spaces += [
        (vars(item), False)
        for cell in function.__closure__ or ()
        for item in reads(cell)
        if isinstance(item, types.ModuleType) and not _installed(vars(item))
    ]
    for space, late in spaces:
        for name in filter(space.__contains__, names):
            value = space[name]
            yield Place(space.get("__name__", ""), (name,), late), value
            if isinstance(value, types.ModuleType) and not _installed(vars(value)):
                spaces += [(vars(value), late)] * all(vars(value) is not known for known, _ in spaces)


def _class_attributes(kind: type) -> Iterator[tuple[Place, Any]]:
    for base in kind.__mro__:
        if is_users(base.__module__):
            for name, value in vars(base).items():
                if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_")):
                    yield Place(base.__module__, (*base.__qualname__.split("."), name)), value


def reads(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        parts: list[Any] = [value.__code__, value.__defaults__, value.__kwdefaults__]
        return [*parts, *(value.__closure__ or ()), *(item for _, item in _globals_read(value))]
    if isinstance(value, type):
        return [item for _, item in _class_attributes(value)]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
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
    return [*attributes, *([type(value).__call__] if callable(value) else []), type(value)]


def reachable(roots: tuple[Any, ...], depth: int = _DEPTH) -> Iterator[Any]:
    seen: dict[int, Any] = {}
    level = list(roots)
    for _ in range(depth):
        following = []
        for value in level:
            yield value
            if id(value) not in seen and len(seen) < _MOST_OBJECTS and not _is_plain(value):
                seen[id(value)] = value
                following += reads(value)
        level = following


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, int | float | complex | str | bytes | np.generic | np.ndarray)


def is_generator(value: Any) -> bool:
    return isinstance(value, np.random.Generator | np.random.RandomState) or type(value) is random.Random


def digest(generators: Any) -> int:
    """Of their states."""
    total = hashlib.blake2b(digest_size=16)
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            state = generator.bit_generator.state
        else:
            state = generator.getstate() if hasattr(generator, "getstate") else generator.get_state(False)
        total.update(pickle.dumps(state))
    return int.from_bytes(total.digest())


def module_places(*roots: Any) -> list[Place]:
    """What a function and its arguments read from user modules, which a worker would import afresh."""
    found: dict[tuple[Any, ...], Place] = {}
    for value in {id(each): each for each in reachable(roots, 4 * _DEPTH)}.values():
        if isinstance(value, types.FunctionType | type):
            for place, item in _class_attributes(value) if isinstance(value, type) else _globals_read(value):
                code = isinstance(item, types.ModuleType) or (
                    len(place.path) > 1 and hasattr(item, "__get__")
                )
                imported = place.module not in ("__main__", LOADED_FILE) and "<locals>" not in place.path
                if imported and not code and not place.path[0].startswith("__") and is_users(place.module):
                    found[place[:2]] = max(place, found.get(place[:2], place))
    return list(found.values())
