"""Strategies by name."""

from typing import Any

import jax
import numpy as np

from jaxes.core import checks
from jaxes.core.strategy import Strategy, options_of, with_options
from jaxes.strategies.assisted import MASS, ModelAssisted
from jaxes.strategies.classic import CommaES, OnePlusOne, PlusES
from jaxes.strategies.cmaes import CMAES
from jaxes.strategies.steady_state import LocalTournament, Median, SteadyState

_STRATEGIES: dict[str, type[Strategy]] = {
    cls.name: cls
    for cls in (CMAES, CommaES, PlusES, OnePlusOne, SteadyState, LocalTournament, Median, ModelAssisted, MASS)
}


def names() -> list[str]:
    """The names that `get` and the drivers accept."""
    return list(_STRATEGIES)


def get(name: str, **options: Any) -> Strategy:
    """The strategy called `name`, with any of its options changed."""
    return with_options(_STRATEGIES[checks.choice("strategy", name, _STRATEGIES)](), options)


def resolve(strategy: Any) -> Strategy:
    """A driver's `strategy` argument as an object."""
    if isinstance(strategy, str):
        return get(strategy)
    if not isinstance(strategy, Strategy):
        raise TypeError(f"strategy must be a name or come from jaxes.strategies.get, not {strategy!r}.")
    for option, value in options_of(strategy).items():
        if isinstance(value, np.ndarray | jax.Array) and value.ndim:
            raise ValueError(
                f"{option} holds several values; pass them to sweep as grid={{{option!r}: ...}}."
            )
    return strategy
