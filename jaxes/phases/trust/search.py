"""The search: each round evaluates the best point of the models, or one that makes them more certain.

It follows COBYQA (Ragonneau, 2022) in outline. The trust region takes the shape of the Lagrangian's level
sets, and no step is taken whose gain the objective's resolution would hide. Points are within the box.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxes.numerics.linalg import nonzero
from jaxes.phases.trust import quadratics, resolution
from jaxes.phases.trust.quadratics import Quadratics
from jaxes.phases.trust.resolution import Errors
from jaxes.phases.trust.samples import Neighbors
from jaxes.phases.trust.subproblem import Walls, best_step
from jaxes.support.stored_names import stored_as

Sides = tuple[np.ndarray, np.ndarray]
FIRST_RADIUS = 0.3141592653589793  # With all its digits, so that an exact objective gives all of its own.
_SMALLEST, _LARGEST, _CERTAIN = 1e-12, 1e8, 1e-4  # Radii. At the last, a point without a better step is done.
_POOR = 4.0  # The variance of a slope, beside about 1 from points that are well placed.
_BAD, _GOOD = 0.1, 0.7  # Shares of the predicted gain.
_WIDER, _MOST_WIDENINGS = 8.0, 3
_RESHAPING, _MOST_CONDITION = 0.2, 1e4
_ROUNDS, _ROUNDS_PER_VARIABLE, _MOST_FAILURES = 100, 60, 6


class Purpose(enum.IntEnum):
    """Of a round. The numbers are stored."""

    FIRST = 0  # A point beside the start in each variable.
    STEP = 1
    GEOMETRY = 2
    SETTLED = 3  # It has ended at an optimum, as far as the resolution shows.
    GIVEN_UP = 4


@stored_as("objective weights margins")
class Merit(NamedTuple):
    """What compares points that may be infeasible."""

    objective: float  # Its weight is 0 while no feasible point is within reach.
    weights: np.ndarray
    margins: np.ndarray  # Steps aim so far inside, since a point that misses by rounding does not count.

    def of(self, values: np.ndarray) -> Any:
        return self.objective * values[..., 0] + np.maximum(values[..., 1:] + self.margins, 0) @ self.weights

    def spread(self, errors: np.ndarray) -> float:
        return float(self.objective * errors[0] + errors[1:] @ self.weights)


@stored_as("purpose point predicted length poor")
class Move(NamedTuple):
    purpose: int
    point: np.ndarray
    predicted: np.ndarray
    length: float  # In radii.
    poor: bool  # Whether the points left some slope uncertain.


@stored_as(
    "samples curvatures shape axes radius merit weights move misses noise precision errors rounds "
    "failures surveys widenings"
)
class TrustRegion(NamedTuple):
    samples: Neighbors
    curvatures: np.ndarray
    shape: np.ndarray  # The logarithm of the Lagrangian's curvature, lately, without its trace.
    axes: np.ndarray  # Of the trust region, as columns, at a radius of 1.
    radius: float
    merit: Merit
    weights: np.ndarray  # Those of the merit, when it last included the objective.
    move: Move
    misses: np.ndarray  # Of the last step's predictions.
    noise: np.ndarray  # For each output, the least difference that counts; and
    precision: float = 0.0  # the most that this is of an output's size.
    errors: Errors = Errors()
    rounds: int = 0
    failures: int = 0  # In a row, as are
    surveys: int = 0  # the rounds for geometry.
    widenings: int = 0  # Of a radius within which no gain could be seen.

    @classmethod
    def at(cls, point: np.ndarray, count: int, radius: float = FIRST_RADIUS) -> "TrustRegion":
        """For `count` constraints. The start is to be `told` too."""
        dim, each, every = len(point), np.zeros(count), np.zeros(1 + count)
        return cls(
            samples=Neighbors.none(dim, count),
            curvatures=np.zeros((1 + count, dim, dim)),
            shape=np.zeros((dim, dim)),
            axes=np.eye(dim),
            radius=radius,
            merit=Merit(1.0, each, each),
            weights=each,
            move=Move(Purpose.FIRST, point, every, 1.0, False),
            misses=every,
            noise=every,
        )

    @property
    def ended(self) -> bool:
        return bool(self.move.purpose >= Purpose.SETTLED)

    @property
    def size(self) -> int:
        """The points that the round waits for."""
        return len(self.axes) if self.move.purpose == Purpose.FIRST else 1

    def offer(self, row: int, sides: Sides, draws: np.ndarray) -> np.ndarray:
        """Rows from `size` on are for workers that would be idle. `draws` are normal."""
        point, (lower, upper) = self.move.point, sides
        if row >= self.size:
            reach = self.radius * max(self.move.length, 0.1) * 0.7
            return np.clip(point + reach * self.axes @ draws / np.linalg.norm(draws), *sides)
        if self.move.purpose != Purpose.FIRST:
            return point
        upwards = upper[row] - point[row] >= min(self.radius, point[row] - lower[row])
        return np.clip(point + self.axes[row] * (self.radius if upwards else -self.radius), *sides)

    def told(self, point: np.ndarray, values: np.ndarray, awaited: bool) -> "TrustRegion":
        """After any point. It is `awaited` if it is one of the round's first `size`."""
        samples, move, decides = self.samples, self.move, awaited and self.move.purpose != Purpose.FIRST
        if not samples.admits(values):
            return (
                self._replace(radius=self.radius * 0.4 * move.length, failures=self.failures + 1)
                if decides
                else self
            )
        before = self.merit.of(samples.here) if samples.size else np.inf
        gain = before - self.merit.of(values)
        leads = gain > 0 and not (move.purpose == Purpose.FIRST and samples.size and values.size > 1)
        new = self._replace(samples=samples.added(point, values, leads, np.linalg.inv(self.axes)))
        if not decides:
            return new
        new, misses = new._replace(failures=0), abs(values - move.predicted)
        if move.purpose == Purpose.GEOMETRY:
            return new._replace(move=move._replace(poor=False), surveys=self.surveys + 1)
        share = gain / (before - self.merit.of(move.predicted))
        if share < _BAD:
            factor = max(0.8 * move.length, 0.5) if move.poor else max(0.5 * move.length, 0.1)
        else:
            factor = max(move.length * (2 if share >= _GOOD else 1), 0.5)
        length = self.radius * max(move.length, 0.1)
        errors = (
            Errors()
            if 0.3 < share < 3 or not self.merit.objective
            else self.errors.after(self.merit.spread(misses), length)
        )
        new = new._replace(radius=self.radius * factor, misses=misses, errors=errors, surveys=0)
        if errors.are_noise(length) and share < _BAD and not move.poor:
            return new._at_noise(misses[0])
        return new._replace(move=move._replace(poor=share < _BAD))

    def _ending(self, settled: Any) -> "TrustRegion":
        settled = settled and np.all(self.samples.here[1:] <= 0) and np.ptp(self.samples.known[:, 0]) > 0
        return self._replace(
            move=self.move._replace(purpose=Purpose.SETTLED if settled else Purpose.GIVEN_UP)
        )

    def _at_noise(self, noise: float) -> "TrustRegion":
        share = float(noise / nonzero(abs(self.samples.here[0])))
        return self._replace(precision=max(self.precision, share * (share < 1e-3)))._ending(share < 1e-6)

    def advanced(self, sides: Sides) -> "TrustRegion":
        """Once the round is over. Its `move.poor` then says whether the points are under suspicion."""
        search, suspect = self._replace(rounds=self.rounds + 1), bool(self.move.poor)
        if self.ended:
            return self
        spent = self.rounds > _ROUNDS + _ROUNDS_PER_VARIABLE * len(self.axes)
        if spent or self.failures >= _MOST_FAILURES or self.samples.size < 2:
            return self._ending(False)
        try:
            while _SMALLEST < search.radius < _LARGEST:
                planned = search._planned(sides, suspect)
                if planned.move.length or planned.ended:
                    return planned
                search, suspect = planned, False
        except (np.linalg.LinAlgError, FloatingPointError, RuntimeError):
            pass  # The values are beyond what a model can hold.
        return search._ending(False)

    def _modelled(self) -> tuple["TrustRegion", Quadratics, np.ndarray]:
        samples, axes = self.samples, self.radius * self.axes
        inverse, others = np.linalg.inv(axes), np.arange(samples.size) != samples.center
        grids = np.array(list(map(resolution.spacing, samples.known.T, samples.here)))
        noise = grids / 2 + 4e-16 * abs(samples.here)
        old = Quadratics(samples.here, 0 * axes[:1], axes.T @ self.curvatures @ axes)
        models, doubt = quadratics.fitted(
            old,
            samples.steps(inverse)[others],
            samples.known[others],
            noise,
            np.append(self.merit.objective, self.merit.weights),
        )
        if not (np.isfinite(models.slopes).all() and np.isfinite(np.sum(models.curvatures**2))):
            raise FloatingPointError
        curvatures = inverse.T @ models.curvatures @ inverse
        curvatures = (curvatures + curvatures.transpose(0, 2, 1)) / 2
        sizes = abs(samples.here) + np.linalg.norm(models.slopes @ inverse, axis=1)
        precision = float(np.max(grids / 2 / nonzero(sizes)))
        return self._replace(curvatures=curvatures, noise=noise, precision=precision), models, doubt

    def _planned(self, sides: Sides, suspect: bool) -> "TrustRegion":
        """The move has no length if only another radius can tell whether the search is done."""
        new, models, doubt = self._modelled()
        variances, directions = np.linalg.eigh(doubt)
        poor, axes, center = bool(variances[-1] > _POOR), self.radius * self.axes, self.samples.point
        if (variances[-1] > 1e10 and self.surveys < 2 * len(center)) or (suspect and poor):
            return new._for_geometry(models, directions[:, -1], sides)

        margins = new._margins(models)
        walls = Walls.of(axes, center - sides[0], sides[1] - center)
        step, multipliers, restores = best_step(
            models._replace(values=models.values + np.append(0, margins)), walls
        )
        predicted, length = models.at(step), float(np.linalg.norm(step))
        merit = _merit_for(models, predicted, Merit(1.0, self.weights, margins), multipliers, restores)
        new = new._replace(merit=merit, weights=self.weights if restores else merit.weights)
        noise = merit.spread(new.noise)
        least = 0.3 * 2 ** min(self.errors.steps, 6) * noise if np.all(models.values[1:] <= 0) else 0
        if merit.of(models.values) - merit.of(predicted) > least and length * self.radius > 1e-13:
            move = Move(Purpose.STEP, np.clip(center + axes @ step, *sides), predicted, length, poor)
            return new._replace(move=move)._reshaped(np.append(1, multipliers))
        again = new._replace(move=self.move._replace(length=0.0))
        if length > 0.9 and self.widenings < _MOST_WIDENINGS and self.radius < 1:
            return again._replace(radius=_WIDER * self.radius, errors=Errors(), widenings=self.widenings + 1)
        bend = np.linalg.norm(np.tensordot(np.append(1, multipliers), models.curvatures, 1), 2)
        last = self.radius < _CERTAIN or bend <= 1e3 * noise
        # A model that has just erred is not taken at its word.
        if (poor or (last and merit.spread(self.misses) > 3 * noise)) and self.surveys < len(center):
            return new._for_geometry(models, directions[:, -1], sides)
        if last:
            return new._ending(True)
        return again._replace(radius=0.2 * self.radius)

    def _margins(self, models: Quadratics) -> np.ndarray:
        """Between the two sides of an equality, they take at most half of the room."""
        sizes = nonzero(np.linalg.norm(models.slopes[1:], axis=1))
        rounding = 4e-16 * sizes / self.radius * (1 + abs(self.samples.point).max())
        margins = np.minimum(0.2 * self.misses[1:], 0.02 * sizes) + self.noise[1:] + rounding
        normals, levels = models.slopes[1:] / sizes[:, None], models.values[1:] / sizes
        gaps = np.where(normals @ normals.T < 1e-8 - 1, -(levels[None] + levels[:, None]) / 2, np.inf)
        room = gaps.min(axis=1, initial=np.inf)
        return np.where(room < 0.02, np.minimum(np.maximum(room, 0) * sizes / 2, 5 * margins), margins)

    def _for_geometry(self, models: Quadratics, direction: np.ndarray, sides: Sides) -> "TrustRegion":
        """Along `direction` or against it, whichever the bounds leave room for, or the models prefer."""
        axes, center = self.radius * self.axes, self.samples.point
        ends = np.clip(center[None] + np.outer([1, -1], axes @ direction), sides[0][None], sides[1][None])
        steps = np.linalg.solve(axes, (ends - center[None]).T).T
        reach, merits = abs(steps @ direction), self.merit.of(models.values[None] + steps @ models.slopes.T)
        side = (merits.argmin() + self.failures) % 2 if reach.min() > 0.7 * reach.max() else reach.argmax()
        move = Move(Purpose.GEOMETRY, ends[side], models.values, 1.0, False)
        return self._replace(move=move, radius=self.radius * (0.5 if reach.max() < 0.1 else 1))

    def _reshaped(self, multipliers: np.ndarray) -> "TrustRegion":
        bends, directions = np.linalg.eigh(np.tensordot(multipliers, self.curvatures, 1))
        if self.samples.size <= 2 * len(bends) + 1 or not bends.any():
            return self
        logarithms = np.log(np.maximum(abs(bends) / abs(bends).max(), 1 / _MOST_CONDITION))
        wanted = directions * (logarithms - logarithms.mean())[None] @ directions.T
        shape = self.shape + _RESHAPING * (wanted - self.shape)
        logarithms, directions = np.linalg.eigh(shape)
        return self._replace(shape=shape, axes=directions * np.exp(-logarithms / 2)[None])


def _merit_for(
    models: Quadratics, predicted: np.ndarray, old: Merit, multipliers: np.ndarray, restores: bool
) -> Merit:
    """One by which a step that reduces the violation is a gain."""
    units: Any = 1 / nonzero(np.linalg.norm(models.slopes[1:], axis=1))
    if restores:
        return Merit(0.0, units, old.margins)
    merit = old._replace(weights=np.maximum(1.5 * multipliers, (old.weights + multipliers) / 2))
    closer = Merit(0.0, units, old.margins).of(np.array([models.values, predicted])) @ [1, -1]
    lacking = (
        0.3 * abs(models.values[0] - predicted[0]) + 1e-300 - (merit.of(models.values) - merit.of(predicted))
    )
    return (
        merit._replace(weights=merit.weights + units * lacking / closer)
        if min(closer, lacking) > 0
        else merit
    )
