"""Compiling the drivers' programs, and keeping the compiled code."""
