"""Writing a file whole or not at all."""

import contextlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

File = str | os.PathLike[str] | IO[Any]


@contextlib.contextmanager
def writing(target: File) -> Iterator[IO[bytes]]:
    """A path is replaced whole or not at all. An open file stays open."""
    if isinstance(target, str | os.PathLike):
        with replacing(target) as temporary, temporary.open("wb") as file:
            yield file
    elif isinstance(target, io.TextIOBase) or not hasattr(target, "write"):
        raise TypeError(f"path must be a path or a file that is open in binary mode ('wb'), not {target!r}.")
    else:
        yield target


def write_text(target: File, text: str) -> None:
    if isinstance(target, io.TextIOBase) or hasattr(target, "encoding"):
        target.write(text)  # type: ignore[union-attr]
    else:
        with writing(target) as file:
            file.write(text.encode())


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once the block has succeeded."""
    try:
        with _beside(path) as temporary:
            yield temporary
    except OSError as error:  # It would name the temporary file, or none.
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextlib.contextmanager
def _beside(path: str | os.PathLike[str]) -> Iterator[Path]:
    if os.path.exists(path) and not os.path.isfile(path):  # A pipe or a device, such as /dev/stdout.
        yield Path(path)
        return
    final = Path(path).resolve()
    if not final.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {final.parent} does not exist.")
    temporary = final.with_name(f".{uuid.uuid4().hex}{final.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, temporary)
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)
