"""A checksum of Python code and of the data that it can reach, which is the same in every process."""

import dis
import enum
import functools
import hashlib
import re
import sys
import types
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.objectives import closures
from jaxes.objectives.objective import Described
from jaxes.space.constants import is_key
from jaxes.space.labels import is_labelled

_DEPTH, _MOST_OBJECTS, _MOST_BYTES = 60, 200_000, 2**29
# These libraries only compute, except through the names below.
_COMPUTING = frozenset(
    [
        "_functools",
        "_operator",
        "abc",
        "builtins",
        "cmath",
        "collections",
        "functools",
        "itertools",
        "jax",
        "jaxes",
        "jaxlib",
        "math",
        "numpy",
        "operator",
        "random",
        "scipy",
        "statistics",
        "time",
        "typing",
    ]
)
_REACHING = re.compile(
    r"open.*|load.*|read.*|from(file|regex)|genfromtxt|memmap|io|lib|ctypeslib|datasets|config|input|eval|exec"
    r"|globals|vars|getattr|__.*__|.*callback|ffi"
)
_PLAIN = (int, float, complex, str, bytes, range, slice, enum.Enum, np.generic, np.dtype, types.NoneType)


class Fingerprint(NamedTuple):
    digest: str
    versions: str  # Of Python and of the libraries that were looked into. With others, the digest may differ.
    is_complete: bool  # Whether nothing else can change what the code computes, as a file might.


def _is_a_librarys(function: Any) -> bool:
    """And so known by its name. What a library's decorator has made of the user's function is not."""
    return closures.is_importable(function) and not closures.is_users(function.__module__)


class _Walk:
    def __init__(self) -> None:
        self.total, self.is_complete, self.libraries = hashlib.sha256(), True, set[str]()
        self._seen: dict[int, tuple[int, Any]] = {}  # Holding each keeps its id from being used again.
        self._objects = self._bytes = 0

    def _note(self, text: Any) -> None:
        self.total.update(f"{text}\0".encode(errors="replace"))

    def visit(self, value: Any, depth: int = 0) -> None:
        self._objects += 1
        if isinstance(value, _PLAIN):
            self._note(hex(value) if type(value) is int else repr(value))
        elif id(value) in self._seen:
            self._note(f"as {self._seen[id(value)][0]}")
        else:
            if not isinstance(value, tuple):  # Whether two equal ones are one object is Python's own affair.
                self._seen[id(value)] = len(self._seen), value
            try:
                parts = self._parts(value)
            except Exception:  # To look at an object may run any code.
                parts, self.is_complete = [type(value).__name__], False
            self._note(len(parts))
            for part in parts:
                if depth > _DEPTH or self._objects > _MOST_OBJECTS:
                    self.is_complete = False
                    break
                self.visit(part, depth + 1)

    def _library(self, module: Any, name: str = "") -> list[Any]:
        library = str(module).partition(".")[0]
        self.is_complete &= library in _COMPUTING and not _REACHING.fullmatch(name)
        return [library, name]

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.dtype.hasobject:
            return [array.shape, *array.flat[: _MOST_OBJECTS + 1]]
        if self._bytes + array.nbytes > _MOST_BYTES or isinstance(array, np.memmap):
            self.is_complete = False
        else:
            self._bytes += array.nbytes
            self.total.update(np.ravel(np.asarray(array)).view(np.uint8).data)
        return [array.shape, array.dtype, *([np.ma.getmask(array)] if np.ma.isMA(array) else [])]

    def _code(self, code: types.CodeType) -> list[Any]:
        imports = dis.opmap["IMPORT_NAME"] in code.co_code[::2]
        self.is_complete &= not (imports or any(map(_REACHING.fullmatch, code.co_names)))
        return [code.co_code, code.co_names, code.co_consts]

    def _function(self, function: types.FunctionType) -> list[Any]:
        if closures.is_users_function(function):
            return [*closures.reads(function), vars(function)]
        parts = self._library(function.__globals__.get("__name__"), function.__name__)
        if _is_a_librarys(function):
            return parts
        self.libraries.add(parts[0])
        return [*parts, function.__defaults__, function.__closure__]

    def _object(self, value: Any) -> list[Any]:
        kind = type(value)
        library = kind.__module__.partition(".")[0]
        fields = {name: item for name, item in getattr(value, "__dict__", {}).items() if name[:2] != "__"}
        if closures.is_users(kind.__module__) or library == "jaxes" or kind is types.SimpleNamespace:
            self.is_complete &= not hasattr(kind, "__slots__") or not kind.__slots__
            return [kind, fields]
        if isinstance(value, jax.stages.Wrapped):
            return [vars(value).get("__wrapped__")]
        if callable(value) and _is_a_librarys(value):
            return self._library(value.__module__, value.__name__)
        self.is_complete = False
        if library in sys.stdlib_module_names:
            return [kind, getattr(value, "__wrapped__", None), re.sub(r"0x[0-9a-fA-F]+", "", repr(value))]
        self.libraries.add(library)
        return [kind, fields, vars(value).get("__wrapped__") if fields else None]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, jax.Array):
            return self._array(np.asarray(jax.random.key_data(value) if is_key(value) else value))
        if isinstance(value, np.ndarray):
            return self._array(value)
        if is_labelled(value):
            columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
            return [*(np.asarray(part) for part in (*value.axes, *columns))]
        if closures.is_generator(value):  # Its state is noise.
            return []
        if isinstance(value, dict | list | tuple):
            own = [type(value)] * closures.is_users(type(value).__module__)
            return [*own, *(closures.reads(value))]
        if isinstance(value, set | frozenset):
            self.is_complete &= all(isinstance(item, _PLAIN) for item in value)
            return sorted(repr(item) for item in value if isinstance(item, _PLAIN))
        if isinstance(value, types.CodeType):
            return self._code(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.ModuleType):  # A function that holds one has what it reads there.
            self.is_complete &= value.__name__.partition(".")[0] in _COMPUTING
            return [value.__name__]
        if isinstance(value, type):
            bases = [base for base in value.__mro__ if not closures.is_users(base.__module__)]
            return [value.__name__, *self._library(bases[0].__module__), *closures.reads(value)]
        if isinstance(value, np.ufunc):
            self.is_complete &= any("O" not in each for each in value.types)  # Else it calls Python.
            return [value.__name__]
        if isinstance(value, types.BuiltinFunctionType):
            owner = value.__self__
            return [owner, *self._library(value.__module__ or type(owner).__module__, value.__name__)]
        if isinstance(
            value,
            types.CellType | types.MethodType | functools.partial | staticmethod | classmethod | property,
        ):
            return closures.reads(value)
        if isinstance(value, Described):
            self.is_complete = False
            return value.contents()
        return self._object(value)


def fingerprint(*roots: Any) -> Fingerprint:
    walk = _Walk()
    walk.visit(roots)
    versions = [f"Python {sys.version_info.major}.{sys.version_info.minor}"]
    versions += [
        f"{name} {getattr(sys.modules.get(name), '__version__', '')}" for name in sorted(walk.libraries)
    ]
    return Fingerprint(walk.total.hexdigest()[:24], ", ".join(versions), walk.is_complete)
