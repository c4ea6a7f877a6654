"""The trials of an `Optimizer` by their ids, which outlast a correction.

A search cannot unlearn a value. So a correction begins a new ledger, and gives it every evaluation again,
each in the place of the next candidate.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxes.core import auxiliary
from jaxes.core.outcome import Outcome
from jaxes.planning.planner import Plan
from jaxes.stepwise.by_hand.amended import AmendedLedger
from jaxes.stepwise.log import Evaluation

_MOST_NOTES, _MOST_NUMBERS = 2000, 200_000  # Beyond these, nothing is kept for corrections.


class Note(NamedTuple):
    place: float  # In the order of asking.
    x: np.ndarray
    outcome: Outcome | None
    duration: float = math.nan


class Desk:
    """Added points have the ids -1, -2 and so on."""

    def __init__(self, plan: Plan, seed: int, record: bool) -> None:
        self._new_ledger = functools.partial(AmendedLedger, plan, seed, record)
        self.ledger, self._job = self._new_ledger(), plan.job
        self._most_notes = min(_MOST_NOTES, _MOST_NUMBERS // plan.job.layout.size)
        # An `aux` may be large, and is held only where the user has asked for a record.
        self._notes: dict[int, Note] | None = {} if record or not plan.task.objective.has_aux else None
        self._shift = self._next = self._added = 0  # A ledger's number is an id less the first of these,
        self._numbers: dict[int, int] = {}  # but for the trials that were pending at a correction.
        self._orphans: dict[
            int, np.ndarray
        ] = {}  # The points of those for which the new ledger had no place.

    def _number(self, trial: int) -> int:
        return self._numbers.get(trial, trial - self._shift)

    def take(self) -> int | None:
        ledger = self.ledger
        if self._orphans and ledger.summary().nfev + len(self.pending) >= self._job.max_evals:
            return None
        if (number := ledger.take()) is None:
            return None
        self._next = max(self._next, number + self._shift + 1)
        return number + self._shift

    @property
    def pending(self) -> list[int]:
        trials = {number: trial for trial, number in self._numbers.items()}
        return sorted([*self._orphans, *(trials.get(own, own + self._shift) for own in self.ledger.out)])

    @property
    def settled(self) -> bool:
        return self.ledger.settled and not self._orphans

    def was_issued(self, trial: int) -> bool:
        return -self._added <= trial < self._shift or self.ledger.was_issued(trial - self._shift)

    def is_pending(self, trial: int) -> bool:
        return trial in self._orphans or self.ledger.is_out(self._number(trial))

    def row_of(self, trial: int) -> np.ndarray:
        """Of a pending trial."""
        return self._orphans[trial] if trial in self._orphans else self.ledger.row_of(self._number(trial))

    def point(self, trial: int) -> Any:
        if trial in self._orphans:
            return self._job.layout.as_given(self._orphans[trial].copy())
        return self.ledger.point(self._number(trial))

    def give(self, trial: int, outcome: Outcome | None, duration: float, x: np.ndarray | None) -> None:
        ledger, number = self.ledger, self._number(trial)
        note = Note(trial, self.row_of(trial).copy() if x is None else x, outcome, duration)
        if self._orphans.pop(trial, None) is not None:
            ledger.count_in(note.x, Evaluation(number, outcome, duration))
        elif x is None or ledger.moved(number, x):
            ledger.give(Evaluation(number, outcome, duration))
        else:
            ledger.give(Evaluation(number, None))
            ledger.count_in(x, Evaluation(number, outcome, duration))
        self._numbers.pop(trial, None)
        self._keep(trial, note)

    def add(self, x: np.ndarray, outcome: Outcome) -> int:
        self.ledger.add(x, outcome)
        self._added += 1
        self._keep(-self._added, Note(self._next - 0.5, x, outcome))
        return -self._added

    def _keep(self, trial: int, note: Note) -> None:
        if self._notes is not None and len(self._notes) >= self._most_notes:
            self._notes = None
        if self._notes is not None:
            self._notes[trial] = note._replace(outcome=_copied(note.outcome))

    def noted_row(self, trial: int) -> np.ndarray:
        if self._notes is None:
            raise ValueError(
                f"this optimizer keeps no values to correct. It does for up to {self._most_notes:,} trials, "
                "with has_aux only if record=True, and not if its file lacks them; warm-start a new one."
            )
        if trial not in self._notes:
            raise ValueError(f"trial {trial} has no value to correct; pending trials are for tell.")
        return self._notes[trial].x

    def correct(self, trial: int, outcome: Outcome | None, x: np.ndarray) -> None:
        assert self._notes is not None
        notes = self._notes | {trial: self._notes[trial]._replace(x=x, outcome=_copied(outcome))}
        ledger, numbers, orphans = self._new_ledger(), {}, {}
        for own, note in sorted(notes.items(), key=lambda item: item[1].place):
            if own < 0:
                if note.outcome is not None:
                    ledger.add(note.x, note.outcome)
            elif (number := ledger.take_at(note.x)) is None:
                ledger.count_in(note.x, Evaluation(own, note.outcome, note.duration))
            else:
                ledger.give(Evaluation(number, note.outcome, note.duration))
        for own in self.pending:
            if (number := ledger.take_at(row := self.row_of(own).copy())) is None:
                orphans[own] = row
            else:
                numbers[own] = number
        self.ledger, self._notes, self._numbers, self._orphans = ledger, notes, numbers, orphans
        self._shift = self._next

    def stored(self) -> dict[str, Any]:
        content = {"ids": (self._shift, self._next, self._added), "numbers": self._numbers}
        if self._notes is None:
            return content | {"orphans": self._orphans, "notes": None}
        notes, blank = self._notes.values(), np.full_like(self._job.blank.as_row(), np.nan)
        outcomes = [note.outcome for note in notes]
        columns = {
            "ids": np.array(list(self._notes), np.int64),
            **{
                name: np.array([getattr(note, name) for note in notes]) for name in ("place", "x", "duration")
            },
            "abandoned": np.array([own is None for own in outcomes], bool),
            "values": np.array(
                [blank if own is None else own.completed(self._job.blank).as_row() for own in outcomes]
            ),
            "residuals": {
                row: own.residuals for row, own in enumerate(outcomes) if own and own.residuals is not None
            },
            "aux": {
                row: auxiliary.storable(own.aux)
                for row, own in enumerate(outcomes)
                if own and own.aux is not None
            },
        }
        return content | {"orphans": self._orphans, "notes": columns}

    def restore(self, stored: dict[str, Any] | None) -> None:
        """After its ledger."""
        self._notes = None
        if stored is None:
            return
        self._shift, self._next, self._added = stored["ids"]
        self._numbers, self._orphans = stored["numbers"], stored["orphans"]
        if (columns := stored["notes"]) is not None:
            self._notes = {}
            for row, trial in enumerate(columns["ids"].tolist()):
                outcome = self._job.blank.of_rows(columns["values"][row], columns["aux"].get(row))
                outcome = outcome._replace(residuals=columns.get("residuals", {}).get(row))
                place, x, duration = (columns[name][row] for name in ("place", "x", "duration"))
                self._notes[trial] = Note(place, x, None if columns["abandoned"][row] else outcome, duration)


def _copied(outcome: Outcome | None) -> Outcome | None:
    """The user may reuse its arrays. Residuals and several objectives have been copied."""
    if outcome is None or (outcome.constraints is None and outcome.aux is None):
        return outcome
    return Outcome(outcome.value, *auxiliary.copied(outcome[1:]))
