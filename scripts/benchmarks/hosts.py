"""Two processes under `jax.distributed` with a core each, beside one process on one core."""

import argparse
import json
import os
import statistics
import subprocess
from typing import Any

import loopback
import numpy as np
from measuring import print_machine, print_row, seconds

CASES = {
    "divided: `cmaes` on 10-D Rosenbrock": ("rosenbrock", "cmaes", 2048, 5000),
    "split: `lattice` on `bridge`": ("bridge", "lattice", 1, 100_000),
    "split: `lattice` on 10-D Rosenbrock": ("rosenbrock", "lattice", 1, 2_000_000),
}


def child(case: str, share: float) -> None:
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[loopback.place()]})
    loopback.join()
    import jax

    import jaxes

    name, strategy, seeds, budget = CASES[case]
    problem = jaxes.problems.get(name, 10 if name == "rosenbrock" else None)
    options: dict[str, Any] = {"seeds": seeds, "max_evals": int(budget * share), "split": seeds == 1}
    options["strategy"] = jaxes.strategies.get(strategy, **({"sites": 400} if seeds == 1 else {}))

    def work() -> jaxes.Result:
        return jaxes.sweep(problem, **options, stopping=False, devices=jax.devices(), progress=False)

    result = work()
    taken = statistics.median(seconds(work) for _ in range(3))
    print(json.dumps({"seconds": taken, "fun": np.ravel(result.fun).tolist()}))


def measured(hosts: int, case: str, share: float) -> dict[str, Any]:
    processes = loopback.started(
        hosts, [__file__, "--child", case, "--share", str(share)], stdout=subprocess.PIPE
    )
    first, *_ = [process.communicate()[0] for process in processes]
    if any(process.returncode for process in processes):
        raise SystemExit(f"error: {case} failed on {hosts} hosts.")
    return dict(json.loads(first.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="of the usual budgets")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--only", default="", help="cases, by the start of their names")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        return child(given.child, given.share)
    print_machine()
    print_row(["", "one, s", "two, s", "speed-up", "runs with the same value"], header=True)
    for case in (case for case in CASES if case.startswith(given.only)):
        turns = [[measured(hosts, case, given.share) for hosts in (1, 2)] for _ in range(given.turns)]
        one, two = np.median([[each["seconds"] for each in turn] for turn in turns], axis=0)
        same = np.isclose(turns[0][0]["fun"], turns[0][1]["fun"], rtol=1e-9, atol=0)
        print_row([case, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}×", f"{same.sum():,} of {same.size:,}"])


if __name__ == "__main__":
    main()
