"""The evolution strategies, by name."""

from jaxes.operators.models import Model
from jaxes.strategies.registry import get, names, split

__all__ = ["Model", "get", "names", "split"]
