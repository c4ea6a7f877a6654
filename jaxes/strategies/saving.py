"""A strategy as plain data, to be saved. Code is not stored, so a strategy that holds any is only named."""

from typing import Any

import numpy as np

from jaxes.core.options import describe, is_code, options_of
from jaxes.core.strategy import Strategy
from jaxes.strategies import registry
from jaxes.surrogates.models import Model
from jaxes.topologies.graphs import Graph


def _holds_code(value: Any) -> bool:
    if isinstance(value, Strategy):
        registered = value.name in registry.names() and type(value) is type(registry.get(value.name))
        return not registered or any(map(_holds_code, options_of(value).values()))
    if type(value) is tuple:
        return any(map(_holds_code, value))
    return not isinstance(value, Graph) and (is_code(value) or isinstance(value, Model))


def _encoded(value: Any) -> Any:
    if isinstance(value, Strategy):
        options = {name: _encoded(item) for name, item in options_of(value).items()}
        return {"strategy": value.name, "options": options}
    if type(value) is tuple:
        return tuple(map(_encoded, value))
    if isinstance(value, Graph):
        sources = np.repeat(np.arange(value.size), np.diff(value.offsets))
        return {"graph": value.size, "sources": sources, "targets": value.targets}
    return value


def _decoded(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if "graph" in value:
        return Graph(value["graph"], value["sources"], value["targets"])
    return registry.get(
        value["strategy"], **{name: _decoded(item) for name, item in value["options"].items()}
    )


def encode(strategy: Strategy) -> dict[str, Any]:
    return {"described": describe(strategy)} if _holds_code(strategy) else _encoded(strategy)


def decode(stored: dict[str, Any], given: Strategy | None) -> Strategy:
    """The stored strategy; or the one `given`, which must fit it."""
    if given is None:
        if "described" in stored:
            raise ValueError(
                f"{stored['described']} holds code, which is not saved; pass it again as strategy."
            )
        return _decoded(stored)
    expected = stored.get("described") or describe(_decoded(stored))
    if describe(given) != expected:
        raise ValueError(f"strategy is {describe(given)}, but the file holds {expected}; pass that.")
    return given
