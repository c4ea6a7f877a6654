"""What only some results have: the errors of a fit, and a front."""
