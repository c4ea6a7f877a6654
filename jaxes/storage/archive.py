"""The stored format: a .npz archive with a JSON header and no pickle. docs/formats.md specifies it."""

import importlib.util
import io
import json
import os
import zipfile
import zlib
from typing import IO, Any

import jax
import numpy as np

from jaxes.space.constants import is_key
from jaxes.space.labels import Labels
from jaxes.space.layout import Layout
from jaxes.space.variables import Options
from jaxes.support.files import File, writing

# What is written. Every earlier version is read too.
VERSION = 3
APPLICATION = b"jxes"  # In the header of a checkpoint's database.


def _archive(file: IO[bytes], kind: str, content: dict[str, Any], compression: int) -> None:
    arrays: dict[str, Any] = {}
    header = {"format": f"jaxes-{kind}", "version": VERSION, "content": _encode(content, "", arrays)}
    # As `np.savez` does, which cannot be told to refuse pickle before NumPy 2.2.
    with zipfile.ZipFile(file, "w", compression) as archive:
        for name, array in {"header": np.array(json.dumps(header)), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def write(path: File, kind: str, content: dict[str, Any]) -> None:
    with writing(path) as file:
        _archive(file, kind, content, zipfile.ZIP_DEFLATED)


def to_bytes(kind: str, content: dict[str, Any]) -> bytes:
    """Not compressed, for what is written often."""
    buffer = io.BytesIO()
    _archive(buffer, kind, content, zipfile.ZIP_STORED)
    return buffer.getvalue()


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
    if (start := file.read(72)).startswith(b"SQLite format 3") and start.endswith(APPLICATION):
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


def _children(node: Any) -> dict[str, Any]:
    """The fields of any pytree container, by name."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


def _encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    if isinstance(node, jax.Array):  # A leaf of a model that was left alone.
        node = np.asarray(jax.random.key_data(node) if is_key(node) else node)
    if isinstance(node, np.ndarray) and node.dtype == object:  # The options that a choice has taken.
        distinct = {id(item): item for item in node.flat}
        places = dict(zip(distinct, range(len(distinct)), strict=True))
        index = np.array([places[id(item)] for item in node.flat], int).reshape(node.shape)
        return {"objects": [_encode(part, name, arrays) for part in (index, list(distinct.values()))]}
    if isinstance(node, np.ndarray | np.generic):
        member = name if name not in arrays else f"{name}~{len(arrays)}"
        arrays[member] = node
        return {"scalar" if isinstance(node, np.generic) else "array": member}
    if labels := Labels.of(node):
        return {"series": [_encode(part, name, arrays) for part in (np.asarray(node), *labels)]}
    if node is None or isinstance(node, bool | int | float | str):
        return {"value": node}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(node)]}
    if jax.tree_util.all_leaves([node]):
        return {"value": repr(node)}
    plain = type(node) is dict and all(isinstance(key, str | int | float) for key in node)
    items = (node if plain else _children(node)).items()
    prefix = f"{name}." if name else ""
    return {"dict": [[key, _encode(item, f"{prefix}{_safe(key)}", arrays)] for key, item in items]}


def _safe(key: Any) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in str(key))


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
            values, *labels = (_decode(part, arrays) for part in body)
            return Labels(*labels).attached(values) if importlib.util.find_spec("pandas") else values
        case "objects":
            index, options = (_decode(part, arrays) for part in body)
            return Options(tuple(options)).objects[index]
        case "list":
            return [_decode(item, arrays) for item in body]
        case "tuple":
            return tuple(_decode(item, arrays) for item in body)
        case "dict":
            return {key: _decode(item, arrays) for key, item in body}
    raise ValueError(f"unknown entry {tag!r}")


def restructure(stored: Any, like: Any) -> Any:
    """Put a stored pytree's arrays into the containers of `like`, matching them by name."""
    layout = Layout.of("like", like)

    def at(node: Any, path: Any) -> Any:
        for key in path:
            name = jax.tree_util.keystr((key,), simple=True)
            node = _children(node)[name]
        return node

    try:
        leaves = [at(stored, path) for path in layout.key_paths()]
        complete = layout.kinds or layout.constants or len(jax.tree.leaves(stored)) == len(leaves)
    except KeyError:
        complete = False
    if not complete:
        found = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(stored)]
        raise ValueError(f"like has the fields {layout.paths()}, but the stored x has {found}.")
    leading = np.shape(leaves[0])[: np.ndim(leaves[0]) - len(layout.shapes[0])] if layout.constants else ()
    return layout.assembled(leaves, leading)
