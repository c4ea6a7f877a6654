"""The default strategy of `minimize` and `Optimizer`."""
