"""The functions of bbob (Hansen, Finck, Ros and Auger, 2009), less their optimal values.

Each takes a point and the parts of an `Instance`. Its rotations and scalings are multiplied out in the
matrices `first` and `second`, which `instances.py` makes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.linalg import matmul
from jaxes.problems.trigonometry import ripple, sin_pi

SCHWEFEL_OPTIMUM = 4.2096874637
LUNACEK_CENTER = 2.5


class Instance(NamedTuple):
    x_opt: Any
    first: Any
    second: Any
    # Gallagher's peaks, a row each: its logarithmic height at z is peaks · (z², z, 1).
    peaks: Any


def _graded(x: Array, most: float) -> Array:
    """From 1 for the first variable to `most` for the last."""
    return jnp.asarray(most ** np.linspace(0, 1, len(x)), x.dtype)


def _sine(x: Array) -> Array:
    return sin_pi(x / np.pi)


def _oscillated(x: Array) -> Array:
    """T_osz"""
    size, positive = jnp.log(jnp.where(x == 0, 1, jnp.abs(x))), x > 0
    waves = _sine(jnp.where(positive, 10, 5.5) * size) + _sine(jnp.where(positive, 7.9, 3.1) * size)
    return x * jnp.exp(0.049 * waves)


def _skewed(x: Array, beta: float) -> Array:
    """T_asy"""
    size = jnp.where(x > 0, x, 1)
    return x * jnp.exp(jnp.asarray(np.linspace(0, beta, len(x)), x.dtype) * jnp.sqrt(size) * jnp.log(size))


def _outside(x: Array) -> Array:
    """f_pen"""
    return jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 2)


def _turned(x: Array, own: Instance) -> Array:
    return matmul(own.first, x - own.x_opt)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(10 * ripple(z) + z**2)


def _rosenbrock_terms(shift: Array) -> Array:
    """Of z - 1, in which the optimum keeps its digits."""
    return 100 * (shift[:-1] * (shift[:-1] + 2) - shift[1:]) ** 2 + shift[:-1] ** 2


def _with_first(z: Array, first: float, others: float) -> Array:
    return jnp.sum(jnp.asarray([first] + [others] * (len(z) - 1), z.dtype) * z**2)


def sphere(x: Array, own: Instance) -> Array:
    return jnp.sum((x - own.x_opt) ** 2)


def ellipsoid(x: Array, own: Instance) -> Array:
    return jnp.sum(_graded(x, 1e6) * _oscillated(_turned(x, own)) ** 2)


def rastrigin(x: Array, own: Instance) -> Array:
    return _rastrigin(matmul(own.second, _skewed(_oscillated(_turned(x, own)), 0.2)))


def bueche_rastrigin(x: Array, own: Instance) -> Array:
    z = _oscillated(x - own.x_opt)
    steep = (z > 0) & (np.arange(len(x)) % 2 == 0)
    return _rastrigin(_graded(x, 10**0.5) * jnp.where(steep, 10 * z, z)) + 100 * _outside(x)


def linear_slope(x: Array, own: Instance) -> Array:
    return jnp.sum(_graded(x, 10) * jnp.maximum(5 - jnp.sign(own.x_opt) * x, 0))


def attractive_sector(x: Array, own: Instance) -> Array:
    z = _turned(x, own)
    return _oscillated(jnp.sum(jnp.where(z * own.x_opt > 0, 100 * z, z) ** 2)) ** 0.9


def step_ellipsoid(x: Array, own: Instance) -> Array:
    z = _turned(x, own)
    steps = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    bowl = jnp.sum(_graded(x, 100) * matmul(own.second, steps) ** 2)
    return 0.1 * jnp.maximum(jnp.abs(z[0]) / 1e4, bowl) + _outside(x)


def rosenbrock(x: Array, own: Instance) -> Array:
    return jnp.sum(_rosenbrock_terms(_turned(x, own)))


def discus(x: Array, own: Instance) -> Array:
    return _with_first(_oscillated(_turned(x, own)), 1e6, 1)


def bent_cigar(x: Array, own: Instance) -> Array:
    return _with_first(matmul(own.first, _skewed(_turned(x, own), 0.5)), 1, 1e6)


def sharp_ridge(x: Array, own: Instance) -> Array:
    z = _turned(x, own)
    return z[0] ** 2 + 100 * jnp.sqrt(jnp.sum(z[1:] ** 2))


def different_powers(x: Array, own: Instance) -> Array:
    powers = jnp.asarray(np.linspace(2, 6, len(x)), x.dtype)
    return jnp.sqrt(jnp.sum(jnp.exp(powers * jnp.log(jnp.abs(_turned(x, own))))))


def weierstrass(x: Array, own: Instance) -> Array:
    """Tripling an angle takes a term r to r(3 - 2r)², and its rounding error up ninefold."""
    z = matmul(own.second, _oscillated(_turned(x, own)))
    total = jnp.zeros_like(z)
    for first in (0, 6):
        term = ripple(3.0**first * z)
        for power in range(first, first + 6):
            total, term = total + 0.5**power * term, term * (3 - 2 * term) ** 2
    return 10 * jnp.mean(total) ** 3 + 10 / len(x) * _outside(x)


def schaffers(x: Array, own: Instance) -> Array:
    z = matmul(own.second, _skewed(_turned(x, own), 0.5))
    size = jnp.log(z[:-1] ** 2 + z[1:] ** 2)
    return jnp.mean(jnp.exp(size / 4) * (1 + _sine(50 * jnp.exp(size / 10)) ** 2)) ** 2 + 10 * _outside(x)


def griewank_rosenbrock(x: Array, own: Instance) -> Array:
    terms = _rosenbrock_terms(_turned(x, own))
    return 10 * jnp.mean(terms / 4000 + ripple(terms / (2 * np.pi)))


def schwefel(x: Array, own: Instance) -> Array:
    shift = 2 * jnp.sign(own.x_opt) * x - SCHWEFEL_OPTIMUM
    z = 100 * (_graded(x, 10**0.5) * (shift + 0.25 * jnp.pad(shift[:-1], (1, 0))) + SCHWEFEL_OPTIMUM)
    return 0.01 * (418.9828872724339 - jnp.mean(z * _sine(jnp.sqrt(jnp.abs(z))))) + 100 * _outside(z / 100)


def gallagher(x: Array, own: Instance) -> Array:
    z = _turned(x, own)
    highest = jnp.max(matmul(own.peaks, jnp.concatenate([z**2, z, jnp.ones_like(z[:1])])))
    return _oscillated(-10 * jnp.expm1(highest)) ** 2 + _outside(x)


def katsuura(x: Array, own: Instance) -> Array:
    z, dim = _turned(x, own), len(x)
    teeth = sum(jnp.abs(2.0**power * z - jnp.round(2.0**power * z)) / 2.0**power for power in range(1, 33))
    growth = jnp.sum(jnp.log1p(jnp.asarray(np.arange(1, dim + 1), x.dtype) * teeth))
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * growth) + _outside(x)


def lunacek(x: Array, own: Instance) -> Array:
    dim, shift = len(x), 2 * jnp.sign(own.x_opt) * x - LUNACEK_CENTER
    depth = 1 - 0.5 / ((dim + 20) ** 0.5 - 4.1)
    apart = LUNACEK_CENTER + ((LUNACEK_CENTER**2 - 1) / depth) ** 0.5
    funnels = jnp.minimum(jnp.sum(shift**2), dim + depth * jnp.sum((shift + apart) ** 2))
    return funnels + 10 * jnp.sum(ripple(matmul(own.first, shift))) + 1e4 * _outside(x)


# By their numbers. Some differ only in their matrices.
FUNCTIONS: dict[int, Callable[[Array, Instance], Array]] = dict(
    enumerate(
        (
            *(sphere, ellipsoid, rastrigin, bueche_rastrigin, linear_slope),
            *(attractive_sector, step_ellipsoid, rosenbrock, rosenbrock),
            *(ellipsoid, discus, bent_cigar, sharp_ridge, different_powers),
            *(rastrigin, weierstrass, schaffers, schaffers, griewank_rosenbrock),
            *(schwefel, gallagher, gallagher, katsuura, lunacek),
        ),
        start=1,
    )
)
