"""A set of points of which none dominates another, in slots of a fixed number. All objectives are minimised.

When it is too full, the point that adds least to the hypervolume goes, though never the best in an objective.
With two objectives that is exact. With more it is estimated along fixed directions (Shang et al., 2020), and
only for the few points that may add least.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized
from jaxes.numerics.linalg import nonzero
from jaxes.numerics.rows import take
from jaxes.support.stored_names import stored_as

_DIRECTIONS, _SUSPECTS = 48, 4
_MARGIN = 0.1  # The reference point lies this share of the range beyond the worst values.


@functools.cache
def _slowness(count: int) -> np.ndarray:
    """For each objective and direction, one over that entry. The directions cover the orthant evenly."""
    drawn = abs(np.random.RandomState(0).normal(size=(40 * _DIRECTIONS, count)))
    drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
    centers = drawn[:_DIRECTIONS]
    for _ in range(20):
        centers = (
            (drawn @ centers.T).argmax(axis=1)[None] == np.arange(_DIRECTIONS)[:, None]
        ) @ drawn + centers
        centers /= np.linalg.norm(centers, axis=1, keepdims=True)
    return 1 / centers.T


def _greatest(rows: Any) -> Array:
    return functools.reduce(xp.maximum, rows)  # type: ignore[no-any-return]


@stored_as("values room turn")
class ParetoArchive(NamedTuple):
    values: Array  # The axes are (objective, slot). An empty slot has +inf.
    # Of what each point alone dominates. With two objectives, the far corner; else its extents.
    room: Array
    turn: Array

    @classmethod
    def empty(cls, count: int, most: int, dtype: Any) -> "ParetoArchive":
        """For up to `most` points. One more slot takes a newcomer."""
        rows = 2 if count == 2 else _DIRECTIONS
        return cls(xp.full((count, most + 1), xp.inf, dtype), xp.zeros((rows, most + 1), dtype), xp.int32(0))

    @property
    def live(self) -> Array:
        return self.values[0] < xp.inf

    def frame(self) -> tuple[Array, Array]:
        """For each objective, a typical distance from its best value, and the reference point."""
        best = self.values.min(axis=1)
        gaps = xp.where(self.live[None], self.values - best[:, None], 0)
        typical, count = gaps.max(axis=1), nonzero(xp.sum(self.live, dtype=gaps.dtype))
        for _ in range(4):  # A point that is best in one objective by a hair may be very bad in another.
            typical = nonzero(xp.minimum(gaps, 4 * typical[:, None]).sum(axis=1) / count)
        return typical, best + (1 + _MARGIN) * gaps.max(axis=1)

    def offered(self, point: Array, most: Any) -> tuple["ParetoArchive", Array]:
        """With the point, if it earns a place; and its slot, or else one past the last. +inf is no point."""
        slots = xp.arange(self.values.shape[1], dtype=xp.int32)
        pairs = list(zip(self.values, point, strict=True))
        beaten = functools.reduce(xp.logical_and, (old <= new for old, new in pairs))
        stays = self.live & functools.reduce(xp.logical_or, (old < new for old, new in pairs))
        # Each pass over the slots costs much, so this one also finds whether the point is dominated.
        slot = xp.where(beaten, -1, xp.where(stays, len(slots), slots)).min()
        own = slots == slot
        values = xp.where(own[None], point[:, None], xp.where(stays[None], self.values, xp.inf))
        new, shares = (_with_corners if len(point) == 2 else _with_extents)(
            self._replace(values=values), point, own, stays
        )
        # While there is room, an empty slot is what goes.
        shares = xp.where(stays | own, shares, xp.where(slots <= most, -1, xp.inf))
        worst = xp.where(shares == shares.min(), slots, len(slots) - 1).min()
        taken = (slot >= 0) & (point[0] < xp.inf) & (worst != slot)
        new = lazy.either(taken, _without(new, worst), self)
        return new._replace(turn=self.turn + taken), xp.where(taken, slot, len(slots))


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
    archive: ParetoArchive, point: Array, own: Array, stays: Array
) -> tuple[ParetoArchive, Array]:
    """Those in `room` may be too short, once a neighbour has gone. So a suspect is measured again."""
    values, slots, (typical, reference) = archive.values, xp.arange(len(own), dtype=xp.int32), archive.frame()
    slowness = xp.asarray(_slowness(len(point)), values.dtype) / typical[:, None]

    def reach(gaps: Array) -> Array:
        """For each direction and slot, how far it is until all these gaps are closed."""
        return _greatest(pace[:, None] * gap[None] for pace, gap in zip(slowness, gaps, strict=True))

    def measured(room: Array, slot: Array) -> Array:
        there = take(values.T, slot)
        extents = xp.where((slots != slot)[None], reach(values - there[:, None]), xp.inf).min(axis=1)
        extents = xp.clip(extents, 0, xp.maximum((slowness * (reference - there)[:, None]).min(axis=0), 0))
        return xp.where((slots == slot)[None], xp.nan_to_num(extents)[:, None], room)

    ends = xp.any(slots[None] == values.argmin(axis=1)[:, None], axis=0)

    def volumes(room: Array, among: Array) -> Array:
        return xp.where(among & (stays | own) & ~ends, xp.sum(room ** len(point), axis=0), xp.inf)

    def with_a_suspect(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        suspect = volumes(carry[0], ~carry[1]).argmin()
        return measured(carry[0], suspect), carry[1] | (slots == suspect)

    room = xp.minimum(archive.room, xp.where(stays[None], reach(point[:, None] - values), 0))
    # The frame moves, so each is measured now and then.
    room = measured(measured(room, archive.turn % len(own)), own.argmax())
    room, known = lazy.repeated(_SUSPECTS, with_a_suspect, (room, own))
    return archive._replace(room=room), volumes(room, known)


def _without(archive: ParetoArchive, slot: Array) -> ParetoArchive:
    values, room = archive.values, archive.room
    if len(values) == 2:
        there, beyond = materialized((values[:, slot, None], room[:, slot, None]))
        room = xp.where((room == there) & (there < xp.inf), beyond, room)
    return archive._replace(
        values=xp.where(xp.arange(values.shape[1])[None] == slot, xp.inf, values), room=room
    )
