"""The evolution strategies, by name."""

from jaxes.operators.models import Model
from jaxes.strategies.custom import Custom
from jaxes.strategies.registry import get, names, split

__all__ = ["Custom", "Model", "get", "names", "split"]
