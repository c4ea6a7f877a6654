"""The account of a checkpoint or a saved optimiser, from the stored state. It does not load JAX."""

import itertools
import math
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxes.cli.watching import stored_fronts
from jaxes.cli.watching.account import (
    Account,
    BestPoint,
    Curves,
    TrialTable,
    best_of,
    first_objective,
    numbers_in,
    scalars_in,
)
from jaxes.core.reasons import NAMES, Stop
from jaxes.storage import live, reading, records

Arrays = dict[str, np.ndarray]
_OUT, _BACK = 1, 2  # As stored: the status of an open candidate.
_STATUSES = np.array(["ok", "failed", "error", "timeout", "abandoned"])
_MOST_NAMES = 1000


class Fresh(NamedTuple):
    """Evaluations that the stored answer does not know."""

    x: np.ndarray
    rows: np.ndarray  # The value, the constraints, and any several objectives.
    more: list[Any]  # Each one's `aux` and error, perhaps still as bytes.

    def violation(self, about: dict[str, Any]) -> np.ndarray:
        return np.max(self.rows[:, 1 : 1 + about["constraints"]], axis=1, initial=0)  # type: ignore[no-any-return]

    def values(self, about: dict[str, Any]) -> np.ndarray:
        return self.rows[:, 1 + about["constraints"] :] if about.get("titles") else self.rows[:, 0]

    def extras(self, row: int) -> Any:
        own = self.more[row]
        return (
            reading.from_bytes(own, "a record", "evaluation") if own and isinstance(own, bytes) else own or {}
        )


def _about_from(setup: dict[str, Any]) -> dict[str, Any]:
    """For a file without that part. It tells no options, and of a sweep only the number of seeds."""
    given = setup["arguments"]
    leaves = re.findall(r"x(.*?) \(([\d, ]*)\)(?:, |$)", given["the variables"])
    names = (
        "x" + path + (str(list(index)) if index else "")
        for path, shape in leaves
        for index in np.ndindex(*map(int, re.findall(r"\d+", shape)))
    )
    return {
        **{name: given.get(name) for name in ("strategy", "maximize", "noise")},
        "target": given["target"] if math.isfinite(given["target"]) else None,
        "places": dict(zip(names, range(_MOST_NAMES), strict=False)),
        **{
            "whole": [],
            "options": {},
            "limits": {},
            "cells": [],
            "runs": np.size(given["seeds"]),
            "files": 1,
        },
        "constraints": given.get("the number of constraints") or 0,
    }


def _variables(about: dict[str, Any], x: np.ndarray) -> Arrays:
    """Of rows."""

    def column(place: int) -> np.ndarray:
        if place in about["options"]:
            return np.array(about["options"][place], object)[x[:, place].astype(int)]
        return x[:, place].astype(np.int64) if place in about["whole"] else x[:, place]

    return {name: column(place) for name, place in about["places"].items()}


def _tallies(arrays: Arrays, chosen: Any = None) -> Arrays:
    """The summaries in the states of some runs; without `chosen`, of a lone one."""
    return {name[6:]: own[chosen] for name, own in arrays.items() if name.startswith("tally.")}


def _values(about: dict[str, Any], tallies: Arrays) -> tuple[np.ndarray, np.ndarray]:
    signed = tallies.get("shortfall.value", tallies["best"]).astype(float)
    fun = np.where(np.isfinite(signed), -signed if about["maximize"] else signed, np.nan)
    return fun, tallies.get("shortfall.violation", np.zeros(len(fun))).astype(float)


def _curves(about: dict[str, Any], label: str, tallies: Arrays, marks: np.ndarray) -> Curves:
    """A run that has ended keeps its last value, and the curves end where most others have got to."""
    values, row, going = tallies["history.values"][..., 0], tallies["history.row"], tallies["stop"] == 0
    last = np.minimum(np.arange(len(marks))[None], row[:, None])
    values = np.take_along_axis(values, last, axis=1).astype(float)
    reach = tallies["nfev"][going].min() if going.all() or 2 * going.sum() > len(going) else None
    rows = 1 + np.searchsorted(marks, nfev := tallies["nfev"].max() if reach is None else reach)
    values = np.where(np.isfinite(values), -values if about["maximize"] else values, np.nan)
    return Curves(label, np.minimum(marks[:rows], nfev), values[:, :rows])


def _account(about: dict[str, Any], kind: str, tallies: Arrays, aux: Any, **more: Any) -> Account:
    """`aux` gives that of a run."""
    (fun, violation), best = _values(about, tallies), None
    for run in best_of(fun, violation, about["maximize"])[:1]:
        x = {name: column[0] for name, column in _variables(about, tallies["x"][run][None]).items()}
        error = float(tallies["error"][run]) if "error" in tallies else math.nan
        best = BestPoint(fun[run], violation[run], x, scalars_in(aux(run)), error)
    return Account(
        kind=kind,
        **{name: about[name] for name in ("strategy", "maximize", "target", "limits", "max_evals")},
        constrained=bool(about["constraints"]),
        noise=bool(about["noise"]),
        nfev=tallies["nfev"],
        failures=tallies["failures"],
        fun=fun,
        violation=violation,
        stop=NAMES[tallies["stop"]],
        runs=max(about["runs"], len(fun)),
        best=best,
        fronts=stored_fronts.of_states(about, tallies, lambda x: _variables(about, x)),
        **more,
    )


