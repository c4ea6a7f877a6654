"""Run every benchmark on JAX's default backend, and print the tables of docs/benchmarks.md.

On two CPU cores it takes hours; with --resume, it can be stopped and started again.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

BOXED, SMALL_BBOB = "--bounded --instances 91-95", "--budget 20 --dims 2 --functions 1,8 --instances 1-2"
# Each has a script, its arguments, and those that --quick adds; None if it leaves the part out.
BENCHMARKS = [
    ("speed", "", "--dims 10 --dtypes float64 --seeds 32 --generations 20"),
    ("speed", "--dims 10 --seeds 32 --generations 20", None),
    ("release", "", "--only es --turns 1"),
    ("pure", "", "--only evosax --pendulums 2 --turns 1"),
    ("evaluations", "", "--dim 3 --seeds 3"),
    ("families", "", "--seeds 2"),
    ("whole_suite", "", "--dim 2 --instances 1 --budget 60"),
    ("mirrored", "", "--dim 2 --instances 1 --seeds 4"),
    ("refits", "", "--dim 2 --instances 1"),
    ("scaling", "", "--seeds 1024 2048"),
    ("hosts", "", "--share 0.02 --turns 1 --only divided"),
    ("steady_state", "", "--seeds 8 --evaluations 200"),
    ("populations", "", "--only numpy --seeds 2"),
    ("mixed_islands", "", "--seeds 2 --generations 20 --cases 1 --turns 1"),
    ("learning", "", "--seeds 2 --turns 1"),
    ("quality_diversity", "", "--iterations 10 --seeds 1"),
    ("large", "", "--dim 1000 --strategies open-es --dtypes float32"),
    ("workers", "", "--only serial"),
    ("checkpoints", "", "--dims 30 --budget 20 --turns 1"),
    ("watching", "", "--evaluations 1000 --seconds 1"),
    ("asynchronous", "", "lq-cmaes --seeds 2 --max-evals 100"),
    ("asynchronous", "lq-cmaes auto --workers 32", None),
    ("fits", "--each 3 --seed 200", "--each 1 --budget 60 --only jaxes,"),
    ("residuals", "", "--each 1 --factors 3 --only 3"),
    ("global_fits", "", "--count 40 --turns 1 --only Lorentzian"),
    ("gradients", "", "--dim 8 --seeds 1"),
    ("fronts", "quality", "--seeds 1 --budgets 200 --only two"),
    ("fronts", "speed", None),
    ("fronts", "coco --seeds 1", None),
    ("fronts", "quality --driver sweep", None),
    ("data_sets", "--looped 100", "--count 100 --looped 2"),
    ("suites", "mixint jaxes pycma --dims 5 10", "--dims 5 --budget 4 --instances 1"),
    ("suites", "constrained jaxes pycma slsqp", "--budget 4 --instances 1"),
    ("discrete", "--seeds 7", "--dims --each 2 --seeds 1"),
    ("designs", "--seeds 7", "--seeds 1"),
    ("noise", "--budget 10000", "--budget 100 --seeds 1"),
    ("noise", "--budget 10000 --noises additive --condition 1e6 --seeds 40", None),
    ("features", "", "--seeds 2"),
    ("few_evaluations", "jaxes GP TPE", "--seeds 1 --budget 12 --only Branin"),
    ("few_evaluations", "jaxes TPE --campaign", None),
    ("local", "", "--seeds 1 --only 10"),
    ("local", "--digits 6 --budget 300", None),
    ("local", "--digits 6 --budget 150 --repeats --seeds 1", None),
    ("odes", "", "--seeds 1"),
    ("network", "--seeds 20", "--seeds 2 --budget 100"),
    ("variants", "--dims 40 --seeds 3", "--dims 4 --seeds 1 --functions sphere"),
    ("variants", "--dims 200 --seeds 3 --functions sphere ellipsoid 'rotated cigar'", None),
    ("bbob", f"default slsqp pycma-ipop --budget 100 --dims 5 10 20 {BOXED}", SMALL_BBOB),
    ("bbob", f"default slsqp pycma-ipop --budget 1000 {BOXED}", None),
    ("bbob", "default slsqp pycma-ipop ngopt --budget 100 --bounded --instances 91", SMALL_BBOB),
    ("bbob", "bipop-cmaes ipop-cmaes pycma-ipop", SMALL_BBOB),
    ("bbob", "lq-cmaes pycma-lq cmaes --budget 100", SMALL_BBOB),
]


def output_of(name: str, arguments: list[str]) -> str | None:
    """What the script prints, which is shown as it comes; None if it fails."""
    command, lines = [sys.executable, str(Path(__file__).with_name(f"{name}.py")), *arguments], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as script:
        for line in script.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    return None if script.returncode else "".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="only see that each runs; the figures mean little"
    )
    parser.add_argument(
        "--resume", type=Path, help="a folder for the finished parts, which are not run again"
    )
    names = list(dict.fromkeys(name for name, *_ in BENCHMARKS))
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="PART", help=", ".join(names)
    )
    given, failed = parser.parse_args(), []
    for name, usual, quick in BENCHMARKS:
        if name not in given.only or (given.quick and quick is None):
            continue
        arguments = shlex.split(usual) + (quick or "").split() * given.quick
        title = shlex.join([name, *arguments])
        print(f"\n## {title}\n", flush=True)
        kept = given.resume and given.resume / (re.sub(r"\W+", "-", title) + ".md")
        if kept and kept.exists():
            print(kept.read_text(encoding="utf-8"), end="", flush=True)
            continue
        if kept:
            given.resume.mkdir(parents=True, exist_ok=True)
            arguments += ["--resume", str(given.resume / "bbob.jsonl")] * (name == "bbob")
        printed = output_of(name, arguments)
        if printed is None:
            failed.append(name)
        elif kept:
            kept.write_text(printed, encoding="utf-8")
    if failed:
        sys.exit(f"error: these benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
