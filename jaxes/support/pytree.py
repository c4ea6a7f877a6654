"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
import math
import types
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, dataclass_transform

import jax

from jaxes.support import checks

_FEW_SETTINGS = 4


def static(*, default: Any = dataclasses.MISSING, check: Any = None) -> Any:
    """Mark a field that decides shapes or code paths: a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True, "check": check})


def tunable(default: float | None, least: float, most: float = math.inf) -> Any:
    """A number that may be traced."""
    return dataclasses.field(
        default=default, metadata={"check": partial(checks.tunable, least=least, most=most)}
    )


def whole(default: int | None, least: int = 1) -> Any:
    return static(default=default, check=partial(checks.whole, least=least))


def among(default: str, names: Iterable[str]) -> Any:
    return static(default=default, check=partial(checks.choice, known=names))


def flag(default: bool) -> Any:
    return static(default=default, check=checks.flag)


def register(cls: type) -> None:
    """Make a dataclass a pytree whose unflattening skips `__init__`.

    JAX rebuilds pytrees around tracers and placeholders, which a validating constructor would reject.
    """
    fields = dataclasses.fields(cls)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    traced = tuple(field.name for field in fields if not field.metadata.get("static"))

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in traced], tuple(getattr(node, name) for name in fixed)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, values = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), values

    def unflatten(values: tuple[Any, ...], children: Iterable[Any]) -> Any:
        node: Any = object.__new__(cls)
        node.__dict__.update(zip(fixed + traced, (*values, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen, keyword-only dataclasses whose fields are leaves unless `static`."""

    _checks: ClassVar[dict[str, Any]] = {}  # A subclass that gives a field another default keeps its check.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        register(dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls))
        own = {field.name: field.metadata.get("check") for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        cls._checks = cls._checks | {name: check for name, check in own.items() if check}

    def __post_init__(self) -> None:
        """A field whose default is None may be that."""
        for name, check in self._checks.items():
            if (value := getattr(self, name)) is not None or getattr(type(self), name) is not None:
                vars(self)[name] = check(name, value)


def is_built_in(value: Any) -> bool:
    """Whether the code traced from `value` is jaxes's alone, but for sizes and settings.

    The leaves of a `Pytree` are arguments of that code. Its static fields may become a part of it.
    """
    if isinstance(value, tuple):
        return len(value) <= _FEW_SETTINGS and all(map(is_built_in, value))
    if isinstance(value, types.FunctionType):
        return (value.__module__ or "").startswith("jaxes.") and not value.__closure__
    if not dataclasses.is_dataclass(value):
        return value is None or type(value) in (bool, int, float, str)
    fixed = (
        field
        for field in dataclasses.fields(value)
        if field.metadata.get("static") or not isinstance(value, Pytree)
    )
    parts = [getattr(value, field.name) for field in fixed]
    inner = jax.tree.leaves(value, lambda node: node is not value and isinstance(node, Pytree))
    parts += [node for node in inner if isinstance(node, Pytree)]
    return type(value).__module__.startswith("jaxes.") and all(map(is_built_in, parts))


class Setting(Pytree):
    """A value among traced ones that decides what is traced."""

    value: Any = static(default=True)
