"""Algorithms around another, for restarts, constraints, choices, noise and a first guess."""
