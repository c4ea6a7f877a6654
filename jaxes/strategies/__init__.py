"""The evolution strategies, by name."""

from jaxes.operators.models import Model
from jaxes.strategies.registry import get, names

__all__ = ["Model", "get", "names"]
