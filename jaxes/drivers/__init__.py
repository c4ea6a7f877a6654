"""`minimize`, `sweep` and `Optimizer`."""
