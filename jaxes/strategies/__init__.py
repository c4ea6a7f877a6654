"""The evolution strategies, by name."""

from jaxes.strategies.registry import get, names

__all__ = ["get", "names"]
