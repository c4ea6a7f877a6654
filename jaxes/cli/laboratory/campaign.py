"""An `Optimizer`, and what it has been told of a spreadsheet's rows."""

import collections
import dataclasses
import io
import math
from pathlib import Path
from typing import Any

import numpy as np

import jaxes
from jaxes.cli import limits
from jaxes.cli.laboratory.sheet import TRIAL, Experiment, Sheet
from jaxes.cli.parameters import as_arguments
from jaxes.cli.watching.account import Account, TrialTable
from jaxes.cli.watching.results import of_result
from jaxes.storage import archive

_KIND = "campaign"
_DIGITS = 4  # A setting without a step is written to one part in so many powers of ten of its range.


@dataclasses.dataclass
class Told:
    id: int  # The optimiser's.
    x: dict[str, Any]
    outputs: dict[str, float] | None = None
    skipped: bool = False

    def fits(self, row: Experiment) -> bool:
        # NaN does not equal itself.
        return row.skipped == self.skipped and (
            row.skipped or str((row.x, row.outputs)) == str((self.x, self.outputs))
        )


def _rounded(value: Any, own: dict[str, Any]) -> Any:
    if "options" in own:
        return value
    if own["int"] or own["step"] or own["lower"] == own["upper"]:
        return float(value)
    size = value if own["log"] else min(own["upper"] - own["lower"], max(abs(value), 1) * 1e3)
    return float(
        min(max(round(float(value), _DIGITS - math.ceil(math.log10(size))), own["lower"]), own["upper"])
    )


