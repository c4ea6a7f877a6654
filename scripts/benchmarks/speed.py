"""Time a CMA-ES sweep beside evosax, pycma and modcma, each in a process of its own.

jaxes and evosax may use all cores; evosax runs under jit(vmap(scan)), and again sharded over all cores or
devices. pycma and modcma have float64 only, and make a few runs in turn on one core.
"""

import argparse
import functools
import importlib.util
import json
import os
import statistics
import time
from importlib.metadata import version

import numpy as np
from contenders import CONTENDERS, Work
from measuring import backend, in_fresh_process, peak_megabytes, print_machine, print_row, seconds

SERIAL, SERIAL_SEEDS = ("pycma", "modcma"), 8
# From this dimension on there are fewer seeds, or evosax alone would take an hour.
LARGE, FEWER = 100, 16
# Warm calls are repeated, up to five times, until they have taken this many seconds.
ENOUGH = 10


def measure(library: str, work: Work, launched: float) -> dict[str, float]:
    sweep = CONTENDERS[library](work)
    best = sweep(0)
    cold, warm = time.time() - launched, list[float]()
    if best.dtype != work.dtype:
        raise RuntimeError(f"{library} computed in {best.dtype}")
    while len(warm) < 5 and sum(warm) < ENOUGH:
        warm.append(seconds(functools.partial(sweep, 1 + len(warm))))
    each = statistics.median(warm) / work.seeds / work.generations * 1e6
    return {"cold": cold, "warm": each, "memory": peak_megabytes(), "best": float(np.median(best))}


def absent() -> dict[str, str]:
    """The libraries that cannot run here, and why."""
    reasons = {}
    if backend()[0] == "cpu" and tuple(map(int, version("jax").split(".")[:2])) < (0, 12):
        reasons["evosax, sharded"] = "it deadlocks on CPU before JAX 0.12"
    if importlib.util.find_spec("modcma") is None:
        reasons["modcma"] = "it is not installed; it needs Python 3.12 or earlier"
    return reasons


def measure_all(work: Work, libraries: list[str]) -> dict[str, dict[str, float]]:
    found = {}
    for library in libraries:
        if library not in SERIAL or work.dtype == "float64":
            own = work._replace(seeds=SERIAL_SEEDS) if library in SERIAL else work
            found[library] = in_fresh_process(__file__, library, json.dumps(own), time.time())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 20, 40, 100])
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"], choices=["float64", "float32"])
    parser.add_argument(
        "--seeds", type=int, default=1024, help=f"from {LARGE} variables on, 1/{FEWER} of these"
    )
    parser.add_argument("--generations", type=int, default=200)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        library, text, launched = given.child
        print(json.dumps(measure(library, Work(*json.loads(text)), float(launched))))
        return

    # At these sizes BLAS threads gain nothing, and make sharded evosax over twice as slow.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    left_out = absent()
    print_machine("evosax", "cma", *["modcma"] * ("modcma" not in left_out))
    for library, reason in left_out.items():
        print(f"Without {library}: {reason}.\n")
    libraries, rows = [library for library in CONTENDERS if library not in left_out], {}
    print("Warm: µs per generation and run, and how many times as fast jaxes is.\n")
    print_row(["dtype", "dim", *libraries], header=True)
    for dtype in given.dtypes:
        for dim in given.dims:
            seeds = max(given.seeds // FEWER, 1) if dim >= LARGE else given.seeds
            rows[dtype, dim] = found = measure_all(Work(dtype, dim, seeds, given.generations), libraries)
            ours, *theirs = (found[library]["warm"] if library in found else None for library in libraries)
            peers = [f"{each:,.0f} ({each / ours:.1f}×)" if each and ours else "" for each in theirs]
            print_row([dtype, dim, f"{ours:.1f}", *peers])

    batched = [library for library in libraries if library not in SERIAL]
    print(f"\nFor {' / '.join(batched)}. Cold is from the launch of the process to the first result.\n")
    print_row(["dtype", "dim", "cold, s", "peak MB", "median best, for all"], header=True)
    for case, found in rows.items():
        columns = (("cold", ".1f", batched), ("memory", ".0f", batched), ("best", ".3g", list(found)))
        cells = [" / ".join(f"{found[each][name]:{style}}" for each in who) for name, style, who in columns]
        print_row([*case, *cells])


if __name__ == "__main__":
    main()
