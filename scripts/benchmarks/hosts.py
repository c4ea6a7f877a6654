"""Two processes under `jax.distributed` with a core each, beside one process on one core.

Cores that share a cache slow each other down. So "apart" gives the gain from two processes that each do all
of the work by themselves.
"""

import argparse
import json
import os
import subprocess
import time
from typing import Any

import loopback
import numpy as np
from measuring import print_machine, print_row

_CALLS = 2
# The problem, the sites of a lattice, the seeds and the budget.
CASES = {
    "divided: `cmaes` on 10-D Rosenbrock": ("rosenbrock", None, 4096, 25_000),
    "split: 400 sites on a pendulum's swing": ("swing", 400, 1, 50_000),
    "split: 400 sites on `bridge`": ("bridge", 400, 1, 50_000),
    "split: 400 sites on 10-D Rosenbrock": ("rosenbrock", 400, 1, 2_000_000),
}


def swing(x: Any) -> Any:
    """How far from upright a pendulum ends, under a linear controller. It takes time and little memory."""
    import jax

    def step(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        angle, speed = state
        speed += 0.0005 * (jax.numpy.sin(angle) - x[0] * angle - x[1] * speed)
        return angle + 0.0005 * speed, speed

    angle, speed = jax.lax.fori_loop(0, 20_000, step, (x[0] * 0 + 3, x[0] * 0))
    return angle**2 + speed**2


def child(case: str, share: float, apart: bool) -> None:
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[loopback.place()]})
    # Else gloo's listener interrupts its sender, and spins on the sender's lock for a whole time slice.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    loopback.join()
    import jax
    from jax.experimental import multihost_utils

    import jaxes

    name, sites, seeds, budget = CASES[case]
    problem: Any = (
        swing if name == "swing" else jaxes.problems.get(name, 10 if name == "rosenbrock" else None)
    )
    options: dict[str, Any] = {"seeds": seeds, "split": seeds == 1, "stopping": False, "progress": False}
    options["strategy"] = jaxes.strategies.get("lattice", sites=sites) if sites else "cmaes"
    options |= {"lower": [0.0, 0.0], "upper": 2.0} if name == "swing" else {}
    options["devices"] = jax.local_devices() if apart else jax.devices()
    jaxes.sweep(problem, **options, max_evals=int(budget * share / 5))
    multihost_utils.sync_global_devices("compiled")
    start = time.perf_counter()
    results = [jaxes.sweep(problem, **options, max_evals=int(budget * share)) for _ in range(_CALLS)]
    taken = (time.perf_counter() - start) / _CALLS
    if not loopback.place():
        print(json.dumps({"seconds": taken, "fun": np.ravel(results[0].fun).tolist()}))


def measured(case: str, share: float, hosts: int, *flags: str) -> dict[str, Any]:
    processes = loopback.started(
        hosts, [__file__, "--child", case, "--share", str(share), *flags], stdout=subprocess.PIPE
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
    parser.add_argument("--apart", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        return child(given.child, given.share, given.apart)
    print_machine()
    print_row(["", "one, s", "two, s", "speed-up", "apart", "runs with the same value"], header=True)
    for case in (case for case in CASES if case.startswith(given.only)):
        ways: list[tuple[Any, ...]] = [(1,), (2,), (2, "--apart")]
        turns = [[measured(case, given.share, *way) for way in ways] for _ in range(given.turns)]
        one, two, apart = np.median([[each["seconds"] for each in turn] for turn in turns], axis=0)
        same = np.isclose(turns[0][0]["fun"], turns[0][1]["fun"], rtol=1e-9, atol=0)
        ratios = f"{one / two:.2f}×", f"{2 * one / apart:.2f}×"
        print_row([case, f"{one:.2f}", f"{two:.2f}", *ratios, f"{same.sum():,} of {same.size:,}"])


if __name__ == "__main__":
    main()
