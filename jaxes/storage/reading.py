"""Reading what `archive.py` writes. It does not load JAX, so that `jaxes status` need not wait for that."""

import importlib.util
import io
import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from jaxes.support.files import File

# What is written. Every earlier version is read too.
VERSION = 3
APPLICATION = b"jxes"  # In the header of a checkpoint's database.


def is_checkpoint(start: bytes) -> bool:
    """By its first 72 bytes."""
    return start.startswith(b"SQLite format 3") and start.endswith(APPLICATION)


def kind_of(path: Any) -> str | None:
    """None for any file but one of our archives."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return str(json.loads(str(arrays["header"]))["format"]).removeprefix("jaxes-")
    except PermissionError:
        raise
    except _DAMAGE:
        return None


def read(path: File, kind: str) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        if isinstance(path, io.TextIOBase) or not hasattr(path, "read"):
            raise TypeError(
                f"path must be a path or a file that is open in binary mode ('rb'), not {path!r}."
            )
        return from_bytes(path.read(), getattr(path, "name", "the file"), kind)
    with open(path, "rb") as file:
        return _read(file, path, kind)


def from_bytes(data: bytes, path: Any, kind: str) -> dict[str, Any]:
    return _read(io.BytesIO(data), path, kind)


def _check_members(archive: Any) -> None:
    # Each further method that zipfile knows has errors of its own.
    if {member.compress_type for member in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("a member is compressed by another method than deflate")
    # NumPy alone would skip the checksum of a member whose shape has been damaged.
    if archive.testzip():
        raise ValueError("a checksum does not match")


def _read(file: Any, path: Any, kind: str) -> dict[str, Any]:
    if is_checkpoint(file.read(72)):
        raise ValueError(
            f"{path} is a checkpoint, not a jaxes {kind}; repeat the call that wrote it, and save its result."
        )
    file.seek(0)
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            _check_members(arrays.zip)
            header = json.loads(str(arrays["header"]))
            found = header["format"], header["version"]
            if found[0] == f"jaxes-{kind}" and found[1] in range(1, VERSION + 1):
                return dict(_decode(header["content"], arrays))
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged, or is not a jaxes {kind} ({error}).") from error
    if found[0] != f"jaxes-{kind}":
        raise ValueError(f"{path} is a {found[0]} file, not a jaxes {kind}.")
    raise ValueError(f"{path} has format version {found[1]}, and this jaxes reads {VERSION}; upgrade jaxes.")


# What zipfile, NumPy and json raise on a cut or altered file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError)


def _decode(node: Any, arrays: Any) -> Any:
    ((tag, body),) = dict(node).items()
    match tag:
        case "value":
            return body
        case "array":
            return arrays[body]
        case "scalar":
            return arrays[body][()]
        case "series":
            from jaxes.space.labels import Labels

            values, *labels = (_decode(part, arrays) for part in body)
            return Labels(*labels).attached(values) if importlib.util.find_spec("pandas") else values
        case "objects":
            index, options = (_decode(part, arrays) for part in body)
            return np.fromiter(options, object, len(options))[index]
        case "list":
            return [_decode(item, arrays) for item in body]
        case "tuple":
            return tuple(_decode(item, arrays) for item in body)
        case "dict":
            return {key: _decode(item, arrays) for key, item in body}
    raise ValueError(f"unknown entry {tag!r}")
