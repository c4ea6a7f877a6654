"""Phases, one at a time, as rounds of points that go out and come back in any order."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
from jax import Array

from jaxes.core import stopping
from jaxes.core.outcome import Outcome
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import scattered
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as

NONE = 0


class Phase(Protocol):
    """The state of a search that goes in rounds. It is a pytree of fixed shapes, and is written with `xp`."""

    @property
    def size(self) -> Any:
        """The number of points in its next round."""

    @property
    def ended(self) -> Array: ...

    def propose(self, region: Region, rows: int) -> Array:
        """So many `rows` in search coordinates, of which the first `size` count."""

    def update(self, region: Region, outcome: Outcome, best: Array) -> Self:
        """After a round. A row that failed, or is not back, is +inf. `best` is the value to beat."""


def _same(value: Any) -> Any:
    return value


@stored_as("number points * size issued back age")
class Round(NamedTuple):
    number: Array
    points: Array
    outcome: Outcome
    size: Array
    issued: Array
    back: Array
    age: Array  # Results of any kind since its last point went out.


@stored_as("kind * round")
class Schedule(NamedTuple):
    kind: Array  # The place in `phases` of the one under way, counted from 1; or NONE.
    phases: Any  # A named tuple. It has None for a phase that this run does without.
    round: Round

    @classmethod
    def starting(cls, phases: Any, kind: int, region: Region, rows: int) -> "Schedule":
        """A round has at most so many `rows`."""
        points, none = xp.zeros((rows, region.dim), region.dtype), xp.int32(-1)
        return cls(
            xp.int32(kind), phases, Round(none, points, Outcome(points[:, 0]), *[none] * 4)
        ).with_next_round(region)

    def _each(self) -> Iterator[tuple[int, Phase]]:
        return ((kind, phase) for kind, phase in enumerate(self.phases, 1) if phase is not None)

    def _with(self, kind: int, phase: Phase) -> "Schedule":
        return self._replace(phases=self.phases._replace(**{self.phases._fields[kind - 1]: phase}))

    def begun(self, *offers: tuple[Array, int, Callable[[Any], Phase]]) -> "Schedule":
        """The first offer that is wanted. Each is (wanted, kind, its start from its last state)."""
        offers = tuple(offer for offer in offers if self.phases[offer[1] - 1] is not None)
        taken = stopping.first_of(*((offer[0], place) for place, offer in enumerate(offers, 1)))
        new = self._replace(kind=stopping.first_of(*(offer[:2] for offer in offers)))
        for place, (_, kind, start) in enumerate(offers, 1):
            old = new.phases[kind - 1]
            new = new._with(kind, lazy.branch(taken == place, partial(start, old), partial(_same, old)))
        return new

    @property
    def waiting(self) -> Array:
        """The points that have yet to go out."""
        return self.round.size - self.round.issued

    def told(self, number: Array, first: Array, count: Array, outcome: Outcome) -> "Schedule":
        """After any `count` results. They are this round's, from row `first`, if they have its `number`."""
        own, ours = self.round, count * (number == self.round.number)
        rows = xp.arange(len(outcome.value), dtype=xp.int32)
        slots = xp.where(rows < ours, first + rows, len(own.points))
        parts = zip(own.outcome, outcome, strict=True)
        written = Outcome(*(None if old is None else scattered(old, slots, new) for old, new in parts))
        age = (own.age + count) * (self.waiting == 0)
        return self._replace(round=own._replace(outcome=written, back=own.back + ours, age=age))

    def is_due(self, patience: Array) -> Array:
        """Whether the round is over. A point that takes too long may be lost, and counts as a failure."""
        return (self.kind != NONE) & ((self.round.back == self.round.size) | (self.round.age > patience))

    def advanced(self, region: Region, best: Array) -> tuple["Schedule", Array]:
        """After a round; and the kind that has ended with it, if any."""
        new, outcome = self, self.round.outcome
        for kind, phase in self._each():
            new = new._with(
                kind, lazy.when(self.kind == kind, lambda old: old.update(region, outcome, best), phase)
            )
        ended = stopping.first_of(*(((self.kind == kind) & phase.ended, kind) for kind, phase in new._each()))
        return new._replace(kind=self.kind - ended), ended

    def with_next_round(self, region: Region) -> "Schedule":
        old, zero = self.round, xp.int32(0)

        def proposed(phase: Phase) -> tuple[Array, Array]:
            return phase.propose(region, len(old.points)), xp.asarray(phase.size, xp.int32)

        found = old.points, zero
        for kind, phase in self._each():
            found = lazy.branch(self.kind == kind, partial(proposed, phase), partial(_same, found))
        blank = jax.tree.map(lambda part: xp.full_like(part, xp.inf), old.outcome)
        return self._replace(round=Round(old.number + 1, found[0], blank, found[1], zero, zero, zero))
