"""Where a quadratic model is least, near a search distribution."""

import math

import numpy as np
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import damped_solutions, matmul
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

    def newton(z: Array) -> Array:
        point = gaussian.mean + matmul(z, factor)
        slope, bend = (xp.ones_like(z), 0) if region.box is None else region.box.derivatives(point)
        gradient, through = (
            model.gradient(region.fold(point[None])[0]),
            matmul(factor * slope[None], model.axes),
        )
        hessian = matmul(matmul(through, model.curvature), through.T)
        if region.box is not None:
            hessian = hessian + matmul(factor * (bend * gradient)[None], factor.T)
        downhill = -matmul(factor, slope * gradient)
        unit = xp.maximum(xp.linalg.norm(downhill) / math.sqrt(dim), xp.finfo(dtype).tiny)
        system = xp.concatenate([hessian, downhill[:, None]], axis=1) / unit
        tried = xp.concatenate([z[None], z[None] + damped_solutions(system, xp.array(_DAMPINGS, dtype))])
        rise = model.rise(region.fold(gaussian.points(gaussian.steps(tried))))
        near = xp.linalg.norm(tried, axis=1) <= _REACH * math.sqrt(dim)
        return tried[xp.argmin(xp.where(near & xp.isfinite(rise), rise, xp.inf))]

    return lazy.repeated(1 if region.box is None else _STEPS_WITH_BOUNDS, newton, xp.zeros(dim, dtype))
