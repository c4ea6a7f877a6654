"""jaxes under SciPy, and evosax under jaxes."""
