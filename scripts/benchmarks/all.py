"""Run every benchmark on JAX's default backend, and print the tables of docs/benchmarks.md.

It is long: on two CPU cores, speed alone takes over 20 minutes.
"""

import argparse
import subprocess
import sys
from pathlib import Path

# Each has a script, its arguments, and those that --quick adds.
BENCHMARKS = [
    ("speed", "", "--dims 10 --dtypes float64 --seeds 32 --generations 20"),
    ("evaluations", "", "--dim 3 --seeds 3"),
    ("families", "", "--seeds 2"),
    ("scaling", "", "--seeds 1024 2048"),
    ("steady_state", "", "--seeds 8 --evaluations 200"),
    ("populations", "", "--only numpy --seeds 2"),
    ("large", "", "--dim 1000 --strategies open-es --dtypes float32"),
    ("workers", "", "--only serial"),
    ("asynchronous", "", "lq-cmaes --seeds 2 --max-evals 100"),
    ("fits", "--each 10", "--each 1 --budget 60 --only jaxes,"),
    ("data_sets", "--looped 100", "--count 100 --looped 2"),
    ("suites", "mixint jaxes pycma --dims 5 10", "--dims 5 --budget 4 --instances 1"),
    ("suites", "constrained jaxes pycma slsqp", "--budget 4 --instances 1"),
    ("discrete", "--seeds 7", "--dims --each 2 --seeds 1"),
    ("designs", "--seeds 7", "--seeds 1"),
    ("noise", "--budget 10000", "--budget 100 --seeds 1"),
    ("features", "", "--seeds 2"),
    ("tuning", "", "--seeds 2 --budget 8"),
    ("network", "--seeds 20", "--seeds 2 --budget 100"),
    (
        "bbob",
        "default --budget 1000 --instances 71-80",
        "--budget 50 --dims 2 --functions 1,8 --instances 1-2",
    ),
    ("bbob", "bipop-cmaes ipop-cmaes pycma-ipop", "--budget 50 --dims 2 --functions 1,8 --instances 1-2"),
    ("bbob", "lq-cmaes pycma-lq cmaes --budget 100", "--budget 10 --dims 2 --functions 1,8 --instances 1-2"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="only see that each runs; the figures mean little"
    )
    given, failed = parser.parse_args(), []
    for name, usual, quick in BENCHMARKS:
        arguments = usual.split() + quick.split() * given.quick
        print(f"\n## {' '.join([name, *arguments])}\n", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *arguments]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"error: these benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
