"""Test problems, by name."""

from jaxes.problems.bbob.suites import suite
from jaxes.problems.problem import Problem
from jaxes.problems.registry import get, names

__all__ = ["Problem", "get", "names", "suite"]
