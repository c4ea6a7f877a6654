"""Stored formats: archives, checkpoints and the states within them."""
