"""The state of a run that has an opening (`opening.py`), and its steps once that is over. These compile."""

import enum
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxes.core import capabilities
from jaxes.core.capabilities import Asynchronous, Decodes, HasCenter, Insists, ManagesRuns, Ragged
from jaxes.core.reasons import FIRST_OPENING_PHASE, Stop
from jaxes.core.strategy import AroundBase, Feedback
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.support.stored_names import stored_as


class Stage(enum.IntEnum):
    """The numbers are stored. The last two are the history's "phase" too."""

    BASE = 0
    LOOK = 1
    LOCAL = FIRST_OPENING_PHASE
    GLOBAL = FIRST_OPENING_PHASE + 1


@stored_as("row x violation value settled")
class Champion(NamedTuple):
    """The point with the least violation, and then the least value. Until one is known, the start."""

    row: Any  # Search coordinates within the box, and then the number of each choice's option.
    x: Any
    violation: Any
    value: Any
    settled: Any  # Whether the trust region has settled there.


@stored_as("number issued back age")
class Turn(NamedTuple):
    """A round of the trust region, or of the look."""

    number: Any = 0
    issued: Any = 0
    back: Any = 0
    age: Any = 0


@stored_as("inner process local stage turn best anchor outset polished precision drawn asked counts waits")
class OpeningState(NamedTuple):
    inner: Any
    process: Any
    local: Any
    stage: Any
    turn: Turn
    best: Champion
    anchor: Any  # The row at which the trust region began.
    outset: Any  # The first value of the look.
    polished: Any  # The best violation and value when the trust region last ended.
    precision: Any  # As `Region` has it, or 0.
    drawn: Any  # The row of the last ask.
    asked: Any
    counts: Any  # The results of the trust region, and of the process.
    waits: Any  # Whether a generation is out.

    @property
    def margin(self) -> Any:
        """A lesser gain on the best value is none."""
        return xp.maximum(10 * self.precision, 1e-9) * xp.abs(self.best.value) + 1e-20


@stored_as("inner row stage turn awaited count")
class Slip(NamedTuple):
    inner: Any
    row: Any
    stage: Any
    turn: Any
    awaited: Any  # Whether its round waits for it.
    size: Any


class Opened(AroundBase, Asynchronous, Decodes, HasCenter, Insists, ManagesRuns, Ragged):
    name: ClassVar[str] = "auto"

    def candidate_count(self, memo: Slip) -> Any:
        return memo.size

    def start(self, key: Any, region: Region) -> OpeningState:
        raise TypeError("a run begins with its opening.")

    def _within(self, state: OpeningState, region: Region) -> Region:
        """As the wrapped search sees it."""
        return region if xp.is_numpy and not state.precision else region._replace(precision=state.precision)

    def propose(self, key: Any, state: OpeningState, region: Region) -> tuple[Any, Slip, OpeningState]:
        points, memo, inner = self.base.propose(key, state.inner, self._within(state, region))
        size = self.base.candidate_count(memo) if isinstance(self.base, Ragged) else len(points)
        slip = Slip(
            memo, state.drawn, state.stage, state.turn.number, np.False_, size * xp.int64(~state.waits)
        )
        waits = xp.bool(not capabilities.is_asynchronous(self.base))
        return points, slip, lazy.either(state.waits, state, state._replace(inner=inner, waits=waits))

    def learn(self, key: Any, state: Any, region: Region, memo: Slip, feedback: Feedback) -> OpeningState:
        """What comes back late from the opening teaches it nothing."""

        def learned(old: OpeningState) -> OpeningState:
            inner, best = (
                self.base.learn(key, old.inner, self._within(old, region), memo.inner, feedback),
                old.best,
            )
            best = lazy.when(
                best.settled,
                lambda _: best._replace(settled=feedback.fitness.min() > best.value - old.margin),
                best,
            )
            return old._replace(inner=inner, best=best, waits=np.False_)

        return lazy.when(memo.stage == Stage.BASE, learned, state)

    def decode(self, state: OpeningState, region: Region, points: Any) -> Any:
        return capabilities.decode(self.base, state.inner, region, points)

    def center(self, state: OpeningState) -> Any:
        return capabilities.center(self.base, state.inner)

    def persists(self, state: OpeningState) -> Any:
        return (state.stage != Stage.BASE) | capabilities.persists(self.base, state.inner)

    def insists(self, state: OpeningState) -> Any:
        return (state.stage == Stage.BASE) & capabilities.insists(self.base, state.inner)

    def leads(self, state: OpeningState) -> Any:
        return capabilities.leads(self.base, state.inner)

    def verdict(self, state: OpeningState) -> Any:
        verdict = capabilities.verdict(self.base, state.inner)
        return xp.int32(Stop.RUNNING) if verdict is None else verdict

    def metrics(self, state: OpeningState) -> dict[str, Any]:
        metrics = self.base.metrics(state.inner)
        return metrics | {
            "converged": state.best.settled | metrics.get("converged", False),
            "phase": lazy.either(state.stage >= Stage.LOCAL, state.stage, metrics.get("phase", 0)),
            "trust_region_evals": state.counts[0],
            "process_evals": state.counts[1],
        }
