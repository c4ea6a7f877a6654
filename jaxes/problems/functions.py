"""The plain test functions, each of one point.

They are arranged so that nothing cancels near the optimum, which keeps targets like 1e-20 in reach.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.problems.trigonometry import ripple


def sphere(x: Array) -> Array:
    return jnp.sum(x * x)


def weighted_sphere(x: Array) -> Array:
    return jnp.sum(np.arange(1, x.size + 1, dtype=x.dtype) * x * x)


def ellipsoid(x: Array, weights: Array) -> Array:
    return jnp.sum(weights * x * x)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * jnp.square(x[1:] - x[:-1] * x[:-1]) + jnp.square(1 - x[:-1]))


def schwefel_1_2(x: Array) -> Array:
    return sphere(jnp.cumsum(x))


def ackley(x: Array) -> Array:
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x * x))) - np.e * jnp.expm1(-jnp.mean(ripple(x)))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x * x + 10 * ripple(x))


def step(x: Array) -> Array:
    return sphere(jnp.floor(x + 0.5))


# Kowalik and Osborne's enzyme reaction data.
_RATES = np.array([0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
_CONCENTRATIONS = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])


def kowalik(x: Array) -> Array:
    b = _CONCENTRATIONS.astype(x.dtype)
    return sphere(_RATES.astype(x.dtype) - x[0] * (b * b + b * x[1]) / (b * b + b * x[2] + x[3]))
