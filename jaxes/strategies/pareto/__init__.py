"""Searches for a front of several objectives."""
