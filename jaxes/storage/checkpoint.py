"""The checkpoint file: an SQLite database of named parts. docs/formats.md specifies it.

SQLite makes each write atomic and durable. It has no checksums, so each part is an archive, which has.
"""

import contextlib
import math
import os
import re
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxes.storage import archive, locks, records
from jaxes.storage.defaults import Defaults
from jaxes.support import checks
from jaxes.support.files import replacing

_KIND = "checkpoint"
_APPLICATION = int.from_bytes(archive.APPLICATION)
_TABLE = "CREATE TABLE parts (name TEXT, piece INTEGER, data BLOB, UNIQUE (name, piece))"
_HEADER_BYTES = 100
_PIECE_BYTES = 2**28  # SQLite's rows hold at most 1 GB.
_LEAST_PAUSE = 1.0


class Checkpoint:
    """An open, locked file. Any thread may use it."""

    def __init__(self, path: Any, database: sqlite3.Connection) -> None:
        self.path, self._database, self._lock = path, database, threading.Lock()
        self._names: set[str] = set()
        self._deferred: dict[str, dict[str, Any]] = {}  # To be written once nothing is left to refuse.
        self._blob = 0, 0, 0  # Where the next record goes: the row, the place in it, and its size.
        self._journaled = True
        self._about: dict[str, dict[str, Any]] = {}  # It goes along with the first write.
        self._clock: Callable[[], dict[str, Any]] | None = None

    def _describe(self, about: dict[str, Any], deadline: float) -> None:
        """For `jaxes status`. The time of a run that began without a clock is not known."""
        start, old = time.monotonic(), self.read("clock")
        before = 0.0 if not self._names else math.nan if old is None else old["seconds"]
        if old is not None and self.records():  # They came after the last write.
            before += max(os.path.getmtime(self.path) - old["at"], 0)

        def clock() -> dict[str, Any]:
            now, at = time.monotonic(), time.time()
            return {"seconds": before + now - start, "at": at, "until": at + deadline - now}

        self._about, self._clock = {"about": about}, clock

    @contextlib.contextmanager
    def _transaction(self, journaled: bool = True) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                if journaled != self._journaled:
                    self._database.execute(f"PRAGMA journal_mode = {'DELETE' if journaled else 'OFF'}")
                    self._journaled = journaled
                self._database.execute("BEGIN EXCLUSIVE")
                with self._database:
                    yield self._database
            except sqlite3.Error as error:
                raise _explained(self.path, error) from error

    def _damaged(self, cause: str) -> ValueError:
        return _damaged(self.path, cause)

    def _check_kind(self) -> None:
        with self._transaction() as database:
            pages, size = (database.execute(f"PRAGMA page_{of}").fetchone()[0] for of in ("count", "size"))
            if os.path.getsize(self.path) < pages * size:  # SQLite would read the rest as zeros.
                raise self._damaged("it has been cut short")
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise self._damaged("it is another program's database")

    def _verify(self) -> None:
        """Reads everything, so that damage shows before anything is written."""
        with self._transaction() as database:
            if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise self._damaged(" ".join(verdict.split()))
            self._names = {name for (name,) in database.execute("SELECT name FROM parts")}
        for name in self._names:
            self.read(name)

    def names(self, prefix: str) -> list[str]:
        with self._lock:
            return sorted(name for name in self._names if name.startswith(prefix))

    def read(self, name: str) -> dict[str, Any] | None:
        with self._transaction() as database:
            pieces = database.execute(
                "SELECT data FROM parts WHERE name = ? ORDER BY piece", (name,)
            ).fetchall()
        if not all(isinstance(piece, bytes) for (piece,) in pieces):
            raise self._damaged(f"its part {name!r} holds no archive")
        data = b"".join(piece for (piece,) in pieces)
        return archive.from_bytes(data, self.path, _KIND) if pieces else None

    def records(self) -> list[bytes]:
        """Those appended since the last write `without_records`."""
        with self._transaction() as database:
            try:
                return records.within(records.blobs(database))
            except ValueError as error:
                raise self._damaged(str(error)) from None

    def append(self, new: list[bytes]) -> None:
        """After resuming, only once a write `without_records` has removed the old ones."""
        data, (row, place, size) = records.framed(new), self._blob
        if place + len(data) > size:
            with self._transaction() as database:
                (row, size), place = records.new_blob(database, len(data)), 0
        with (
            self._transaction(journaled=False) as database,
            database.blobopen("records", "data", row) as blob,
        ):
            blob.seek(place)
            blob.write(data)
        self._blob = row, place + len(data), size

    def write(
        self, parts: dict[str, dict[str, Any]], replacing: str | None = None, without_records: bool = False
    ) -> None:
        """All of `parts` or none. With `replacing`, every part whose name starts so is removed first."""
        parts = parts | self._about | ({"clock": self._clock()} if self._clock else {})
        encoded = {name: memoryview(archive.to_bytes(_KIND, part)) for name, part in parts.items()}
        removed = [] if replacing is None else self.names(replacing)
        with self._transaction() as database:
            database.executemany("DELETE FROM parts WHERE name = ?", [(name,) for name in (*removed, *parts)])
            for name, data in encoded.items():
                for start in range(0, len(data), _PIECE_BYTES):
                    row = name, start // _PIECE_BYTES, data[start : start + _PIECE_BYTES]
                    database.execute("INSERT INTO parts VALUES (?, ?, ?)", row)
            if without_records and records.exist(database):
                database.execute("DELETE FROM records")
                self._blob = 0, 0, 0
            self._names, self._about = self._names.difference(removed).union(parts), {}

    def _agree(self, setup: dict[str, Any], defaults: Defaults, max_evals: int) -> None:
        """Refuse a call that differs from the stored one."""
        stored = self.read("setup")
        if stored is None:
            if self._names:
                raise self._damaged("its set-up is missing")
            self.write({"setup": {"arguments": setup, "max_evals": max_evals} | defaults.stored()})
            return
        for name, value in setup.items():
            if name == "code":
                self._require_same_code(stored["arguments"].get(name, {}), value)
            elif not np.array_equal(before := stored["arguments"].get(name), value):
                if name == "record":
                    kept = (
                        "every evaluation, with" if before else "none of its evaluations, as it began without"
                    )
                    raise self._another(f"it has kept {kept} record=True or --trials")
                raise self._another(f"{name} was {_short(before)}, and is now {_short(value)}")
        if max_evals < stored["max_evals"]:
            raise ValueError(
                f"{self.path} was run with max_evals = {stored['max_evals']}, and a budget can only grow; "
                f"raise it from {max_evals}, or name another checkpoint."
            )
        if max_evals > stored["max_evals"]:
            self.write_once_accepted({"setup": stored | {"max_evals": max_evals}})

    def _another(self, sign: str) -> ValueError:
        return ValueError(
            f"{self.path} belongs to another set-up: {sign}; change it back, or name another checkpoint."
        )

    def _require_same_code(self, stored: dict[str, Any], now: dict[str, Any]) -> None:
        """Each is a checksum, with the versions under which it holds."""
        for name in sorted(stored.keys() & now.keys()):
            if stored[name][0] != now[name][0] and stored[name][1] == now[name][1]:
                raise self._another(f"{name} has other code or settings than it had")
            if stored[name][0] != now[name][0]:
                checks.warn(
                    f"{self.path} was written under {stored[name][1]}, so jaxes cannot tell whether {name} "
                    "has the same code and settings, and takes it to have."
                )

    def write_once_accepted(self, parts: dict[str, dict[str, Any]]) -> None:
        self._deferred |= parts

    def accept(self) -> None:
        """Call once nothing is left to refuse, and before the first write."""
        if self._deferred:
            self.write(self._deferred)
            self._deferred = {}


