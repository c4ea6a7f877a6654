"""Searches near one point, which take turns with CMA-ES in the default strategies."""
