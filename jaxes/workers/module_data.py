"""Data in the user's own modules, such as `model.measured`.

A worker imports those modules afresh, and so misses what the script has put there since.
"""

import ast
import contextlib
import functools
import importlib
import inspect
import pickle
import sys
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxes.objectives.closures import Place
from jaxes.workers.generators import Finder

_ABSENT = object()


class _Checksum:
    value = 0

    def write(self, data: Any) -> None:
        self.value = zlib.crc32(pickle.PickleBuffer(data).raw(), self.value)


class Contents(NamedTuple):
    digest: Any
    finder: Finder


def value_at(place: Place) -> Any:
    module: Any = sys.modules[place.module]
    return functools.reduce(lambda owner, name: getattr(owner, name, _ABSENT), place.path, module)


def put(place: Place, value: Any) -> None:
    setattr(value_at(place._replace(path=place.path[:-1])), place.path[-1], value)


def summary(value: Any) -> Contents:
    """Equal values have equal digests in any process, as a rule."""
    finder = Finder(checksum := _Checksum(), blank=True)
    if isinstance(name := getattr(value, "__qualname__", None), str):
        return Contents((getattr(value, "__module__", None), name), finder)
    try:
        finder.dump(sorted(map(repr, value)) if isinstance(value, set | frozenset) else value)
    except Exception:
        return Contents(type(value).__name__, finder)
    return Contents(checksum.value, finder)


def is_empty(value: Any) -> bool:
    return value is None or (type(value) in (dict, list, set) and not value)


def loaded(places: Iterable[Place]) -> list[Place]:
    """On a worker: those in modules that the objective uses there."""
    for module in {place.module for place in places if place.late}:
        with contextlib.suppress(Exception):  # The objective will say so itself.
            importlib.import_module(module)
    return [place for place in places if place.module in sys.modules]


@functools.cache
def _computed_names(module: str) -> set[str] | None:
    """Those that the module sets by running code of its own; None if its source is not at hand."""
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except (OSError, SyntaxError, TypeError):
        return None
    names = {name for node in ast.walk(tree) if isinstance(node, ast.Global) for name in node.names}
    for statement in tree.body:
        nodes = [] if isinstance(statement, ast.FunctionDef | ast.ClassDef) else list(ast.walk(statement))
        if any(isinstance(node, ast.Call) for node in nodes):
            names |= {node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store}
    return names


def can_be_copied(place: Place) -> bool:
    """Not a handle or a scratch folder, say, that the module makes for each process."""
    value, computed = value_at(place), _computed_names(place.module)
    if computed is not None and (len(place.path) > 1 or place.path[0] not in computed):
        return True
    return isinstance(value, float | complex | dict | list | tuple) or hasattr(value, "shape")
