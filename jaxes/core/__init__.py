"""The strategy protocol, search space, ranking, stopping and results."""
