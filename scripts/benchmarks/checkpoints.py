"""What a checkpoint adds to a run of `auto` whose evaluations take 10 ms, beside the disk's own sync.

Runs with and without one take turns. A third has none, but appends 100 bytes to a file and syncs it after
each evaluation, which is the least that can survive a crash.
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from measuring import print_machine, print_row, seconds

import jaxes


def objective(x: np.ndarray) -> float:
    time.sleep(0.01)
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def turn(dim: int, budget: int, folder: Path) -> tuple[float, float, float, float]:
    """The seconds of the three runs, and the bytes that the checkpoint wrote."""
    x0 = np.zeros(dim)
    plain = seconds(lambda: jaxes.minimize(objective, x0, max_evals=budget, progress=False))
    with (folder / "synced").open("wb", buffering=0) as file:

        def synced(x: np.ndarray) -> float:
            value = objective(x)
            file.write(bytes(100))
            os.fsync(file.fileno())
            return value

        least = seconds(lambda: jaxes.minimize(synced, x0, max_evals=budget, progress=False))
    counters = getattr(psutil.Process(), "io_counters", lambda: None)
    before = getattr(counters(), "write_chars", np.nan)
    saved = seconds(
        lambda: jaxes.minimize(objective, x0, max_evals=budget, progress=False, checkpoint=folder / "run")
    )
    return plain, least, saved, getattr(counters(), "write_chars", np.nan) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[30, 300])
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--folder", help="on the disk to measure; by default a temporary one")
    given = parser.parse_args()
    print_machine()
    print_row(
        ["n", "Plain, s", "A sync each, s", "Checkpoint, s", "Beyond the sync", "kB per evaluation"],
        header=True,
    )
    for dim in given.dims:
        jaxes.minimize(objective, np.zeros(dim), max_evals=2, progress=False)
        turns = []
        for _ in range(given.turns):
            with tempfile.TemporaryDirectory(dir=given.folder) as folder:
                turns.append(turn(dim, given.budget, Path(folder)))
        *times, written = map(statistics.median, zip(*turns, strict=True))
        share = statistics.median((saved - least) / plain for plain, least, saved, _ in turns)
        print_row(
            [dim, *(f"{each:.2f}" for each in times), f"{share:.1%}", f"{written / given.budget / 1e3:.0f}"]
        )


if __name__ == "__main__":
    main()
