"""Sequential quadratic programming from finite differences, in rounds of points that are evaluated together.

A round holds a trial point, a difference in each variable beside it, and shorter steps in the rows left over.
So a step that succeeds has its gradients at once. Points are within the box, in search coordinates.
"""

from typing import NamedTuple

from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, nonzero
from jaxes.phases import quadratic_program
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_DIFFERENCE, _SHORTER = 3e-8, 0.3
# Beside a slope of length 1.
_PRICE = 1e5
# A margin for which the constraints leave no room shrinks by this factor, until it fits.
_NARROWER, _MOST_TRIES = 0.03, 16
_MOST_FAILURES, _MOST_IDLE = 6, 3


@stored_as("point values slopes curvature multipliers weights step planned radius rounds failures idle")
class SQP(NamedTuple):
    point: Array
    values: Array  # The objective's, then the constraints'; and
    slopes: Array  # a row for each.
    curvature: Array  # Of the Lagrangian.
    multipliers: Array
    weights: Array  # Of the violations, when two points are compared.
    step: Array  # To the next trial point.
    planned: Array  # Its length before any shortening.
    radius: Array
    rounds: Array  # That have succeeded.
    failures: Array  # Rounds in a row that have not.
    idle: Array  # Rounds in a row that gained next to nothing.

    @classmethod
    def at(cls, point: Array, count: int) -> "SQP":
        zeros, none = xp.zeros(count + 1, point.dtype), xp.int32(0)
        zero, each = zeros[0], zeros[1:]
        slopes, curvature = xp.outer(zeros, point), xp.eye(len(point), dtype=point.dtype)
        return cls(point, zeros, slopes, curvature, each, each, 0 * point, zero, zero + 4, none, none, none)

    @property
    def stationary(self) -> Array:
        """Whether no step is called for, although the objective has a slope."""
        return (
            (self.rounds >= 3)
            & (self.planned < 1e-5 * (1 + xp.abs(self.point).max()))
            & xp.any(self.slopes[0] != 0)
        )

    @property
    def ended(self) -> Array:
        patience = xp.where(self.rounds == 0, 1, _MOST_FAILURES)
        return (self.failures >= patience) | (self.idle >= _MOST_IDLE) | ~xp.isfinite(self.step).all()


def tidied(points: Array, region: Region) -> Array:
    """Constraints may hold only at zero or on a bound, which a search would miss by rounding for ever."""
    lower, upper = (side[None] for side in region.sides)
    dust = 1e-15 * (1 + xp.abs(points).max(axis=1, keepdims=True))
    points = xp.where(xp.abs(points) < dust, 0, points)
    return xp.where(
        points < lower + dust, lower - dust, xp.where(points > upper - dust, upper + dust, points)
    )


def _trial(descent: SQP, region: Region) -> tuple[Array, Array]:
    """The point, and its differences, which lead away from the nearer bound."""
    lower, upper = region.sides
    trial = tidied(xp.clip(descent.point + descent.step, lower, upper)[None], region)[0]
    size = _DIFFERENCE * xp.maximum(xp.abs(trial), 1)
    size = size if region.precision is None else xp.maximum(size, region.precision**0.5)
    return trial, (trial + xp.where(upper - trial < trial - lower, -size, size)) - trial


def _shares(rows: int, region: Region) -> Array:
    return _SHORTER ** xp.arange(1, rows - region.dim, dtype=region.dtype)


def points(descent: SQP, region: Region, rows: int) -> Array:
    trial, differences = _trial(descent, region)
    shorter = descent.point[None] + xp.outer(_shares(rows, region), trial - descent.point)
    return xp.concatenate([trial[None], trial[None] + xp.diag(differences), shorter])


def _merit(values: Array, weights: Array) -> Array:
    merit = values[:, 0] + xp.sum(weights[None] * xp.maximum(values[:, 1:], 0), axis=1)
    return xp.where(xp.isfinite(merit), merit, xp.inf)


