"""Four functions of the CEC 2005 benchmark (Suganthan et al.), with the data that `optproblems` ships."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.linalg import matmul
from jaxes.problems import functions
from jaxes.problems.problem import Definition
from jaxes.problems.trigonometry import ripple, sin_pi, weierstrass
from jaxes.support import checks, extras

_STRETCHES = (1.0, 10.0, 5 / 60, 5 / 32, 5 / 100)


def _official(number: int, dim: int | None) -> tuple[Any, int]:
    dim = 10 if dim is None else checks.whole("dim", dim)
    if dim > 100:
        raise ValueError(f"the data of cec2005-f{number} covers 100 variables, not dim = {dim}; lower dim.")
    cec2005 = extras.require("optproblems.cec2005", "cec", f"the data of cec2005-f{number}")
    return getattr(cec2005, f"F{number}"), dim


def _f1(x: Array, center: Array, bias: Array) -> Array:
    return functions.sphere(x - center) + bias


def _f9(x: Array, center: Array, bias: Array) -> Array:
    return functions.rastrigin(x - center) + bias


def f1(dim: int | None) -> Definition:
    official, dim = _official(1, dim)
    center = np.array(official.offsets[:dim])
    return Definition.around_zero(_f1, (center, official.bias), 100.0, center, official.bias)


def f9(dim: int | None) -> Definition:
    official, dim = _official(9, dim)
    center = np.array(official.offsets[:dim])
    return Definition.around_zero(_f9, (center, official.bias), 5.0, center, official.bias)


def _f12(x: Array, a: Array, b: Array, goal: Array, bias: Array) -> Array:
    sine, cosine = sin_pi(x / math.pi), sin_pi(x / math.pi + 0.5)
    return functions.sphere(goal - matmul(sine, a) - matmul(cosine, b)) + bias


def f12(dim: int | None) -> Definition:
    official, dim = _official(12, dim)
    a, b = (np.array(matrix, float)[:dim, :dim].T for matrix in (official.a, official.b))
    center = np.array(official.alpha[:dim])
    data = a, b, np.sin(center) @ a + np.cos(center) @ b, official.bias
    return Definition.around_zero(_f12, data, math.pi, center, official.bias)


def _weierstrass(z: Array) -> Array:
    return jnp.sum(weierstrass(z))


def _griewank(z: Array) -> Array:
    turns = z / (2 * np.pi * np.sqrt(np.arange(1, z.size + 1))).astype(z.dtype)
    return functions.sphere(z) / 4000 + (1 - jnp.prod(1 - ripple(turns)))


_PARTS = (functions.rastrigin, _weierstrass, _griewank, functions.ackley, functions.sphere)


def _parts(x: Array, centers: Array) -> Array:
    """Each kind of function is used twice."""
    pairs = zip(_PARTS, centers.reshape(5, 2, -1), _STRETCHES, strict=True)
    return jnp.concatenate(
        [jax.vmap(part)((x[None] - pair) * (1 / stretch)) for part, pair, stretch in pairs]
    )


def _f15(x: Array, centers: Array, heights: Array, bias: Array) -> Array:
    logs = -jnp.sum(jnp.square(x[None] - centers), axis=1) / (2 * x.size)
    # Relative to the largest weight, so that far from all centres they do not underflow together.
    weights = jnp.where(logs == logs.max(), 1, jnp.exp(logs - logs.max()) * -jnp.expm1(10 * logs.max()))
    values = 2000 * _parts(x, centers) / heights + np.arange(0, 1000, 100, dtype=x.dtype)
    return jnp.sum(weights * values) / jnp.sum(weights) + bias


def f15(dim: int | None) -> Definition:
    official, dim = _official(15, dim)
    centers = np.array(official.offsets)[:, :dim]
    heights = np.array(official(dim).hybrid_composition_function.f_max)
    return Definition.around_zero(_f15, (centers, heights, official.bias), 5.0, centers[0], official.bias)
