"""Linux allows a process only so many memory mappings, 65,530 on many systems.

XLA maps each CPU kernel by itself, so one program takes hundreds or thousands. It aborts when none is left.
"""

from pathlib import Path

_CROWDED = 0.75
# A process that holds most of its mappings for other reasons must not compile anew at every call.
_WORTH_FREEING = 256
_after_freeing = 0


def count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text(encoding="ascii"))


def running_out() -> bool:
    try:
        return count() > max(_CROWDED * limit(), _after_freeing + _WORTH_FREEING)
    except OSError:  # Not Linux.
        return False


def note_freed() -> None:
    global _after_freeing
    _after_freeing = count()
