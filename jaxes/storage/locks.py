"""One run at a time on a checkpoint.

SQLite's own lock is not enough. POSIX drops it when the process closes any descriptor of the file, as a
backup does, and some network file systems have no locks. So `<path>.lock` is held with `flock`, which
only its own descriptor releases. It also names its owner, for where that fails too.
"""

import contextlib
import errno
import os
import socket
import sqlite3
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

_descriptors: set[int] = set()


def in_use(path: Any, mend: str = "name another checkpoint") -> ValueError:
    return ValueError(f"{path} is in use by another run; wait for that to end, or {mend}.")


def _name_of(pid: int) -> str:
    """Unlike the number alone, it does not pass to a later process."""
    return f"{socket.gethostname()} {pid} {psutil.Process(pid).create_time() - psutil.boot_time():.0f}"


def _may_live(owner: str) -> bool:
    try:
        host, pid, _ = owner.split()
        if host != socket.gethostname():
            return True
        return _name_of(int(pid)) == owner and psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except (ValueError, psutil.Error):
        return False


def is_held(path: Path) -> bool:
    """Whether a run has the checkpoint open. It takes no lock that could keep one from starting."""
    if sys.platform == "win32":
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=0)) as database:
            try:
                database.execute("PRAGMA application_id")
            except sqlite3.Error as error:
                return error.sqlite_errorname.startswith("SQLITE_BUSY")
        return False
    try:
        return _may_live(Path(f"{path}.lock").read_text(errors="replace"))
    except OSError:
        return False


def _take(path: Any, file: Path, descriptor: int) -> None:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise in_use(path) from None
    except OSError:
        if _may_live(os.read(descriptor, 1024).decode(errors="replace")):
            raise in_use(path, f"if it has ended, delete {file}: this file system has no locks") from None
    # Its last owner may have removed it since we opened it, and another run have made a new one.
    if not (file.exists() and os.path.samestat(file.stat(), os.fstat(descriptor))):
        raise in_use(path)
    with contextlib.suppress(OSError):  # A full disk must not keep a finished run from being read.
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, _name_of(os.getpid()).encode(), 0)
        os.fsync(descriptor)


def _has_record_locks(descriptor: int) -> bool:
    """Those that SQLite uses. Where they are missing, it reports every database as busy."""
    import fcntl

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.lockf(descriptor, fcntl.LOCK_UN)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return True


@contextlib.contextmanager
def held(path: Any) -> Iterator[bool]:
    """Keeps other runs from `path`, and says whether SQLite can take its own lock as well."""
    file, descriptor = Path(f"{Path(path).resolve()}.lock"), None
    if sys.platform != "win32":  # There SQLite's lock belongs to its own handle.
        with contextlib.suppress(OSError):  # In a folder that cannot be written, no run can save.
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    if descriptor is None:
        yield True
        return
    _descriptors.add(descriptor)
    try:
        locking = _has_record_locks(descriptor)
        _take(path, file, descriptor)
        try:
            yield locking
        finally:
            if descriptor in _descriptors:
                file.unlink(missing_ok=True)
    finally:
        if descriptor in _descriptors:
            _descriptors.remove(descriptor)
            os.close(descriptor)


def _let_go() -> None:
    """A forked child would otherwise hold the lock after its parent is killed."""
    while _descriptors:
        os.close(_descriptors.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
