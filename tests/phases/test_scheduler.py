"""The scheduler runs phases that it has never heard of, compiled and in NumPy."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import jaxes
from jaxes.core.outcome import Outcome
from jaxes.numerics.arrays import on_host, xp
from jaxes.phases.scheduler import NONE, Schedule
from jaxes.space.space import region_of

REGION = region_of(jaxes.Space([0.0]))


class Countdown(NamedTuple):
    """Each round has one point fewer than the last. It adds up the values that it gets."""

    size: Any
    total: Any

    @property
    def ended(self):
        return self.size == 0

    def propose(self, region, rows):
        return xp.arange(1, rows + 1, dtype=region.dtype)[:, None]

    def update(self, region, outcome, best):
        return Countdown(self.size - 1, self.total + xp.where(outcome.value < xp.inf, outcome.value, 0).sum())


class Three(NamedTuple):
    first: Any
    absent: Any
    last: Any


def countdown(size):
    return Countdown(xp.int32(size), xp.float32(0))


def after_a_round(schedule):
    """Its points come back one by one, the last first. Each is worth its own coordinate."""
    own = schedule.round
    for row in (2, 1, 0):
        count = (own.size > row).astype(xp.int32)
        schedule = schedule.told(own.number, xp.int32(row), count, Outcome(own.points[row]))
    due = schedule.is_due(xp.int32(9))
    schedule, ended = schedule.advanced(REGION, xp.float32(0))
    return schedule.with_next_round(REGION), due, ended


def two_phases():
    schedule, log = Schedule.starting(Three(countdown(2), None, countdown(0)), 1, REGION, rows=3), []
    for round_ in range(5):
        if round_ == 2:
            yes = xp.ones((), bool)
            offers = (~yes, 1, lambda _: countdown(9)), (yes, 2, None), (yes, 3, lambda _: countdown(3))
            schedule = schedule.begun(*offers).with_next_round(REGION)
        schedule, due, ended = after_a_round(schedule)
        log.append((due, ended))
    return schedule, log


@pytest.mark.parametrize("run", [on_host()(two_phases), jax.jit(two_phases)], ids=["NumPy", "compiled"])
def test_each_phase_gets_its_own_rounds_and_the_first_wanted_offer_follows(run):
    schedule, log = run()
    np.testing.assert_array_equal(log, [(1, 0), (1, 1), (1, 0), (1, 0), (1, 3)])
    assert (schedule.kind, schedule.phases.first.total, schedule.phases.last.total) == (
        NONE,
        3 + 1,
        6 + 3 + 1,
    )
