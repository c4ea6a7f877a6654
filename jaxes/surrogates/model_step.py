"""Where a quadratic model is least, near a search distribution."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.numerics.linalg import matmul, solve_symmetric
from jaxes.operators.gaussian import Gaussian
from jaxes.space.region import Region
from jaxes.surrogates.quadratic import Paraboloid

# A model is believed this many typical steps from the mean.
_REACH = 2
# Levenberg's dampings. On a linear model, a damping of 1 gives a step of typical length.
_DAMPINGS = (0, *np.geomspace(1e-3, 4, 7))
# Through the fold of the bounds, the model is no longer quadratic.
_STEPS_WITH_BOUNDS = 3


def model_step(model: Paraboloid, gaussian: Gaussian, region: Region) -> Array:
    """The z that the model likes best, among damped Newton steps; zero if none promises anything."""
    dim, dtype, factor = region.dim, region.dtype, gaussian.sigma * gaussian.factor

    def with_slope(point: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda point: region.fold(point[None])[0], (point,), (jnp.ones_like(point),))

    def newton(_: Array, z: Array) -> Array:
        point = gaussian.mean + matmul(z, factor)
        (x, slope), (_, bend) = jax.jvp(with_slope, (point,), (jnp.ones_like(point),))
        gradient, through = model.gradient(x), matmul(factor * slope[None], model.axes)
        hessian = matmul(matmul(through, model.curvature), through.T)
        if region.box is not None:
            hessian = hessian + matmul(factor * (bend * gradient)[None], factor.T)
        downhill = -matmul(factor, slope * gradient)
        unit = jnp.maximum(jnp.linalg.norm(downhill) / math.sqrt(dim), jnp.finfo(dtype).tiny)
        system = jnp.concatenate([hessian, downhill[:, None]], axis=1) / unit

        def damped(damping: Array) -> Array:
            step, definite = solve_symmetric(system + damping * jnp.eye(dim, dim + 1, dtype=dtype))
            return z + jnp.where(definite, step, 0)

        tried = jnp.concatenate([z[None], jax.vmap(damped)(jnp.array(_DAMPINGS, dtype))])
        rise = model.rise(region.fold(gaussian.points(gaussian.steps(tried))))
        near = jnp.linalg.norm(tried, axis=1) <= _REACH * math.sqrt(dim)
        return tried[jnp.argmin(jnp.where(near & jnp.isfinite(rise), rise, jnp.inf))]

    return lax.fori_loop(0, 1 if region.box is None else _STEPS_WITH_BOUNDS, newton, jnp.zeros(dim, dtype))