def after(descent: SQP, region: Region, values: Array) -> SQP:
    """`values` has a row for each of the round's points, with NaN where one failed."""
    dim, (trial, differences) = region.dim, _trial(descent, region)
    slopes = ((values[1 : dim + 1] - values[:1]) / differences[:, None]).T
    merits, before = _merit(values, descent.weights), _merit(descent.values[None], descent.weights)[0]
    success = xp.isfinite(slopes).all() & ((descent.rounds == 0) | (merits[0] < before))

    shorter, shares = merits[dim + 1 :], _shares(len(values), region)
    share = xp.where(shorter.min() < before, shares[shorter.argmin()], shares[-1] * _SHORTER)
    step = share * descent.step
    failed = descent._replace(
        step=step,
        failures=descent.failures + 1,
        radius=xp.maximum(descent.radius * 0.5, 3 * xp.abs(step).max()),
    )

    moved = trial - descent.point
    precision = 1e-13 if region.precision is None else xp.maximum(region.precision, 1e-13)
    slight = (before - merits[0] <= precision * xp.abs(before)) | xp.all(
        xp.abs(moved) < 1e-4 * xp.abs(differences)
    )
    advanced = descent._replace(
        point=trial,
        values=values[0],
        slopes=slopes,
        curvature=_curvature(descent, moved, slopes),
        radius=xp.maximum(descent.radius, 3 * xp.abs(moved).max()),
        rounds=descent.rounds + 1,
        failures=xp.int32(0),
        idle=xp.where(slight & (descent.rounds > 0), descent.idle + 1, 0),
    )
    return lazy.either(success, _planned(advanced, region, xp.abs(moved).max()), failed)


def _curvature(old: SQP, moved: Array, slopes: Array) -> Array:
    """BFGS, with Powell's damping. The first guess makes a step of length 1."""
    change = (slopes - old.slopes)[0] + matmul(old.multipliers, (slopes - old.slopes)[1:])
    pushed = matmul(old.curvature, moved)
    expected, found = xp.sum(moved * pushed), xp.sum(moved * change)
    share = xp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    change = share * change + (1 - share) * pushed
    updated = (
        old.curvature
        + xp.outer(change, change / xp.sum(moved * change))
        - xp.outer(pushed, pushed / expected)
    )
    updated = xp.where(xp.isfinite(updated).all(), updated, old.curvature)
    return xp.where(old.rounds == 0, old.curvature * nonzero(xp.linalg.norm(slopes[0])), updated)


class _Trial(NamedTuple):
    step: Array
    multipliers: Array  # For slopes of length 1.
    margins: Array  # By which it has aimed inside each constraint.
    tries: Array

    @property
    def cramped(self) -> Array:
        """A multiplier near the price only says that the others leave its constraint no room."""
        return ~(self.multipliers < 0.1 * _PRICE)


def _planned(descent: SQP, region: Region, last: Array) -> SQP:
    (lower, upper), point, count = region.sides, descent.point, len(descent.weights)
    lengths = nonzero(xp.linalg.norm(descent.slopes, axis=1))
    slopes, axes = descent.slopes / lengths[:, None], xp.eye(region.dim, dtype=region.dtype)
    walls = xp.maximum(xp.concatenate([point - upper, lower - point]), -descent.radius)
    # The bounds weigh more than any constraint.
    normals = xp.concatenate([slopes[1:], 30 * axes, -30 * axes])
    levels = xp.maximum(descent.values[1:] / lengths[1:], -1e3 * descent.radius)
    # The steps aim just inside, since a point that misses by rounding does not count.
    rounding = 1e-13 * (1 + xp.abs(point).max())
    margins = xp.full_like(levels, xp.minimum(1e-3 * last**2, 1e-5) + rounding)

    def tried(plan: _Trial) -> _Trial:
        narrower = xp.where(plan.margins > 2 * rounding, xp.maximum(_NARROWER * plan.margins, rounding), 0)
        margins = xp.where(plan.cramped, narrower, plan.margins)
        aims = xp.concatenate([levels + margins, 30 * walls])
        step, multipliers = quadratic_program.solve(
            descent.curvature / lengths[0], slopes[0], normals, aims, _PRICE
        )
        return _Trial(step, multipliers[:count], margins, plan.tries + 1)

    def going(plan: _Trial) -> Array:
        """There may be no room for a margin, as between the two sides of an equality, or beside a bound."""
        return (plan.tries == 0) | (xp.any(plan.cramped & (plan.margins > 0)) & (plan.tries < _MOST_TRIES))

    plan = lazy.as_long_as(going, tried, _Trial(0 * point, 0 * margins, margins, xp.int32(0)))
    multipliers = plan.multipliers * lengths[0] / lengths[1:]
    contradictory = xp.any(plan.cramped & ~(levels + matmul(slopes[1:], plan.step) < rounding))
    return descent._replace(
        step=plan.step,
        planned=xp.abs(plan.step).max(),
        multipliers=xp.where(plan.cramped | contradictory, 0, multipliers),
        weights=xp.maximum(1.5 * multipliers, (descent.weights + multipliers) / 2),
    )