def _open_values(state: dict[str, Any], values: dict[str, Any], width: int) -> Iterator[Fresh]:
    held = values.get("aux", {}).get("held", {})
    for place, (index, status, rows) in enumerate(values["batches"]):
        first, back = state["firsts"][place] if "firsts" in state else index * len(status), status == _BACK
        more = [{"aux": held.get(first + row)} for row in np.flatnonzero(back).tolist()]
        yield Fresh(state["candidates"][place]["x"][back], rows[back].reshape(-1, width), more)


def _recorded(found: list[bytes], width: int, size: int) -> Fresh:
    start, end = records.HEAD.size, records.HEAD.size + 8 * (width + size)
    numbers = np.frombuffer(b"".join(record[start:end] for record in found), "<f8").reshape(-1, width + size)
    return Fresh(numbers[:, width:], numbers[:, :width], [record[end:] for record in found])


def _trial_table(about: dict[str, Any], parts: list[Any], fresh: Fresh, found: list[bytes]) -> TrialTable:
    extras = [fresh.extras(row) for row in range(len(found))]
    errors = {row: own["error"] for row, own in enumerate(extras) if own.get("error")}
    status = np.where(np.isfinite(fresh.rows[:, 0]), 0, 1)
    for row in errors:
        status[row] = 2 + records.HEAD.unpack_from(found[row])[3]
    last = {"x": fresh.x, "fun": fresh.values(about), "violation": fresh.violation(about), "status": status}
    parts = [part for part in (*parts, last | {"errors": errors}) if len(part["fun"])] or [
        last | {"errors": {}}
    ]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in last}
    error, outputs, first = np.full(len(columns["fun"]), "", object), dict[str, np.ndarray](), 0

    def note(rows: Any, numbers: dict[str, Any]) -> None:
        for name, own in numbers.items():
            if np.ndim(own) == np.ndim(rows):
                outputs.setdefault(name, np.full(len(error), np.nan))[rows] = own

    for part in parts:
        error[[first + row for row in part["errors"]]] = list(part["errors"].values())
        rows, aux = part.get("aux", ([], None))
        note(first + np.array(rows, int), numbers_in(aux))
        first += len(part["fun"])
    for row, own in enumerate(extras, len(error) - len(extras)):
        note(row, numbers_in(own.get("aux")))
    violation = columns["violation"] if about["constraints"] else None
    variables = _variables(about, columns["x"])
    fields = {"status": _STATUSES[columns["status"]], "error": error, "violation": violation}
    return TrialTable(**first_objective(columns["fun"]), **fields, variables=variables, outputs=outputs)


def _blank_tallies(size: int) -> Arrays:
    counts = {name: np.zeros(1, int) for name in ("nfev", "failures", "stop")}
    return counts | {"x": np.zeros((1, size)), "best": np.full(1, np.inf)}


def of_ledger(
    about: dict[str, Any], kind: str, state: Any, values: Any, found: list[bytes], trial_parts: Any
) -> Account:
    """A run that goes step by step. `trial_parts` gives its stored record, if it keeps one."""
    tallies = _tallies(state["run"]) if state else _blank_tallies(about["size"])
    stored, width, size = (
        dict(tallies),
        1 + about["constraints"] + len(about.get("titles", ())),
        tallies["x"].shape[1],
    )
    aux = values and values.get("aux", {}).get("held", {}).get(int(tallies.get("aux", [0])[0]))
    if "evaluated" in tallies and not tallies["evaluated"][0]:
        aux = None
    recorded = _recorded(found, width, size)
    pieces = [*(_open_values(state, values, width) if state else ()), recorded]
    x, rows = (np.concatenate(part) for part in list(zip(*pieces, strict=True))[:2])
    fresh = Fresh(x, rows, list(itertools.chain(*(piece.more for piece in pieces))))
    tallies["nfev"] = tallies["nfev"] + len(rows)
    tallies["failures"] = tallies["failures"] + np.sum(~np.isfinite(rows[:, 0]))
    fun, violation = map(np.append, _values(about, tallies), (rows[:, 0], fresh.violation(about)))
    # Under noise, the answer is not the best value.
    for row in best_of(fun, violation, about["maximize"])[: not about["noise"]]:
        if row:
            tallies["shortfall.value"] = np.array([-fun[row] if about["maximize"] else fun[row]])
            tallies["shortfall.violation"], tallies["x"] = violation[row][None], x[row - 1][None]
            aux = fresh.extras(row - 1).get("aux")
    if about.get("titles") and len(rows):
        feasible = fresh.violation(about) == 0
        tallies = stored_fronts.with_newer(
            tallies, x[feasible], fresh.values(about)[feasible] * about["signs"]
        )
    ending = (0 if found or not values else values.get("stop")) or int(tallies["stop"][0])
    ending = ending or Stop.MAX_EVALS * bool(tallies["nfev"][0] >= about["max_evals"])
    tallies["stop"] = np.array(
        [Stop.RUNNING if ending == Stop.MAX_EVALS and tallies["nfev"] < about["max_evals"] else ending]
    )
    return _account(
        about,
        kind,
        tallies,
        lambda _: aux,
        curves=lambda: [_curves(about, about["strategy"], stored, state["marks"])] if state else [],
        trials=lambda: trial_parts and _trial_table(about, trial_parts(), recorded, found),
        pending=0 if kind == "checkpoint" else sum(int(np.sum(own[1] == _OUT)) for own in values["batches"]),
    )


