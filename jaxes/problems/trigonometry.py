"""Sines as polynomials.

On CPU, XLA calls the C library for each float64 sine; these vectorise. The reduction to one period
is exact in units of π, so they are also the more accurate for large x.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.backend import vectorized_elementwise


def _sine(x: Array) -> Array:
    """sin πx for |x| ≤ ½, by its Taylor series."""
    square, total = x * x, jnp.zeros_like(x)
    for term in reversed(range(11 if x.dtype == np.float64 else 7)):
        total = total * square + (-1) ** term * math.pi ** (2 * term + 1) / math.factorial(2 * term + 1)
    return total * x


@vectorized_elementwise
def sin_pi(x: Array) -> Array:
    turn = x - 2 * jnp.round(x / 2)
    return _sine(jnp.where(jnp.abs(turn) > 0.5, jnp.sign(turn) - turn, turn))


def _ripple(x: Array) -> Array:
    """1 - cos 2πx, with full relative precision near whole numbers."""
    return 2 * jnp.square(_sine(x - jnp.round(x)))


ripple = vectorized_elementwise(_ripple)


@vectorized_elementwise
def weierstrass(x: Array) -> Array:
    """Σ 2⁻ᵏ (1 - cos 2π3ᵏx) for k from 0 to 20.

    Tripling the angle takes a term r to r(3 - 2r)². That multiplies rounding errors by up to 9, so
    every seventh term is computed afresh.
    """
    total = jnp.zeros_like(x)
    for first in (0, 7, 14):
        term = _ripple(3.0**first * x)
        for power in range(first, first + 7):
            total, term = total + 0.5**power * term, term * jnp.square(3 - 2 * term)
    return total
