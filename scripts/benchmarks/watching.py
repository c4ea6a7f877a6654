"""`jaxes status` and `jaxes report` on a run that is going, and whether they slow it down."""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measuring import print_machine, print_row

RUN = """
import numpy as np, jaxes
jaxes.minimize(
    lambda x: float(np.sum(x**2 - 10 * np.cos(2 * np.pi * x))), [3.0] * 10, lower=-5, upper=5,
    strategy="ipop-cmaes", max_evals=10**7, record=True, checkpoint="run.checkpoint",
)
"""


def command(folder: Path, *words: str) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "jaxes", *words], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, done.stdout


def status(folder: Path) -> tuple[float, int]:
    """Its seconds, and the evaluations that it shows."""
    seconds, text = command(folder, "status", "run.checkpoint")
    found = re.search(r"state +running.*evaluations +([\d,]+)", text, re.DOTALL)
    if found is None:
        raise RuntimeError(text)
    return seconds, int(found[1].replace(",", ""))


def usage(folder: Path) -> tuple[float, str]:
    """It reads no file, and so shows what any busy process costs the run."""
    return command(folder, "status", "--help")


def pace(
    folder: Path, seconds: float, beside: Callable[[Path], tuple[float, Any]] | None
) -> tuple[float, list[float]]:
    """Evaluations per second while a command is called over and over, and the time of each call."""
    first, start, times = status(folder)[1], time.perf_counter(), []
    while beside and time.perf_counter() < start + seconds:
        times.append(beside(folder)[0])
    time.sleep(0 if beside else seconds)
    return (status(folder)[1] - first) / (time.perf_counter() - start), times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=4)
    given = parser.parse_args()
    print_machine()
    with (
        tempfile.TemporaryDirectory() as name,
        subprocess.Popen([sys.executable, "-c", RUN], cwd=name) as run,
    ):
        try:
            folder = Path(name)
            while run.poll() is None and not (folder / "run.checkpoint").exists():
                time.sleep(0.5)
            time.sleep(2)
            while (count := status(folder)[1]) < given.evaluations:
                time.sleep(2)
            reporting = command(folder, "report", "run.checkpoint", "-o", "page.html")[0]
            turns = [[pace(folder, given.seconds, each) for each in (None, status, usage)] for _ in range(5)]
        finally:
            run.kill()
        size = (folder / "page.html").stat().st_size
    times = np.concatenate([own for _, (_, own), _ in turns])
    alone, watched, busy = np.median([[own for own, _ in turn] for turn in turns], axis=0)
    paces = "pace while watched", "beside --help"
    print_row(["evaluations", "status, s", "at most", *paces, "report, s", "MB"], header=True)
    cells = [
        f"{np.median(times):.2f}",
        f"{times.max():.2f}",
        f"{watched / alone:.2f}×",
        f"{busy / alone:.2f}×",
        f"{reporting:.1f}",
        f"{size / 1e6:.2f}",
    ]
    print_row([f"{count:,}", *cells])


if __name__ == "__main__":
    main()
