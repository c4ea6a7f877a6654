"""The names under which the fields of a state are stored, whatever the code calls them."""

from collections.abc import Callable
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)
_NAMES: dict[type, tuple[str, ...]] = {}


def stored_as(names: str) -> Callable[[Kind], Kind]:
    """Give each field of a pytree class its name in files, in order. A released name never changes.

    The parts of a field named "*" are stored as if they were fields of the class itself.
    """

    def declare(kind: Kind) -> Kind:
        _NAMES[kind] = tuple(names.split())
        return kind

    return declare


def stored_names(node: Any) -> tuple[str, ...] | None:
    """None for a container that is not ours, such as a dict or the state of an optax optimiser."""
    if type(node) not in _NAMES and type(node).__module__.startswith("jaxes."):
        raise TypeError(f"{type(node).__name__} is part of a stored state; decorate it with stored_as.")
    return _NAMES.get(type(node))
