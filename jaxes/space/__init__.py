"""The variables: their layout, bounds, scales and starts."""
