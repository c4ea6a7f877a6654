"""A run of CMA-ES that is told its values one by one."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import take, with_row
from jaxes.operators import gaussian
from jaxes.operators.gaussian import Gaussian
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

_MOST_FOR_FULL, _MOST_FOR_LARGE = 300, 20
_ROUGH = 1e-3


def popsize(dim: int) -> int:
    """A large one sees the trend beneath local optima, but in many variables it would take too long."""
    return gaussian.usual_popsize(dim) * (3 if dim <= _MOST_FOR_LARGE else 1)


@stored_as("gaussian z points values row trial leader value idle ended")
class Evolution(NamedTuple):
    gaussian: Gaussian
    z: Array
    points: Array  # Within the box.
    values: Array
    row: Array  # The next to be told.
    trial: Array  # Its point.
    leader: Array  # Its best point, and
    value: Array  # the value there.
    idle: Array  # Generations since that last fell.
    ended: Array

    @classmethod
    def blank(cls, key: Array, region: Region, dtype: Any) -> "Evolution":
        own = gaussian.start(key, region, region.dim > _MOST_FOR_FULL)
        own, zero = Gaussian(*(xp.asarray(part, dtype) for part in own)), xp.int32(0)
        rows, inf = xp.zeros((popsize(region.dim), region.dim), dtype), xp.full((), xp.inf, dtype)
        return cls(own, rows, rows, rows[:, 0], zero, rows[0], rows[0], inf, zero, zero > 0)

    def around(self, key: Array, x: Array, sigma: Any, region: Region) -> "Evolution":
        new = Evolution.blank(key, region, x.dtype)
        own = new.gaussian._replace(mean=region.unfold(x[None])[0], sigma=xp.asarray(sigma, x.dtype))
        return new._replace(gaussian=own, leader=x)._drawn(key, region)

    def _drawn(self, key: Array, region: Region) -> "Evolution":
        z = random.normal(key, self.z.shape, self.z.dtype)
        points = region.fold(self.gaussian.points(self.gaussian.steps(z)))
        return self._replace(z=z, points=points, row=0 * self.row, trial=points[0])

    def told(self, key: Array, value: Array, region: Region, rough: Array) -> "Evolution":
        """A `rough` run ends once it has found its basin."""
        new = self._replace(values=with_row(self.values, self.row, value), row=self.row + 1)
        new = new._replace(trial=take(self.points, new.row % len(self.points)))
        return lazy.when(new.row == len(new.values), lambda old: old._bred(key, region, rough), new)

    def _bred(self, key: Array, region: Region, rough: Array) -> "Evolution":
        (size, dim), own, values = self.z.shape, self.gaussian, self.values
        c = gaussian.constants(dim, size, size // 2, True, own.factor.ndim == 1)
        if own.factor.ndim == 1:
            own = gaussian.adapted_diagonal(c, own, self.z, c.by_rank(values), 1.0, region)
        else:
            rows = self.z, own.steps(self.z), c.by_rank(values)
            own = gaussian.adapted(c, own, lambda term: term(*rows), 1.0, region)
        least, deviation, eps = values.min(), own.spread().deviation, xp.finfo(values.dtype).eps
        tolerance = xp.where(rough, _ROUGH, eps**0.75).astype(values.dtype)
        idle = (self.idle + 1) * ~(least < self.value - tolerance * abs(least))
        agree = values.max() - least <= tolerance * abs(least)
        resting = xp.all(
            deviation < xp.maximum(abs(own.mean) * eps, xp.where(rough, 10 * _ROUGH, region.resolution))
        )
        lost = ~xp.all(abs(own.mean) + deviation < eps**-2)
        return self._replace(
            gaussian=own,
            leader=xp.where(least < self.value, take(self.points, values.argmin()), self.leader),
            value=xp.minimum(least, self.value),
            idle=idle,
            ended=agree | resting | lost | (idle > 20 + 100 * dim**1.5 / size),
        )._drawn(key, region)
