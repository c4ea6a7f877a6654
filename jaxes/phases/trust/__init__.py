"""A local search by quadratic models in a trust region. It runs in NumPy alone."""
