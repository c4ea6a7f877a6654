"""The local searches of `auto`, one at a time, as rounds of points that go out and come back in any order."""

from typing import NamedTuple

from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import scattered
from jaxes.phases.descent import Descent
from jaxes.phases.probes import Probes
from jaxes.phases.scan import Scan
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

NONE, DESCENT, PROBES, SCAN = range(4)


@stored_as("number points values size issued back age")
class Round(NamedTuple):
    number: Array
    points: Array  # Two rows for each variable, of which the first `size` count.
    values: Array  # +inf until they are back.
    size: Array
    issued: Array
    back: Array
    age: Array  # Results of any kind since its last point went out.


@stored_as("kind descent probes scan round")
class LocalSearch(NamedTuple):
    kind: Array  # Of the one under way.
    descent: Descent
    probes: Probes
    scan: Scan
    round: Round

    @classmethod
    def descending_from(cls, point: Array) -> "LocalSearch":
        zero, value = xp.int32(0), xp.full((), xp.inf, point.dtype)
        points = xp.broadcast_to(point, (2 * len(point), len(point)))
        return cls(
            xp.int32(DESCENT),
            Descent.at(point, xp.ones_like(point), brief=zero > 0),
            Probes.around(point, value, xp.zeros_like(value), zero > 0),
            Scan.through(point, value, (point - 1, point + 1), zero, eager=zero > 0),
            Round(zero, points, xp.full(len(points), value), zero + 1, zero, zero, zero),
        )

    @property
    def waiting(self) -> Array:
        """The points that have yet to go out."""
        return self.round.size - self.round.issued

    def told(self, number: Array, first: Array, count: Array, values: Array) -> "LocalSearch":
        """After any `count` results. They are this round's, from row `first`, if they have its `number`."""
        own, ours = self.round, count * (number == self.round.number)
        rows = xp.arange(len(values), dtype=xp.int32)
        written = scattered(own.values, xp.where(rows < ours, first + rows, len(own.values)), values)
        age = (own.age + count) * (self.waiting == 0)
        return self._replace(round=own._replace(values=written, back=own.back + ours, age=age))

    def is_due(self, patience: Array) -> Array:
        """Whether the round is over. A point that takes too long may be lost, and counts as a failure."""
        return (self.kind != NONE) & ((self.round.back == self.round.size) | (self.round.age > patience))

    def advanced(self, region: Region, best: Array) -> tuple["LocalSearch", Array]:
        """After a round; and the kind that has ended with it, if any."""
        values, kind = self.round.values, self.kind
        descent = lazy.when(kind == DESCENT, lambda old: old.after(values, best), self.descent)
        probes = lazy.when(kind == PROBES, lambda old: old.after(values, region.reach), self.probes)
        scan = lazy.when(kind == SCAN, lambda old: old.after(values[0]), self.scan)
        ended = xp.where(
            kind == DESCENT, descent.ended, xp.where(kind == SCAN, scan.ended, ~probes.under_way)
        )
        return LocalSearch(xp.where(ended, NONE, kind), descent, probes, scan, self.round), kind * ended

    def with_next_round(self) -> "LocalSearch":
        old, kind, zero = self.round, self.kind, xp.int32(0)
        rows = len(old.points)
        points = lazy.branch(
            kind == DESCENT,
            self.descent.points,
            lambda: lazy.branch(
                kind == PROBES,
                lambda: self.probes.points(rows),
                lambda: self.scan.point()[None].repeat(rows, axis=0),
            ),
        )
        sizes = xp.array([zero, self.descent.size, 2 * xp.sum(self.probes.length > 0), zero + 1])
        size, values = sizes.astype(xp.int32)[kind], xp.full_like(old.values, xp.inf)
        return self._replace(round=Round(old.number + 1, points, values, size, zero, zero, zero))