def _damaged(path: Any, cause: Any) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a jaxes checkpoint ({cause}); name another file, or delete it to "
        "start again."
    )


def _short(value: Any) -> str:
    return np.array2string(value, threshold=8) if isinstance(value, np.ndarray) else str(value)


def _explained(path: Any, error: sqlite3.Error) -> Exception:
    code = getattr(error, "sqlite_errorname", "")
    if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return locks.in_use(path)
    if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
        return OSError(f"cannot write the checkpoint {path} ({error}); it still holds what was last saved.")
    return _damaged(path, error)


def check_path(path: Any) -> None:
    if path is None:
        return
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"checkpoint {path} is not a regular file; name one.")
    if not (folder := Path(path).resolve().parent).is_dir():
        raise ValueError(f"checkpoint {path}: the folder {folder} does not exist.")


def _is_placeholder(file: Path) -> bool:
    """An empty file by which `tempfile` reserves a name. Any other is a checkpoint cut to nothing."""
    return bool(re.match(r"tmp[a-z0-9_]{8}", file.name)) and not file.stat().st_size


def _is_archive(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PK\x03\x04"


def _connect(file: Path, locking: bool) -> sqlite3.Connection:
    address = f"{file.as_uri()}?nolock={int(not locking)}"
    return sqlite3.connect(address, uri=True, timeout=0, isolation_level=None, check_same_thread=False)


@contextlib.contextmanager
def _open(path: Any) -> Iterator[Checkpoint]:
    file = Path(path).resolve()
    with locks.held(path) as locking:
        try:
            if not file.exists() or _is_placeholder(file):
                # Made beside it, so that a kill cannot leave a file that looks cut.
                with replacing(file) as new, contextlib.closing(_connect(new, False)) as database:
                    database.execute("PRAGMA journal_mode = OFF")
                    database.execute(f"PRAGMA application_id = {_APPLICATION}")
                    database.execute(_TABLE)
            elif file.stat().st_size < _HEADER_BYTES:  # SQLite would take it for a new database.
                raise _damaged(path, "it is empty, or has been cut short")
            elif _is_archive(file):
                raise ValueError(
                    f"{path} is a saved result or another archive, not a checkpoint; name another file."
                )
            database = _connect(file, locking)
        except sqlite3.Error as error:
            raise _explained(path, error) from error
        with contextlib.closing(database):
            database.execute("PRAGMA locking_mode = EXCLUSIVE")  # The lock outlasts each transaction.
            checkpoint = Checkpoint(path, database)
            checkpoint._check_kind()
            yield checkpoint


def stored_defaults(path: Any) -> Defaults | None:
    """Those that the run in the checkpoint began with; None if there is no such run."""
    if path is None or not os.path.exists(path):
        return None
    with _open(path) as checkpoint:
        setup = checkpoint.read("setup")
    return None if setup is None else Defaults.of_stored(setup)


@contextlib.contextmanager
def opened(
    path: Any, setup: dict[str, Any], defaults: Defaults, about: dict[str, Any], deadline: float
) -> Iterator[Checkpoint | None]:
    """The checkpoint at `path`, which is new or was written with the same `setup`; None without a path."""
    if path is None:
        yield None
        return
    with _open(path) as checkpoint:
        checkpoint._verify()
        checkpoint._describe(about, deadline)
        checkpoint._agree(setup, defaults, about["max_evals"])
        yield checkpoint


class SaveTimer:
    """When a state is saved: every second, unless that would take more than a `share` of the time."""

    def __init__(self, share: float = 0.05, first: float = 1.0) -> None:
        self._next, self._share = time.monotonic() + first * _LEAST_PAUSE, share

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._next = time.monotonic() + max(_LEAST_PAUSE, (time.monotonic() - start) / self._share)
