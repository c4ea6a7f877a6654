"""A set of points of which none dominates another, in slots of a fixed number. All objectives are minimised.

When it is too full, the point that adds least to the hypervolume goes, though never the best in an objective.
With two objectives that is exact. With more it is taken as a box, whose sides reach along each axis to
the nearest other point, and only for the few points that may add least.
"""

import functools
from typing import Any, NamedTuple

from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized
from jaxes.numerics.linalg import nonzero
from jaxes.support.stored_names import stored_as

_SUSPECTS = 2
_LEAN = 8  # Along one axis, a gap in any other objective counts this many times.
_MARGIN = 0.1  # The reference point lies this share of the range beyond the worst values.

# For each objective, one over a typical distance from its best value; and the reference point.
Frame = tuple[Array, Array] | None


def _place_of_least(numbers: Array) -> Array:
    """It is quicker than `argmin`."""
    size = numbers.shape[-1]
    least = numbers == numbers.min(axis=-1, keepdims=True)
    return xp.where(least, xp.broadcast_to(xp.arange(size, dtype=xp.int32), least.shape), size - 1).min(
        axis=-1
    )


@stored_as("values room")
class ParetoArchive(NamedTuple):
    values: Array  # The axes are (objective, slot). An empty slot has +inf.
    # Of what each point alone dominates. With two objectives, the far corner; else its extents.
    room: Array

    @classmethod
    def empty(cls, count: int, most: int, dtype: Any) -> "ParetoArchive":
        """For up to `most` points. One more slot takes a newcomer."""
        return cls(xp.full((count, most + 1), xp.inf, dtype), xp.zeros((count, most + 1), dtype))

    @property
    def live(self) -> Array:
        return self.values[0] < xp.inf

    def frame(self, newcomers: Array) -> Frame:
        """It costs much, so one serves while all these rows are offered."""
        if len(self.values) == 2:
            return None
        values = xp.concatenate([self.values, newcomers.T], axis=1)
        best, live = values.min(axis=1), values[0] < xp.inf
        gaps = xp.where(live[None], values, 0) - xp.where(live[None], best[:, None], 0)
        typical, count = gaps.max(axis=1), nonzero(xp.sum(live, dtype=gaps.dtype))
        for _ in range(4):  # A point that is best in one objective by a hair may be very bad in another.
            typical = nonzero(xp.minimum(gaps, 4 * typical[:, None]).sum(axis=1) / count)
        return materialized((1 / typical, best + (1 + _MARGIN) * gaps.max(axis=1)))

    def offered(self, point: Array, most: Any, frame: Frame) -> tuple["ParetoArchive", Array]:
        """With the point, if it earns a place; and its slot, or else one past the last. +inf is no point."""
        slots = xp.arange(self.values.shape[1], dtype=xp.int32)
        pairs = list(zip(self.values, point, strict=True))
        beaten = functools.reduce(xp.logical_and, (old <= new for old, new in pairs))
        stays = self.live & functools.reduce(xp.logical_or, (old < new for old, new in pairs))
        # Each pass over the slots costs much, so this one also finds whether the point is dominated.
        slot = xp.where(beaten, -1, xp.where(stays, len(slots), slots)).min()
        if xp.is_numpy and (slot < 0 or point[0] == xp.inf):
            return self, xp.int32(len(slots))
        own = slots == slot
        values = xp.where(own[None], point[:, None], xp.where(stays[None], self.values, xp.inf))
        new, shares = (_with_corners if frame is None else functools.partial(_with_extents, *frame))(
            self._replace(values=values), point, own, stays
        )
        # While there is room, an empty slot is what goes.
        shares = xp.where(stays | own, shares, xp.where(slots <= most, -1, xp.inf))
        worst = _place_of_least(shares)
        taken = (slot >= 0) & (point[0] < xp.inf) & (worst != slot)
        return lazy.either(taken, _without(new, worst), self), xp.where(taken, slot, len(slots))


def _with_corners(
    archive: ParetoArchive, point: Array, own: Array, stays: Array
) -> tuple[ParetoArchive, Array]:
    """And what each slot adds."""
    corners = []
    for values, old, new in zip(archive.values, archive.room, point, strict=True):
        nearest = xp.where(stays & (values > new), values, xp.inf).min()
        corners.append(xp.where(own, nearest, xp.where(values < new, xp.minimum(old, new), old)))
    return archive._replace(room=xp.stack(corners)), (corners[0] - archive.values[0]) * (
        corners[1] - archive.values[1]
    )


def _with_extents(
    paces: Array, reference: Array, archive: ParetoArchive, point: Array, own: Array, stays: Array
) -> tuple[ParetoArchive, Array]:
    """Those in `room` may be too short, once a neighbour has gone. So a suspect is measured again."""
    values, slots = archive.values, xp.arange(len(own), dtype=xp.int32)

    def reach(gaps: Array) -> list[Array]:
        """For each axis and slot, the way that closes all these gaps."""
        own = [xp.where(gap > 0, gap, 0) * pace for pace, gap in zip(paces, gaps, strict=True)]
        return [_LEAN * sum(own[:axis] + own[axis + 1 :]) + each for axis, each in enumerate(own)]

    def measured(room: list[Array], there: Array, at: Array) -> list[Array]:
        ways, most = reach(values - there[:, None]), _LEAN * paces * (reference - there)
        extents = xp.minimum(xp.stack([xp.where(at, xp.inf, way).min() for way in ways]), most)
        extents = materialized(xp.where(extents > 0, extents, 0))
        return [xp.where(at, new, old) for new, old in zip(extents, room, strict=True)]

    may_go = (stays | own) & functools.reduce(
        xp.logical_and, (slots != end for end in _place_of_least(values))
    )

    def volumes(room: list[Array], among: Array) -> Array:
        return xp.where(among & may_go, functools.reduce(xp.multiply, room), xp.inf)

    ways = reach(point[:, None] - values)
    room = [xp.where(way < old, way, old) for way, old in zip(ways, archive.room, strict=True)]
    room, known = measured(room, point, own), own
    for _ in range(_SUSPECTS):
        suspect = _place_of_least(volumes(room, ~known))
        room = measured(room, materialized(values[:, suspect]), slots == suspect)
        known = known | (slots == suspect)
    return archive._replace(room=xp.stack(room)), volumes(room, known)


def _without(archive: ParetoArchive, slot: Array) -> ParetoArchive:
    values, room = archive.values, archive.room
    if len(values) == 2:
        there, beyond = materialized((values[:, slot, None], room[:, slot, None]))
        room = xp.where((room == there) & (there < xp.inf), beyond, room)
    return archive._replace(
        values=xp.where(xp.arange(values.shape[1])[None] == slot, xp.inf, values), room=room
    )
