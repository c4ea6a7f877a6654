"""Random draws, ranking and linear algebra: all that knows how a backend computes."""
