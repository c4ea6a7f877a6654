"""The cores and the memory that this process may take, under every limit that applies to it."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_PROC = Path("/proc/self")
# For each version of cgroups: the file of the limit, that of the usage, and the cache in memory.stat.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "cgroup": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}
# Less than this is taken to fit, without a look.
_TRIFLE = 10**7


class TooLargeError(ValueError):
    pass


def _cgroups() -> Iterator[tuple[str, Path]]:
    """This process's memory cgroup and all above it, since Slurm and systemd set the limit on any of them."""
    own = {}
    for line in (_PROC / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (_PROC / "mountinfo").read_text().splitlines():
        mount, _, details = line.partition(" - ")
        (root, folder), kind = map(Path, mount.split()[3:5]), details.split()[0]
        if kind in own:
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((kind, folder / level) for level in (inside, *inside.parents))


def _left_in_cgroup(kind: str, folder: Path) -> int:
    limit, usage, caches = _FILES[kind]
    most = int((folder / limit).read_text())
    try:
        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        return most - int((folder / usage).read_text()) + sum(int(counts.get(name, 0)) for name in caches)
    except OSError:
        return most - int(psutil.Process().memory_info().rss)


def _limits() -> Iterator[int]:
    yield int(psutil.virtual_memory().available)
    if sys.platform != "linux":  # Elsewhere there are no cgroups, and rlimits on memory are not enforced.
        return
    import resource

    used = psutil.Process().memory_info()
    for name, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        if (limit := resource.getrlimit(name)[0]) != resource.RLIM_INFINITY:
            yield limit - taken
    with contextlib.suppress(OSError, ValueError):
        for kind, folder in _cgroups():
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                yield _left_in_cgroup(kind, folder)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    return max(min(_limits()), 0)


def require_memory(needed: float, what: str, mend: str, available: int | None = None) -> None:
    """`available` defaults to the host's."""
    if needed < _TRIFLE and available is None:
        return
    available = free_memory() if available is None else available
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are free; {mend}."
        )


def require_variables(count: int, name: str) -> None:
    """Reading a space takes some twenty arrays of its size."""
    require_memory(160 * count, f"{count:,} variables", f"lower {name}")
