"""A strategy's options: reading, changing and describing them."""

import dataclasses
from typing import Any, TypeVar

import jax

from jaxes.core.strategy import Strategy
from jaxes.numerics.arrays import mixed
from jaxes.support import checks

Kind = TypeVar("Kind", bound=Strategy)


def store_options(strategy: Strategy, **values: Any) -> None:
    """Put checked values into a frozen strategy, from its `__post_init__`."""
    vars(strategy).update(values)


def with_arrays(strategy: Kind) -> Kind:
    """Numeric options as NumPy values, which trace like a lane of a block and unlike Python numbers."""
    return jax.tree.map(mixed.asarray, strategy)


def options_of(strategy: Any) -> dict[str, Any]:
    return {field.name: getattr(strategy, field.name) for field in dataclasses.fields(strategy) if field.init}


def with_options(strategy: Strategy, options: dict[str, Any]) -> Strategy:
    checks.options(f"strategy {strategy.name!r}", options, options_of(strategy))
    return dataclasses.replace(strategy, **options)


def is_code(value: Any) -> bool:
    """Whether an option is a user's function or object, which cannot be stored or compared."""
    if isinstance(value, tuple):  # An optax optimiser is a tuple of functions.
        return any(map(is_code, value))
    return callable(value) or type(value).__repr__ is object.__repr__


def changed_options(strategy: Strategy) -> dict[str, str]:
    """The options that differ from their defaults, as text."""

    def text(value: Any) -> str:
        if isinstance(value, Strategy):
            return describe(value)
        if type(value) is tuple:
            return f"({', '.join(map(text, value))})"
        if is_code(value):  # Its text would hold an address, which differs from one process to the next.
            return getattr(value, "__name__", type(value).__name__)
        return str(value)

    defaults = {field.name: str(field.default) for field in dataclasses.fields(strategy)}
    texts = {option: text(value) for option, value in options_of(strategy).items()}
    return {option: value for option, value in texts.items() if value != defaults[option]}


def describe(strategy: Strategy) -> str:
    changed = ", ".join(f"{option}={value}" for option, value in changed_options(strategy).items())
    return f"{strategy.name}({changed})" if changed else strategy.name
