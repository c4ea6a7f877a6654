"""Time this checkout beside an earlier commit: a small `minimize` from a cold start, and warm sweeps.

The two take turns, each in processes of its own, and the median ratio counts. It needs the git history.
"""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measuring import print_machine, print_row

ROOT = Path(__file__).resolve().parents[2]
# Strategy, problem, variables, seeds and evaluations.
SWEEPS = [
    ("cmaes", "rosenbrock", 10, 1024, 2000),
    ("cmaes", "rosenbrock", 20, 1024, 2400),
    ("cmaes", "rosenbrock", 40, 256, 3000),
    ("cmaes", "rosenbrock", 10, 32, 200),
    ("sep-cmaes", "rosenbrock", 100, 256, 2000),
    ("open-es", "rosenbrock", 100, 256, 2000),
    ("es", "rosenbrock", 10, 256, 8000),
    ("median", "schwefel-1.2", 20, 256, 2000),
    ("mass", "rosenbrock", 10, 256, 100),
    ("leagues", "polynomial-fit", 4, 256, 30_000),
    ("lattice", "rastrigin", 10, 256, 20_000),
    ("selection-event", "sphere", 30, 256, 8100),
]


def serve() -> None:
    """Answers each line of input with the seconds it took. JAX's import does not count; ours does."""
    import jax
    import numpy as np

    jax.devices()
    for line in sys.stdin:
        (strategy, *sweep), start = json.loads(line), time.perf_counter()
        import jaxes

        if sweep:
            name, dim, seeds, budget = sweep
            jaxes.sweep(jaxes.problems.get(name, dim), strategy=strategy, seeds=seeds, max_evals=budget)
        else:
            jaxes.minimize(
                lambda x: np.sum(np.abs(x - 1) ** 1.5), np.zeros(4), strategy=strategy, max_evals=300
            )
        print(time.perf_counter() - start, flush=True)


@contextlib.contextmanager
def process(source: Path, home: str) -> Iterator[Any]:
    """A function that has the jaxes in `source` do some work. Caches go to `home`."""
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": home, "HOME": home}
    line = [sys.executable, __file__, "--child"]
    child: Any
    with subprocess.Popen(
        line, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:

        def seconds(*work: Any) -> float:
            print(json.dumps(work), file=child.stdin, flush=True)
            return float(child.stdout.readline())

        yield seconds


def print_turns(title: str, turns: list[Any]) -> None:
    medians = (f"{statistics.median(times):.3f}" for times in zip(*turns, strict=True))
    print_row([title, *medians, f"{statistics.median(old / new for old, new in turns):.2f}×"])


def cold_starts(sources: list[Path], strategy: str | None, turns: int) -> None:
    def started(source: Path, home: str) -> float:
        with process(source, home) as seconds:
            return float(seconds(strategy))

    first, later = [], []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as home:
            first.append([started(source, home) for source in sources])
            later.append([first[-1][0], started(sources[1], home)])  # The release keeps nothing.
    for when, times in (("first", first), ("later", later)):
        print_turns(f"`minimize`, {f'`{strategy}`' if strategy else 'the default'}, a {when} process", times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="4794bf3", help="a commit; by default the first release")
    parser.add_argument("--only", nargs="+", help="strategies to sweep, or minimize")
    parser.add_argument("--turns", type=int, default=9, help="a third as many for the cold starts")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        return serve()
    print_machine()
    print_row(["", f"{given.against}, s", "now, s", "speed-up"], header=True)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", given.against, "jaxes"], cwd=ROOT, check=True, stdout=subprocess.PIPE
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        sources = [Path(folder), ROOT]
        for source in sources:
            subprocess.run([sys.executable, "-m", "compileall", "-q", source / "jaxes"], check=True)
        for strategy in (None, "cmaes") * (not given.only or "minimize" in given.only):
            cold_starts(sources, strategy, -(-given.turns // 3))
        with process(sources[0], folder) as old, process(sources[1], folder) as new:
            for work in SWEEPS:
                if not given.only or work[0] in given.only:
                    turns = [(old(*work), new(*work)) for _ in range(1 + given.turns)][1:]
                    print_turns("`{}`, `{}`, {}-D, {:,} seeds of {:,} evaluations".format(*work), turns)


if __name__ == "__main__":
    main()
