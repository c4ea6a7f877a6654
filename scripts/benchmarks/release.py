"""Time this checkout beside an earlier commit: cold starts, and warm sweeps.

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
    ("cmaes", "rosenbrock", 5, 1024, 1600),
    ("cmaes", "rosenbrock", 10, 1024, 2000),
    ("cmaes", "rosenbrock", 14, 1024, 2200),
    ("cmaes", "rosenbrock", 20, 1024, 2400),
    ("cmaes", "rosenbrock", 40, 1024, 3000),
    ("cmaes", "rosenbrock", 10, 32, 200),
    ("sep-cmaes", "rosenbrock", 100, 256, 2000),
    ("open-es", "rosenbrock", 100, 256, 2000),
    ("es", "rosenbrock", 10, 256, 8000),
    ("median", "schwefel-1.2", 20, 256, 2000),
    ("leagues", "polynomial-fit", 4, 256, 30_000),
    ("lattice", "rastrigin", 10, 256, 20_000),
    ("selection-event", "sphere", 30, 256, 8100),
]
# These go to a target, and each has the options that it gets in this checkout alone.
TO_A_TARGET: list[tuple[str, int, int, dict[str, Any]]] = [
    ("cmaes", 1024, 10_000, {}),
    ("cmaes", 1024, 10_000, {"mirrored": True}),
    ("mass", 32, 8000, {}),
    ("lq-cmaes", 32, 2000, {}),
    ("auto", 32, 3000, {}),
]


def serve() -> None:
    """Answers each line of input with the seconds it took. JAX's import does not count; ours does.

    For a sweep, there follow its evaluations, their median to the target, and the runs that reached it.
    """
    import jax
    import numpy as np

    jax.devices()
    for line in sys.stdin:
        (strategy, *sweep), start = json.loads(line), time.perf_counter()
        import jaxes

        figures = []
        if sweep:
            name, dim, seeds, budget, *rest = sweep
            target, options = rest or (None, dict[str, Any]())
            runs = jaxes.sweep(
                jaxes.problems.get(name, dim),
                strategy=jaxes.strategies.get(strategy, **options),
                seeds=seeds,
                max_evals=budget,
                target=target,
            )
            needed = np.where(runs.evals_to_target > 0, runs.evals_to_target, np.inf)
            figures = [runs.nfev.sum(), np.median(needed), np.isfinite(needed).sum()]
        else:
            jaxes.minimize(
                lambda x: np.sum(np.abs(x - 1) ** 1.5), np.zeros(4), strategy=strategy, max_evals=300
            )
        print(time.perf_counter() - start, *figures, flush=True)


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

        def figures(*work: Any) -> list[float]:
            print(json.dumps(work), file=child.stdin, flush=True)
            return list(map(float, child.stdout.readline().split()))

        yield figures


def print_turns(title: str, turns: list[Any]) -> None:
    medians = (f"{statistics.median(times):.3f}" for times in zip(*turns, strict=True))
    print_row([title, *medians, f"{statistics.median(old / new for old, new in turns):.2f}×"])


def started(source: Path, home: str, *work: Any) -> float:
    with process(source, home) as figures:
        return float(figures(*work)[0])


def cold_starts(sources: list[Path], strategy: str | None, turns: int) -> None:
    first, later = list[Any](), list[Any]()
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as home:
            for times in (first, later):
                times.append([started(source, home, strategy) for source in sources])
    for when, times in (("first", first), ("later", later)):
        print_turns(f"`minimize`, {f'`{strategy}`' if strategy else 'the default'}, a {when} process", times)


def cold_sweeps(sources: list[Path], strategy: str, seeds: int, turns: int) -> None:
    times = []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as home:
            times.append([started(source, home, strategy, "rosenbrock", 10, seeds, 20) for source in sources])
    print_turns(f"`{strategy}`, 10-D, {seeds:,} seeds, with empty caches", times)


def to_a_target(old: Any, new: Any, strategy: str, seeds: int, budget: int, options: Any, turns: int) -> None:
    work = strategy, "rosenbrock", 10, seeds, budget, 1e-8
    results = [(old(*work, {}), new(*work, options)) for _ in range(1 + turns)][1:]
    (_, spent, needed, solved), (_, now_spent, now_needed, now_solved) = results[0]
    print_turns(
        f"`{strategy}` {options or ''} to 1e-8: median {needed:,.0f} / {now_needed:,.0f} evaluations, "
        f"{solved:.0f} / {now_solved:.0f} of {seeds:,} solved, {spent:,.0f} / {now_spent:,.0f} spent",
        [(before[0], now[0]) for before, now in results],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="b42230a", help="a commit; by default the last release")
    parser.add_argument("--only", nargs="+", help="strategies to sweep, minimize or compiling")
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
        if not given.only or "compiling" in given.only:
            for name, seeds in (("cmaes", 64), ("cmaes", 1024), ("auto", 16)):
                cold_sweeps(sources, name, seeds, -(-given.turns // (9 if name == "auto" else 3)))
        with process(sources[0], folder) as old, process(sources[1], folder) as new:
            for work in SWEEPS:
                if not given.only or work[0] in given.only:
                    turns = [(old(*work)[0], new(*work)[0]) for _ in range(1 + given.turns)][1:]
                    print_turns("`{}`, `{}`, {}-D, {:,} seeds of {:,} evaluations".format(*work), turns)
            for name, seeds, budget, options in TO_A_TARGET:
                if not given.only or name in given.only:
                    repeats = given.turns if name == "cmaes" else -(-given.turns // 9)
                    to_a_target(old, new, name, seeds, budget, options, repeats)


if __name__ == "__main__":
    main()
