"""Reading a checkpoint that a run may be writing. It takes no lock, writes nothing, and does not load JAX.

A transaction shows in the journal for as long as it lasts. So if two readings agree, and the journal was idle
between them, both are of one moment.
"""

import contextlib
import shutil
import sqlite3
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from jaxes.storage import locks, reading, records

_PATIENCE = 20.0


class Snapshot(NamedTuple):
    path: Path
    parts: dict[str, bytes]
    records: list[bytes]
    running: bool
    changed: float  # When the file was last written.

    def read(self, name: str) -> Any:
        return reading.from_bytes(self.parts[name], self.path, "checkpoint") if name in self.parts else None


def is_checkpoint(path: Path) -> bool:
    with path.open("rb") as file:
        return reading.is_checkpoint(file.read(72))


def _is_writing(file: Path) -> bool:
    try:
        with open(f"{file}-journal", "rb") as journal:
            return any(journal.read(8))
    except FileNotFoundError:
        return False


def _open(file: Path, options: str) -> contextlib.closing[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(f"{file.as_uri()}?{options}", uri=True))


def _parts(file: Path, options: str, with_trials: bool) -> dict[str, bytes]:
    parts: dict[str, bytes] = {}
    query = "SELECT name, data FROM parts WHERE ? OR name NOT LIKE 'trials/%' ORDER BY name, piece"
    with _open(file, options) as database:
        for name, data in database.execute(query, (with_trials,)):
            parts[name] = parts.get(name, b"") + data
    return parts


def _contents(file: Path, options: str, with_trials: bool) -> tuple[dict[str, bytes], list[Any]]:
    parts = _parts(file, options, with_trials)
    # A connection takes pages that were added after it began for damage, and records add them all the time.
    with _open(file, options) as database:
        return parts, records.blobs(database)


def _rolled_back(file: Path, with_trials: bool) -> tuple[dict[str, bytes], list[Any]]:
    """Of a run that was killed as it wrote."""
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("-journal", ""):
            shutil.copyfile(f"{file}{suffix}", Path(folder, f"copy{suffix}"))
        return _contents(Path(folder, "copy"), "nolock=1", with_trials)


def _attempt(file: Path, running: bool, with_trials: bool) -> tuple[dict[str, bytes], list[Any]] | None:
    if _is_writing(file):
        return None if running else _rolled_back(file, with_trials)
    parts, blobs = _contents(file, "immutable=1", with_trials)
    if _is_writing(file):
        return None
    again = _parts(file, "immutable=1", False)  # Trials are only written together with a state.
    same = again == {name: data for name, data in parts.items() if not name.startswith("trials/")}
    return (parts, blobs) if same and not _is_writing(file) else None


def snapshot(path: Path, with_trials: bool) -> Snapshot:
    file, deadline = path.resolve(), time.monotonic() + _PATIENCE
    while True:
        running, cause = locks.is_held(file), "it changes too often"
        try:
            if (contents := _attempt(file, running, with_trials)) is not None:
                parts, blobs = contents
                return Snapshot(path, parts, records.within(blobs), running, file.stat().st_mtime)
        except (sqlite3.Error, TypeError, ValueError) as error:
            cause = str(error)
        if time.monotonic() > deadline or not (running or locks.is_held(file)):
            raise ValueError(f"{path} is damaged, or cannot be read now ({cause}).")
        time.sleep(0.01)
