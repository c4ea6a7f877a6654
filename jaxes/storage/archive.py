"""The stored format: a .npz archive with a JSON header and no pickle. docs/formats.md specifies it."""

import io
import json
import zipfile
from typing import IO, Any

import jax
import numpy as np

from jaxes.space.constants import is_key
from jaxes.space.labels import Labels
from jaxes.space.layout import Layout
from jaxes.storage.reading import APPLICATION, VERSION, from_bytes, read
from jaxes.support.files import File, writing

__all__ = ["APPLICATION", "VERSION", "from_bytes", "read", "restructure", "to_bytes", "write"]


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
