"""How values are warped for a Gaussian process, and what a point promises under one."""

import importlib
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import nonzero

# A warping is linear within so many units of the least value, and logarithmic beyond.
_KNEES = np.array([1e3, 1, 0.2, 0.03])
_TAIL = 4  # Units, beyond which values are squeezed into as many again.


def _median(values: Array, valid: Array) -> Array:
    """The lower one, and 0 of none."""
    middle = xp.sort(xp.where(valid, values, xp.inf))[xp.maximum(xp.sum(valid) - 1, 0) // 2]
    return xp.where(middle < xp.inf, middle, 0)


class Warping(NamedTuple):
    """Without it, one value of 1e9 would flatten all others."""

    least: Array
    unit: Array  # From there to the median of the greater values.

    @classmethod
    def of(cls, values: Array, valid: Array) -> "Warping":
        least = xp.where(valid, values, values.max()).min()
        return cls(least, nonzero(_median(values - least, valid & (values > least))))

    def forms(self, values: Array, valid: Array) -> tuple[Array, Array]:
        """A column for each knee, and the logarithm of its Jacobian."""
        excess = xp.where(valid, (values - self.least) / self.unit, 0)
        beyond = xp.clip(excess / _TAIL - 1, 0, 1e30)
        excess = xp.minimum(excess, _TAIL) + _TAIL * beyond / (1 + beyond)
        knees = xp.asarray(_KNEES, values.dtype)[None]
        logarithms = xp.log1p(excess[:, None] / knees)
        return knees * logarithms, -xp.sum(logarithms, axis=0)

    def undone(self, warped: Array, form: Array) -> tuple[Array, Array]:
        """The value, and its slope, for any below the tail."""
        knee = xp.asarray(_KNEES, warped.dtype)[form]
        return self.least + self.unit * knee * xp.expm1(warped / knee), self.unit * xp.exp(warped / knee)


def compressed(limits: Array, valid: Array) -> Array:
    """A constraint's values, with their signs kept."""
    return xp.where(valid, xp.arcsinh(limits / nonzero(2 * _median(xp.abs(limits), valid))), 0)


def log_chance(score: Array) -> Array:
    """That a standard normal number lies below `score`."""
    # SciPy's takes a tenth of a second to import, and most runs never need it.
    return importlib.import_module("scipy.special" if xp.is_numpy else "jax.scipy.special").log_ndtr(score)


def log_improvement(mean: Array, deviation: Array, best: Array) -> Array:
    """The logarithm of the expected one, which keeps a slope where that is tiny (Ament et al., 2023)."""
    score = (best - mean) / deviation
    near, log_density = xp.maximum(score, -4), -(score**2) / 2 - math.log(2 * math.pi) / 2
    direct = xp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) + near * xp.exp(log_chance(near))
    return xp.log(deviation) + xp.where(score > -4, xp.log(direct), log_density - xp.log(score**2 + 2.72))
