"""Recording what a function computes, and comparing such recordings."""
