"""`minimize`, `sweep`, `solve` and `Optimizer`."""
