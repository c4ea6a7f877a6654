"""Models of the fitness, and the samples that they learn from."""
