"""Time per seed and peak memory of `cmaes` sweeps of growing size, each in a process of its own.

The runs are 200 generations on 10-D Rosenbrock. Compilation is left out of the time.
"""

import argparse
import json

from measuring import in_fresh_process, peak_megabytes, print_machine, print_row, seconds

import jaxes


def measure(seeds: int) -> dict[str, float]:
    problem = jaxes.problems.get("rosenbrock", dim=10)

    def sweep(seeds: int) -> jaxes.Result:
        return jaxes.sweep(problem, 0.0, sigma0=1.0, seeds=seeds, max_evals=2000, progress=False)

    sweep(min(seeds, 1024))
    return {"seconds": seconds(lambda: sweep(seeds)), "memory": peak_megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(measure(given.child)))
        return

    print_machine()
    print_row(["seeds", "seconds", "ms per seed", "relative", "peak MB"], header=True)
    first = None
    for seeds in given.seeds:
        found = in_fresh_process(__file__, seeds)
        each = found["seconds"] / seeds
        first = first or each
        cells = (
            f"{found['seconds']:.1f}",
            f"{each * 1e3:.3f}",
            f"{each / first:.2f}",
            f"{found['memory']:.0f}",
        )
        print_row([f"{seeds:,}", *cells])


if __name__ == "__main__":
    main()