def _compiled_runs(file: live.Snapshot) -> Iterator[tuple[int, np.ndarray, Arrays]]:
    """Pieces of a group's runs, with their numbers. A later piece may repeat runs, as they were earlier."""
    if "run" in file.parts and not any(name.endswith("/plan") for name in file.parts):
        yield 0, np.zeros(1, int), _tallies(file.read("run")["latest"])
    for kind in ("/ended/", "/block/", "/plan"):
        for name in (name for name in file.parts if kind in name):
            group, part = int(re.split("[./]", name)[0]), file.read(name)
            rows = part.get("tallies") or part.get("lanes") or part["paused"]
            chosen = part.get("busy", slice(None))
            yield (
                group,
                rows["runs"][chosen],
                rows["arrays"] if "tallies" in part else _tallies(rows["arrays"], chosen),
            )


def _of_blocks(about: dict[str, Any], files: list[live.Snapshot]) -> Account:
    pieces = [piece for file in files for piece in _compiled_runs(file) if len(piece[1])]
    if not pieces:
        empty = {name: own[:0] for name, own in _blank_tallies(0).items()}
        return _account(about, "checkpoint", empty, None, curves=list)
    numbers = np.concatenate([np.column_stack([0 * runs + group, runs]) for group, runs, _ in pieces])
    numbers, first = np.unique(numbers, axis=0, return_index=True)
    names = set.intersection(*(set(own) for *_, own in pieces))
    tallies = {name: np.concatenate([own[name] for *_, own in pieces])[first] for name in names}

    def curves() -> list[Curves]:
        marks = next(
            file.read(name)["marks"]
            for file in files
            for name in file.parts
            if re.search("/plan$|^run$", name)
        )
        each = about["runs"] // max(sum(map(len, about["cells"])), 1)
        cells = np.column_stack([numbers[:, 0], numbers[:, 1] // each * bool(about["cells"])])
        return [
            _curves(
                about,
                about["cells"][group][cell] if about["cells"] else about["strategy"],
                {name: own[(cells == (group, cell)).all(axis=1)] for name, own in tallies.items()},
                marks,
            )
            for group, cell in np.unique(cells, axis=0)
        ]

    def aux(run: int) -> dict[str, Any]:
        return {
            name.removeprefix("aux."): tallies[name][run] for name in sorted(names) if name.startswith("aux")
        }

    return _account(about, "checkpoint", tallies, aux, curves=curves)


def _seconds_left(account: Account, file: live.Snapshot) -> float:
    """At the pace so far, if every run that goes on spends its budget."""
    clock, going = file.read("clock"), account.stop == "running"
    if clock is None or account.max_evals is None:
        return math.nan
    done = np.where(going, account.nfev / account.max_evals, 1).sum()
    spent = clock["seconds"] + max(file.changed - clock["at"], 0)
    left = spent * (account.runs - done) / done - account.idle if done else math.inf
    return max(float(np.fmin(left, clock["until"] - time.time())), 0)


def of_checkpoint(path: Path, with_trials: bool) -> Account:
    file = live.snapshot(path, with_trials)
    if (setup := file.read("setup")) is None:
        raise ValueError(f"{path} holds no run yet.")
    about = (file.read("about") or _about_from(setup)) | {"max_evals": setup["max_evals"]}
    if setup["arguments"]["the driver"] in ("sweep", "minimize, compiled"):
        others = [Path(f"{path}.{rank}") for rank in range(1, about["files"])]
        account = _of_blocks(about, [file, *(live.snapshot(each, False) for each in others if each.exists())])
    else:

        def trial_parts() -> list[Any]:
            return [file.read(name) for name in sorted(file.parts) if name.startswith("trials/")]

        about.setdefault("size", len(setup["arguments"]["lower"]))
        record = trial_parts if setup["arguments"].get("record") else None
        account = of_ledger(about, "checkpoint", file.read("run"), file.read("values"), file.records, record)
    account.running, account.idle = file.running, max(time.time() - file.changed, 0)
    account.seconds_left = _seconds_left(account, file) if file.running else math.nan
    return account
