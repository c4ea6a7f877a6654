"""Strategies with one population, whose individuals carry their own step sizes."""
