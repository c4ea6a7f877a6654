"""Search by a Gaussian process."""
