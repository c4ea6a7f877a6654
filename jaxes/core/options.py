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


def bases_of(strategy: Any) -> tuple[Strategy, ...]:
    """The strategies that it runs: its base, or that of each island."""
    base = getattr(strategy, "base", None)
    return tuple(own for own in (base if type(base) is tuple else [base]) if isinstance(own, Strategy))


def reachable_options(strategy: Strategy) -> list[str]:
    """Its own, and those of its bases: as they are named, and with "base." in front."""
    below = [name for base in bases_of(strategy) for name in reachable_options(base)]
    return list(dict.fromkeys([*options_of(strategy), *below, *(f"base.{name}" for name in below)]))


def with_reachable_options(strategy: Strategy, options: dict[str, Any]) -> Strategy:
    """Of several bases, each takes those that it has."""
    own = options_of(strategy)
    strategy = with_options(strategy, {name: value for name, value in options.items() if name in own})
    checks.options(f"grid: strategy {describe(strategy)!r}", options, reachable_options(strategy))
    below = {name.removeprefix("base."): value for name, value in options.items() if name not in own}
    for name in below.keys() & getattr(strategy, "passed_on", ()):
        if getattr(strategy, name) is not None:
            raise ValueError(f"{name} of {strategy.name} would override base.{name}; leave one of them out.")
    if not below:
        return strategy
    bases = tuple(
        with_reachable_options(base, {name: below[name] for name in reachable_options(base) if name in below})
        for base in bases_of(strategy)
    )
    return with_options(
        strategy, {"base": bases if type(options_of(strategy)["base"]) is tuple else bases[0]}
    )


def is_code(value: Any) -> bool:
    """Whether an option is a user's function or object, which cannot be stored or compared."""
    if isinstance(value, tuple):  # An optax optimiser is a tuple of functions.
        return any(map(is_code, value))
    return callable(value) or type(value).__repr__ is object.__repr__


def as_text(value: Any) -> str:
    """The value of an option."""
    if isinstance(value, Strategy):
        return describe(value)
    if type(value) is tuple:
        return f"({', '.join(map(as_text, value))})"
    if is_code(value):  # Its text would hold an address, which differs from one process to the next.
        return getattr(value, "__name__", type(value).__name__)
    return str(value)


def is_named(value: Any) -> bool:
    """Whether a value of a grid goes by its name: a function, or one strategy or several."""
    parts = value if type(value) in (list, tuple) else [value]
    return callable(value) or any(isinstance(part, Strategy) for part in parts)


def as_label(value: Any) -> str:
    return as_text(tuple(value) if type(value) is list else value) if is_named(value) else str(value)


def changed_options(strategy: Strategy) -> dict[str, str]:
    """The options that differ from their defaults, as text."""

    defaults = {field.name: str(field.default) for field in dataclasses.fields(strategy)}
    texts = {option: as_text(value) for option, value in options_of(strategy).items()}
    return {option: value for option, value in texts.items() if value != defaults[option]}


def describe(strategy: Strategy) -> str:
    changed = ", ".join(f"{option}={value}" for option, value in changed_options(strategy).items())
    return f"{strategy.name}({changed})" if changed else strategy.name
