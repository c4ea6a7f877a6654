"""Quadratic models of the objective and the constraints, from the same few points.

As in Powell's methods, the curvature changes as little as the values allow. But terms of the third and fourth
degree take up what a quadratic cannot explain, so distant points are of use and do little harm.
"""

from typing import NamedTuple

import numpy as np

# The expected sizes of those terms at the edge of the trust region, beside that of a change in curvature.
_CUBIC, _QUARTIC = 0.1, 0.005


class Quadratics(NamedTuple):
    """With a row for the objective, and one for each constraint. The trust region is the unit ball."""

    values: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def at(self, step: np.ndarray) -> np.ndarray:
        return self.values + (self.slopes + self.curvatures @ step / 2) @ step

    def slopes_at(self, step: np.ndarray) -> np.ndarray:
        return self.slopes + self.curvatures @ step


def fitted(
    old: Quadratics, steps: np.ndarray, values: np.ndarray, noise: np.ndarray, weights: np.ndarray
) -> tuple[Quadratics, np.ndarray]:
    """The models through `old.values` at the centre; and the covariance of their slopes, without units.

    `steps` and `values` are those of the other points. Each output has a `noise`, which counts by its weight.
    """
    (count, dim), rises = steps.shape, values - old.values[None]
    products = steps @ steps.T
    kernel = products**2 * (1 + _CUBIC**2 * products + _QUARTIC**2 * products**2)
    changes = 0.1 * np.linalg.norm(old.curvatures, axis=(1, 2)) + 0.01 * np.quantile(abs(rises), 0.2, axis=0)
    change, error = changes @ weights, noise @ weights
    kernel += np.eye(count) * (1 if change <= error else (error / change) ** 2)
    scales = (kernel.diagonal() + 1e-6 * products.diagonal() + 1e-100) ** -0.5
    system = np.diag(np.repeat([1e-12, -1e-14], [count, dim]))
    system[:count, :count] += kernel * np.outer(scales, scales)
    system[:count, count:] = steps * scales[:, None]
    system[count:, :count] = system[:count, count:].T
    misses = rises - np.sum(steps @ old.curvatures * steps[None], axis=2).T / 2
    sides = np.zeros((count + dim, len(old.values) + dim))
    sides[:count, :-dim], sides[count:, -dim:] = misses * scales[:, None], -np.eye(dim)
    solution = np.linalg.solve(system, sides)
    shares = solution[:count, :-dim].T * scales[None]
    curvatures = old.curvatures + 2 * (steps.T[None] * shares[:, None]) @ steps
    return Quadratics(old.values, solution[count:, :-dim].T, curvatures), solution[count:, -dim:]
