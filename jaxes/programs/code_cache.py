"""Compiled code that outlives its process. Whatever is wrong with the folder, the code is compiled anew."""

import contextlib
import functools
import hashlib
import os
import platform
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable

from jaxes.support import files

_MOST_BYTES = 2**28
_DIGEST = hashlib.sha256().digest_size


def _folder() -> Path | None:
    """None if the user has set JAX's own cache up, which then holds the code, or has turned caching off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    folder = platformdirs.user_cache_path("jaxes", appauthor=False) / "compiled"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # To load code is to run it, so nobody else may be able to put any there.
    private = not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
    return folder if private else None


@functools.cache
def _processor() -> list[str]:
    """The nodes of a cluster share a home, but not always a kind of processor."""
    with contextlib.suppress(OSError):
        lines = re.findall(
            r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", Path("/proc/cpuinfo").read_text()
        )
        if lines:
            return sorted(set(lines))
    return [platform.node(), platform.processor()]


def _name(lowered: Any, options: Any, device: Any) -> str:
    compiler = jax.__version__, jaxlib.__version__, device.client.platform_version, platform.python_version()
    effort = [value for name, value in sorted(jax.config.values.items()) if re.search("optimiz|effort", name)]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    parts = compiler, effort, flags, options, _processor(), device.device_kind, device.id
    # The program leaves out the arguments that it does not use.
    shapes = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(lowered.args_info)]
    return hashlib.sha256(f"{parts} {shapes} {lowered.as_text()}".encode()).hexdigest()


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _loaded(path: Path, lowered: Any, device: Any) -> Any:
    stored = path.read_bytes()
    if stored[:_DIGEST] != _checksum(path, stored[_DIGEST:]):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return serialize_executable.deserialize_and_load(
        stored[_DIGEST:], lowered.in_tree, lowered.out_tree, device.client, [device]
    )


def _store(path: Path, executable: Any) -> None:
    code = serialize_executable.serialize(executable)[0]
    with files.writing(path) as file:
        file.write(_checksum(path, code) + code)
    total = 0
    for entry in sorted(os.scandir(path.parent), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            os.unlink(entry)


def compiler(lowered: Any, options: Any, device: Any) -> Callable[[], Any]:
    """`lowered.compile`, where `options` are those that it has been given. Any thread may call that."""
    path = None
    with contextlib.suppress(Exception):
        if (folder := _folder()) is not None:
            path = folder / _name(lowered, options, device)

    def compiled() -> Any:
        if path is None:
            return lowered.compile()
        with contextlib.suppress(Exception):
            return _loaded(path, lowered, device)
        executable = lowered.compile()
        with contextlib.suppress(Exception):
            _store(path, executable)
        return executable

    return compiled
