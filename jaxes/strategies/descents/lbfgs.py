"""L-BFGS (Nocedal, 1980), projected onto a box, with one evaluation for most steps."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core.outcome import Slopes
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import nonzero
from jaxes.numerics.rows import with_row
from jaxes.support.stored_names import stored_as

_MEMORY, _MOST_FAILURES = 10, 12
_STEPS, _STEPS_PER_VARIABLE = 2000, 200


@stored_as("moves changes units merit")
class Pairs(NamedTuple):
    """The latest steps, and the changes of the gradient along them. The newest are first."""

    moves: Array
    changes: Array
    units: Array  # The user's own, squared and in those of sigma0.
    merit: Array  # Above zero, the function has looked rounder in those than in these.

    def added(self, move: Array, change: Array) -> "Pairs":
        def oblique(weights: Any) -> Array:
            return xp.log(nonzero(xp.sum(move**2 / weights)) * nonzero(xp.sum(change**2 * weights)))

        moves, changes = (
            xp.concatenate([new[None], old[:-1]]) for new, old in zip((move, change), self, strict=False)
        )
        return Pairs(moves, changes, self.units, 0.9 * self.merit + oblique(1) - oblique(self.units))

    def direction(self, gradient: Array, free: Array) -> Array:
        """Zero while no pair shows a curvature."""
        moves, changes = self.moves * free[None], self.changes * free[None]
        products = xp.sum(moves * changes, axis=1)
        inverses, newest = xp.where(products > 0, 1 / nonzero(products), 0), xp.argmax(products > 0)

        def backwards(carry: Any) -> Any:
            row, rest, shares = carry
            share = inverses[row] * xp.sum(moves[row] * rest)
            return row + 1, rest - share * changes[row], with_row(shares, row, share)

        def forwards(carry: Any) -> Any:
            row, step = carry
            return row - 1, step + (shares[row] - inverses[row] * xp.sum(changes[row] * step)) * moves[row]

        _, rest, shares = lazy.repeated(_MEMORY, backwards, (xp.int32(0), gradient * free, 0 * products))
        weights = xp.where(self.merit > 0, self.units, 1)
        size = xp.maximum(products[newest], 0) / nonzero(xp.sum(changes[newest] ** 2 * weights))
        return -lazy.repeated(_MEMORY, forwards, (xp.int32(_MEMORY - 1), size * weights * rest))[1]


@stored_as("x value slopes pairs direction length trial promise gain outset failures steps ended settled")
class LBFGS(NamedTuple):
    """It has the members of `Marquardt`."""

    x: Array
    value: Array
    slopes: Slopes
    pairs: Pairs
    direction: Array
    length: Array
    trial: Array
    promise: Array
    gain: Array
    outset: Array  # Its first value.
    failures: Array  # In a row.
    steps: Array
    ended: Array
    settled: Array

    @classmethod
    def at(cls, x: Array, scale: Array) -> "LBFGS":
        zero, no, zeros, count = xp.zeros((), x.dtype), xp.zeros((), bool), xp.zeros_like(x), xp.int32(0)
        rows, inf = xp.zeros((_MEMORY, len(x)), x.dtype), zero + xp.inf
        units = xp.clip(xp.square(xp.exp(xp.mean(xp.log(scale))) / scale), 1e-15, 1e15).astype(x.dtype)
        pairs = Pairs(rows, rows, units, zero)
        return cls(x, inf, Slopes(zeros), pairs, zeros, zero + 1, x, inf, inf, inf, count, count, no, no)

    def told(self, value: Array, slopes: Slopes, sides: tuple[Array, Array], target: Any) -> "LBFGS":
        move, eps, first = self.trial - self.x, xp.finfo(self.x.dtype).eps, self.value == xp.inf
        before, after = xp.sum(self.slopes.gradient * move), xp.sum(slopes.gradient * move)
        usable = (value < xp.inf) & xp.isfinite(slopes.gradient).all()
        taken = usable & (value < self.value + 1e-4 * xp.minimum(before, 0))
        curved = usable & ~first & (after > before) & (taken | (value < self.value - 10 * before))
        pairs = lazy.branch(
            curved & taken,
            lambda: self.pairs.added(move, slopes.gradient - self.slopes.gradient),
            lambda: self.pairs,
        )

        def moved() -> "LBFGS":
            (lower, upper), x, gradient = sides, self.trial, slopes.gradient
            free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
            direction, steepest = pairs.direction(gradient, free), -gradient * free
            reach = xp.where(first, 1, xp.linalg.norm(move))
            steepest *= reach / nonzero(xp.linalg.norm(steepest))
            # Where the slope has hardly eased, no new pair says how far to go.
            length = xp.where(first | curved, 1, 4 * xp.maximum(self.length, 1)).astype(x.dtype)
            return self._replace(
                x=x,
                value=value,
                slopes=slopes,
                direction=xp.where(xp.sum(direction * gradient) < 0, direction, steepest),
                length=length,
                gain=self.value - value,
                outset=xp.where(first, value, self.outset),
                failures=0 * self.failures,
            )

        def stayed() -> "LBFGS":
            """At the minimum of the cubic, or else the parabola, through both ends."""
            bend = before + after - 3 * (value - self.value)
            root = xp.sqrt(bend**2 - before * after)
            cubic = 1 - (after + root - bend) / (after - before + 2 * root)
            share = xp.where(xp.isfinite(cubic), cubic, -before / (2 * (value - self.value - before)))
            share = xp.where(usable & (share > 0), xp.clip(share, 0.01, 0.6), 0.1).astype(value.dtype)
            return self._replace(length=self.length * share, failures=self.failures + 1)

        new = lazy.branch(taken, moved, stayed)._replace(pairs=pairs, steps=self.steps + 1)
        trial = xp.clip(new.x + new.length * new.direction, *sides)
        promise = -xp.sum(new.slopes.gradient * new.length * new.direction) / 2
        # Towards a value of zero, no gain is small beside the value. A first value may be huge, though.
        resting = abs(trial - new.x).max() < 100 * eps**0.5
        enough = xp.maximum(eps**0.85 * abs(new.value), resting * eps * (new.outset - new.value))
        enough = xp.where(target > -xp.inf, xp.minimum(enough, eps**0.5 * (new.value - target)), enough)
        slight = ((promise <= enough) & ((new.gain <= 100 * enough) | ~taken)) | xp.all(trial == new.x)
        settled = slight & (new.failures <= 2) & (new.value < xp.inf)
        hopeless = (
            slight | (new.failures > _MOST_FAILURES) | ~(xp.isfinite(trial).all() & (new.value < xp.inf))
        )
        tired = new.steps >= _STEPS + _STEPS_PER_VARIABLE * len(trial)
        return new._replace(trial=trial, promise=promise, ended=hopeless | tired, settled=settled)