class Campaign:
    def __init__(self, settings: dict[str, Any], optimizer: jaxes.Optimizer, first: int) -> None:
        """Its own trials count from `first`. A lower number is of an earlier campaign."""
        self.settings, self.optimizer, self._first = settings, optimizer, first
        self.trials: dict[int, Told] = {}
        self._own_rows: list[Told] = []

    @classmethod
    def begun(cls, settings: dict[str, Any], first: int) -> "Campaign":
        count = limits.count_of(settings["limits"])
        optimizer = jaxes.Optimizer(
            **as_arguments(settings["parameters"], settings["x0"], None),
            **{name: settings[name] for name in ("max_evals", "target", "maximize", "noise", "seed")},
            constraints=count,
            has_aux=bool(count),
            record=True,
        )
        return cls(settings, optimizer, first)

    @classmethod
    def load(cls, path: Path, max_evals: int | None = None) -> "Campaign":
        content = archive.read(path, _KIND)
        settings = content["settings"]
        if max_evals and max_evals < (settings["max_evals"] or math.inf):
            raise ValueError(f"the budget of {path} can only grow; delete that file to begin with another.")
        optimizer = jaxes.Optimizer.load(io.BytesIO(content["optimizer"].tobytes()), max_evals=max_evals)
        campaign = cls(
            settings | {"max_evals": max_evals or settings["max_evals"]}, optimizer, content["first"]
        )
        campaign.trials = {number: Told(**own) for number, own in content["trials"].items()}
        campaign._own_rows = [Told(**own) for own in content["own_rows"]]
        return campaign

    def save(self, path: Path) -> None:
        self.optimizer.save(saved := io.BytesIO())
        content = {
            "settings": self.settings,
            "optimizer": np.frombuffer(saved.getvalue(), np.uint8),
            "first": self._first,
            "trials": {number: vars(own) for number, own in self.trials.items()},
            "own_rows": list(map(vars, self._own_rows)),
        }
        archive.write(path, _KIND, content)

    @property
    def pending(self) -> dict[int, dict[str, Any]]:
        return {number: own.x for number, own in self.trials.items() if not (own.outputs or own.skipped)}

    def ask(self, count: int) -> dict[int, dict[str, Any]]:
        parameters, new = self.settings["parameters"], {}
        for number, trial in enumerate(self.optimizer.ask(count), self._first + len(self.trials)):
            new[number] = {name: _rounded(trial.x[name], own) for name, own in parameters.items()}
            self.trials[number] = Told(trial.id, new[number])
        return new

    def _value(self, outputs: dict[str, float] | None) -> Any:
        if outputs is None:
            return None
        value, named = outputs[self.settings["value"]], self.settings["limits"]
        return ((value, limits.excesses(named, outputs)), outputs) if named else value

    def _take_trial(self, row: Experiment, told: Told) -> str:
        if told.outputs or told.skipped:
            self.optimizer.correct(told.id, self._value(row.outputs), x=row.x or None)
            change = "corrected"
        elif row.skipped:
            self.optimizer.abandon(told.id)
            change = "skipped"
        else:
            self.optimizer.tell(told.id, self._value(row.outputs), x=row.x)
            change = "new"
        told.x, told.outputs, told.skipped = row.x or told.x, row.outputs, row.skipped
        return change

    def _take_own_rows(self, rows: list[Experiment], changes: collections.Counter[str]) -> list[Experiment]:
        """They are known by their contents. It withdraws those that are gone, and returns the new ones."""
        rows = sorted((row for row in rows if row.outputs), key=lambda row: str((row.x, row.outputs)))
        for told in list(self._own_rows):
            if same := next((row for row in rows if told.fits(row)), None):
                rows.remove(same)
            else:
                self.optimizer.correct(told.id, None)
                self._own_rows.remove(told)
                changes["withdrawn"] += 1
        return rows

    def read(self, sheet: Sheet) -> tuple[collections.Counter[str], list[int]]:
        """Take in what has changed. Returns counts of that, and the trials that the sheet lacks."""
        rows = sheet.experiments({number: own.x for number, own in self.trials.items()})
        ours = {row.trial: row for row in rows if row.trial is not None and row.trial >= self._first}
        changes = collections.Counter[str]()
        if unknown := [row for number, row in ours.items() if number not in self.trials]:
            mend = "was never asked for; leave it empty in a row of your own."
            raise sheet.refusal([f"row {row.row}, column {TRIAL!r}: {row.trial} {mend}" for row in unknown])
        added = self._take_own_rows([row for row in rows if row.trial not in ours], changes)
        for row in [*added, *(ours[number] for number in sorted(ours))]:
            told = self.trials[row.trial] if row.trial in ours else None
            try:
                if told is None:
                    trial = self.optimizer.add(row.x, self._value(row.outputs))
                    self._own_rows.append(Told(trial.id, row.x, row.outputs))
                    changes["added"] += 1
                elif (row.outputs or row.skipped) and not told.fits(row):
                    changes[self._take_trial(row, told)] += 1
            except ValueError as error:
                raise sheet.refusal([f"row {row.row}: {error}"]) from None
        emptied = {number for number, row in ours.items() if not (row.outputs or row.skipped)}
        return changes, [
            number
            for number, own in self.trials.items()
            if number not in ours or (number in emptied and own.outputs)
        ]

    def _table(self) -> TrialTable:
        labelled = [("added", own) for own in self._own_rows] + list(self.trials.items())
        labels = np.array([label for label, own in labelled if own.outputs], object)
        rows, named = [own for _, own in labelled if own.outputs], self.settings["limits"]
        outputs = {
            name: np.array([(own.outputs or {})[name] for own in rows])
            for name in output_names(self.settings)
        }
        variables = {name: np.array([own.x[name] for own in rows]) for name in self.settings["parameters"]}
        fun, shares = outputs[self.settings["value"]], limits.excesses(named, outputs)  # type: ignore[arg-type]
        violation = np.max(shares, axis=0, initial=0) if named else None
        status, error = np.where(np.isfinite(fun), "ok", "failed"), np.full(len(fun), "", object)
        return TrialTable(
            fun, status, error, violation, variables, {name: outputs[name] for name in named}, labels
        )

    def account(self) -> Account:
        account = of_result(self.optimizer.result, _KIND)
        own = {"limits": self.settings["limits"], "max_evals": self.settings["max_evals"]}
        return dataclasses.replace(
            account, **own, noise=self.settings["noise"], pending=len(self.pending), trials=self._table
        )


def output_names(settings: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys([settings["value"], *settings["limits"]]))
