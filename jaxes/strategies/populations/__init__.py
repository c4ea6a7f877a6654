"""Strategies with many populations or sites."""
