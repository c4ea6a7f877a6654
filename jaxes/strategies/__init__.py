"""The evolution strategies, by name."""

from jaxes.strategies.custom import Custom
from jaxes.strategies.registry import get, names, split
from jaxes.surrogates.models import Model

__all__ = ["Custom", "Model", "get", "names", "split"]
