"""The covariances of compiled fits, at their answers. They are computed after the runs, and not counted."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.numerics import backend
from jaxes.numerics.arrays import on_host
from jaxes.numerics.covariance import of_residuals
from jaxes.objectives.tracing import Traced
from jaxes.programs import compiling, executables
from jaxes.run import memory
from jaxes.run.job import Job
from jaxes.support.pytree import is_built_in

_MOST_AT_ONCE, _BYTES = 256, 2**24


def _jacobians(traced: Traced, data_sets: Any, points: jax.Array) -> Any:
    return jax.vmap(lambda data_set, x: traced.on(data_set).outcome_at(x)[3:5])(data_sets, points)


def covariances(
    job: Job,
    traced: Traced,
    searched: Any,
    device: Any,
    points: np.ndarray,
    data: Callable[[np.ndarray], Any],
) -> np.ndarray:
    """`data` gives the data sets of some of the rows."""
    found = np.full((*points.shape, points.shape[1]), np.nan, points.dtype)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not known.size:
        return found
    with job.precision(), backend.targeting(device):
        jitted, one = (
            compiling.Program(_jacobians, traced.function).jitted(),
            (traced, data(known[:1]), points[:1]),
        )
        equations = executables.once(jitted, one, lambda: backend.equations_of(jitted.trace(*one).jaxpr))
        most = np.clip(_BYTES // memory.largest(equations), 1, min(_MOST_AT_ONCE, 2 * len(points) - 1))
        count, hazards = 1 << (int(most).bit_length() - 1), compiling.hazards(equations)
        program = compiling.Program(
            _jacobians, traced.function, (), hazards, device.platform, compiling.Effort.SMALL
        )
        for first in range(0, len(known), count):
            rows = known[np.minimum(first + np.arange(count), len(known) - 1)]
            arguments = traced, data(rows), points[rows]
            parts = executables.compiled(program, arguments, device, lambda: is_built_in(traced))(*arguments)
            with on_host():
                residuals, jacobians = (np.asarray(part, float) for part in parts)
                found[rows] = of_residuals(
                    residuals, jacobians, searched, traced.error_of_jacobian(points.dtype)
                )
    return found
