"""A strategy as plain data, to be saved."""

from typing import Any

import numpy as np

from jaxes.core.strategy import Strategy, options_of
from jaxes.operators.graphs import Graph
from jaxes.operators.models import Model
from jaxes.strategies import registry


def encode(value: Any) -> Any:
    if isinstance(value, Strategy):
        if value.name not in registry.names():
            raise TypeError(f"only registered strategies can be saved, not {type(value).__name__}.")
        return {
            "strategy": value.name,
            "options": {name: encode(item) for name, item in options_of(value).items()},
        }
    if isinstance(value, Graph):
        return {
            "graph": value.size,
            "sources": np.repeat(np.arange(value.size), np.diff(value.offsets)),
            "targets": value.targets,
        }
    return {"model": type(value).__name__} if isinstance(value, Model) else value


def decode(value: Any, model: Any) -> Any:
    """Code is not stored, so a user's `model` must be given again."""
    if not isinstance(value, dict):
        return value
    if "strategy" in value:
        return registry.get(
            value["strategy"], **{name: decode(item, model) for name, item in value["options"].items()}
        )
    if "graph" in value:
        return Graph(value["graph"], value["sources"], value["targets"])
    if model is None:
        raise ValueError(f"the strategy has a model of your own, a {value['model']}; pass it as model.")
    return model
