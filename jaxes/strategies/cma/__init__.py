"""CMA-ES and its variants."""
