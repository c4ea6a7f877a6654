"""The best step on the models, within the unit ball and the bounds.

From an infeasible centre, a first part of it reduces the violation, as Byrd and Omojokun proposed.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxes.phases.trust.quadratics import Quadratics

_FOR_FEASIBILITY = 0.8  # Of the radius.


class Walls(NamedTuple):
    """The bounds, as normals·step <= distances."""

    normals: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(cls, axes: np.ndarray, below: np.ndarray, above: np.ndarray) -> "Walls":
        """A step moves the point by axes·step, and has so much room `below` and `above`."""
        lengths = np.tile(np.linalg.norm(axes, axis=1), 2)
        distances = np.concatenate([above, below]) / lengths
        return cls(
            (np.concatenate([axes, -axes]) / lengths[:, None])[distances < 1], distances[distances < 1]
        )

    def with_ball(self, radius: float) -> dict[str, Any]:
        return {
            "type": "ineq",
            "fun": lambda step: np.append(
                self.distances - self.normals @ step, (radius**2 - step @ step) / 2
            ),
            "jac": lambda step: -np.vstack([self.normals, step]),
        }


class ModelStep(NamedTuple):
    step: np.ndarray
    multipliers: np.ndarray
    restores: bool  # Whether no feasible point is within reach.


def _within_ball(slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """By Newton's method on the damping (Moré and Sorensen, 1983)."""
    bends, directions = np.linalg.eigh(curvature)
    along, damping = slope @ directions, max(0, -bends[0]) + 1e-14 * (1 + abs(bends).max())
    for _ in range(30):
        step = along / (bends + damping)
        if (length := np.linalg.norm(step)) < 1.01:
            break
        damping += (length - 1) * length**2 / np.sum(step**2 / (bends + damping))
    return -directions @ step


def _least(function: Any, start: np.ndarray, constraints: list[Any], tolerance: float) -> Any:
    from scipy.optimize import minimize  # It is slow to import.

    with warnings.catch_warnings(action="ignore"):
        options = {"ftol": tolerance, "maxiter": 40}
        return minimize(function, start, jac=True, method="SLSQP", constraints=constraints, options=options)


def _towards_feasibility(models: Quadratics, walls: Walls) -> tuple[np.ndarray, np.ndarray]:
    """The step, and the violations that remain."""

    def violation(step: np.ndarray) -> tuple[float, np.ndarray]:
        misses = np.maximum(models.at(step)[1:], 0)
        return misses @ misses / 2, misses @ models.slopes_at(step)[1:]

    step = np.zeros_like(models.slopes[0])
    if (before := violation(step)[0]) > 0:
        found = _least(violation, step, [walls.with_ball(_FOR_FEASIBILITY)], 2e-10 * before)
        step = found.x if found.fun < before and found.x @ found.x < 1 else step
    left = np.maximum(models.at(step)[1:], 0)
    return step, left * (left > 1e-3 * np.sqrt(2 * before))


def _multipliers(models: Quadratics, walls: Walls, step: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    slopes, active = models.slopes_at(step), models.at(step)[1:] > -1e-6
    multipliers = np.zeros(len(active))
    if active.any():
        normals = np.vstack(
            [slopes[1:][active], walls.normals[walls.distances - walls.normals @ step < 1e-6]]
        )
        damped = np.vstack([normals.T, 1e-4 * np.eye(len(normals))])
        wanted = np.append(-slopes[0], np.zeros(len(normals)))
        multipliers[active] = nnls(damped, wanted, maxiter=100 * len(normals))[0][: active.sum()]
    return multipliers


def best_step(given: Quadratics, walls: Walls) -> ModelStep:
    sizes = np.linalg.norm(given.slopes, axis=1) + 0.005 * np.linalg.norm(given.curvatures, axis=(1, 2))
    sizes[sizes == 0] = 1
    values = np.append(0, given.values[1:]) / sizes
    models = Quadratics(values, given.slopes / sizes[:, None], given.curvatures / sizes[:, None, None])
    step = _within_ball(models.slopes[0], models.curvatures[0])
    if np.all(walls.normals @ step <= walls.distances) and np.all(models.at(step)[1:] <= 0):
        return ModelStep(step, np.zeros(len(sizes) - 1), False)

    step, left = _towards_feasibility(models, walls)
    limits = {
        "type": "ineq",
        "fun": lambda z: left - models.at(z)[1:],
        "jac": lambda z: -models.slopes_at(z)[1:],
    }
    constraints = [walls.with_ball(1), *[limits] * bool(left.size)]
    found = _least(lambda z: (models.at(z)[0], models.slopes_at(z)[0]), step, constraints, 1e-9).x
    if found @ found < 1.1 and np.all(models.at(found)[1:] - left < 1e-3):
        step = found
    return ModelStep(step, _multipliers(models, walls, step) * sizes[0] / sizes[1:], bool(left.any()))
