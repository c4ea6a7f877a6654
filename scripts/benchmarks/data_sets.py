"""Fit many data sets in one sweep, beside loops of SciPy's optimisers. The fits are `examples/many_fits.py`.

A fit is right if its sum of squares is within 1% of that which `least_squares` reaches from the truth.
"""

import argparse
import functools
import json
import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np
from measuring import in_fresh_process, peak_megabytes, print_machine, print_row, seconds
from scipy.optimize import differential_evolution, least_squares

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "many_fits.py"))
BOUNDS = EXAMPLE["LOWER"], EXAMPLE["UPPER"]


def local_fit(signal: np.ndarray, start: np.ndarray) -> float:
    return float(2 * least_squares(lambda x: EXAMPLE["model"](x, np) - signal, start, bounds=BOUNDS).cost)


def global_fit(signal: np.ndarray) -> float:
    return float(differential_evolution(EXAMPLE["misfit"], np.transpose(BOUNDS), (signal, np), rng=0).fun)


def scaling(count: int, seed: int) -> dict[str, float]:
    signals = EXAMPLE["measurements"](count, seed)[1]
    EXAMPLE["fit"](signals[:500])
    return {"seconds": seconds(lambda: EXAMPLE["fit"](signals)), "memory": peak_megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--looped", type=int, default=200, help="how many of them the loops fit")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--child", type=int, nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(scaling(*given.child)))
        return
    truth, signals = EXAMPLE["measurements"](given.count, given.seed)
    least = np.array(list(map(local_fit, signals, truth)))
    EXAMPLE["fit"](signals[:500])
    middle, some = np.mean(BOUNDS, axis=0), signals[: given.looped]
    contenders: dict[str, Any] = {
        "`sweep`, warm": lambda: EXAMPLE["fit"](signals).fun,
        "`differential_evolution`": lambda: list(map(global_fit, some)),
        "`least_squares` from the middle of the box": lambda: list(
            map(functools.partial(local_fit, start=middle), some)
        ),
    }
    print_machine("scipy")
    print_row(["", "fits", "right", "ms per fit", "relative"], header=True)
    first = None
    for name, contender in contenders.items():
        start, values = time.perf_counter(), np.array(contender())
        each = (time.perf_counter() - start) / len(values) * 1000
        first, right = first or each, np.mean(values <= 1.01 * least[: len(values)])
        print_row([name, f"{len(values):,}", f"{right:.1%}", f"{each:.2f}", f"{each / first:.1f}×"])
    print()
    print_row(["data sets", "seconds", "peak MB"], header=True)
    for count in (given.count // 2, 5 * given.count):
        found = in_fresh_process(__file__, count, given.seed)
        print_row([f"{count:,}", f"{found['seconds']:.1f}", f"{found['memory']:.0f}"])


if __name__ == "__main__":
    main()
