"""What every experiment shares: its command line, resumable sweeps, and where its output goes."""

import argparse
import collections
import hashlib
import re
import sys
import time
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxes

# The readings and the tests were settled on lower seeds.
FIRST_SEED = 50_000


class Study:
    def __init__(self, name: str, description: str | None, **numbers: tuple[float, str]) -> None:
        """`numbers` are further options, each with its default and its help."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small version, to check the machinery")
        parser.add_argument("--output", type=Path, help=f"default: experiments/output/{name}")
        parser.add_argument("--fresh", action="store_true", help="run again what the output folder holds")
        for option, (default, text) in numbers.items():
            parser.add_argument(f"--{option}", type=float, default=default, help=text)
        given = parser.parse_args()
        self.numbers: dict[str, float] = {option: getattr(given, option) for option in numbers}
        self.quick: bool = given.quick
        self._fresh: bool = given.fresh
        self._folder: Path = given.output or Path(__file__).parent / "output" / (name + "-quick" * self.quick)
        (self._folder / "runs").mkdir(parents=True, exist_ok=True)

    def sweep(self, label: str, problem: jaxes.problems.Problem, **arguments: Any) -> jaxes.Result:
        """`jaxes.sweep` for the whole budget, or its saved result, so that an experiment can resume.

        Step sizes that have collapsed still drift, and may grow again a thousand generations later. To end
        such runs would count against some strategies only.
        """
        if isinstance(count := arguments["seeds"], int):
            arguments["seeds"] = range(FIRST_SEED, FIRST_SEED + count)
        digest = hashlib.sha256(repr((jaxes.__version__, problem, arguments)).encode()).hexdigest()[:10]
        path = (
            self._folder
            / "runs"
            / (re.sub("[^A-Za-z0-9]+", "-", f"{problem.name} {label}") + f"-{digest}.npz")
        )
        if path.exists() and not self._fresh:
            return jaxes.load(path)
        start = time.perf_counter()
        result = jaxes.sweep(problem, stopping=False, **arguments)
        result.save(path)
        work = f"{result.nfev.sum():,} evaluations in {time.perf_counter() - start:.0f} s"
        stops = ", ".join(f"{stop} {n}" for stop, n in collections.Counter(result.stop.flat).items())
        print(f"{problem.name}, {label}: {work}; {stops}", file=sys.stderr)
        return result

    def draw(self, name: str, figure: Figure) -> None:
        figure.savefig(self._folder / f"{name}.png", dpi=90)

    def report(self, *tables: str) -> None:
        notice = ["A quick run: too small to say anything about the paper."] * self.quick
        text = "\n\n".join([*notice, *tables]) + "\n"
        (self._folder / "tables.md").write_text(text, encoding="utf-8")
        sys.stdout.buffer.write(f"{text}\nFigures and tables are in {self._folder}\n".encode())
