"""What the benchmarks share: fresh processes, peak memory and the report."""

import functools
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

_TIME_LIMIT = 3600


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds of three calls, after one that compiles and gives the outcome."""
    outcome = work()
    return statistics.median(seconds(work) for _ in range(3)), outcome


def in_turns(works: Sequence[Callable[[], Any]], turns: int) -> list[tuple[float, float, Any]]:
    """For each: the median seconds by the wall clock and of all cores, and what its first call gave."""
    import jax  # Some benchmarks must not load it.
    import numpy as np

    def clocks(work: Callable[[], Any]) -> tuple[float, float]:
        wall, used = time.perf_counter(), time.process_time()
        jax.block_until_ready(work())
        return time.perf_counter() - wall, time.process_time() - used

    results = [jax.block_until_ready(work()) for work in works]
    times = np.median([[clocks(work) for work in works] for _ in range(turns)], axis=0)
    return [(wall, used, result) for (wall, used), result in zip(times, results, strict=True)]


def peak_megabytes() -> float:
    """The largest resident size that this process has had."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status", encoding="utf-8") as status:  # There `ru_maxrss` starts at the parent's.
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


def in_fresh_process(script: str, *arguments: Any) -> dict[str, float]:
    """Run `script --child …`, and read the JSON on its last line."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        command, env=uncached, check=True, stdout=subprocess.PIPE, text=True, timeout=_TIME_LIMIT
    )
    return dict(json.loads(done.stdout.splitlines()[-1]))


@functools.cache
def backend() -> tuple[str, str]:
    """JAX's platform and devices. Another process looks, so that this one holds no accelerator."""
    look = "import jax; d = jax.local_devices(); print(d[0].platform, len(d), 'x', d[0].device_kind)"
    answer = subprocess.run(
        [sys.executable, "-c", look], check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    name, _, devices = answer.splitlines()[-1].partition(" ")
    return name, devices


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def print_machine(*packages: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{package} {version(package)}" for package in ("jaxes", "jax", *packages))
    processor = names[0] if names else platform.processor()
    print("{}, {} cores; backend {} ({})".format(processor, cores(), *backend()))
    print(f"Python {platform.python_version()}, {versions}\n", flush=True)


def print_row(cells: Sequence[Any], header: bool = False) -> None:
    """One line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")
