"""How busy 16 real workers are, beside the simulated cluster's prediction; and a serial call's cost.

An evaluation sleeps for a log-normal time with a median of 0.2 s and σ = 1. The time is a hash of x, so
the real and the simulated run draw from the same function.
"""

import argparse
import math
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_row, seconds

import jaxes

WORKERS, MEDIAN_SECONDS, X0 = 16, 0.2, np.full(20, 3.0)


def really(strategy: jaxes.Strategy, budget: int) -> float:
    """From the start of the first evaluation to the end of the last."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "times"

        def objective(x: np.ndarray) -> float:
            start = time.time()
            time.sleep(MEDIAN_SECONDS * math.exp(statistics.NormalDist().inv_cdf((x[0] * 1e4 + 0.5) % 1)))
            with log.open("a") as file:
                file.write(f"{start} {time.time()}\n")
            return float(np.sum(np.square(np.cumsum(x - 1))))

        jaxes.minimize(np.sum, X0, strategy=strategy, max_evals=50)  # Compiles.
        jaxes.minimize(objective, X0, strategy=strategy, workers=WORKERS, max_evals=budget, progress=False)
        starts, ends = np.loadtxt(log).T
    return float(np.sum(ends - starts) / (ends.max() - starts.min()) / WORKERS)


def simulated(strategy: jaxes.Strategy, budget: int) -> float:
    def duration(x: jax.Array) -> jax.Array:
        return MEDIAN_SECONDS * jnp.exp(jax.scipy.special.ndtri((x[0] * 1e4 + 0.5) % 1))

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(jnp.cumsum(x - 1)))

    cluster = jaxes.SimulatedCluster(WORKERS, duration)
    runs = jaxes.sweep(
        objective, X0, strategy=strategy, simulate=cluster, max_evals=budget, seeds=1, progress=False
    )
    return float(runs.utilization[0])


SERIAL = {
    "sphere": lambda x: float(x @ x),
    "Rosenbrock": lambda x: float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)),
}


def serial_costs(objective: Callable[[np.ndarray], float], budget: int = 10_000) -> list[float]:
    """The µs per evaluation of `minimize` and of pycma's `fmin2`, which both restart."""
    with warnings.catch_warnings(action="ignore"):
        import cma

    def ours() -> int:
        return int(jaxes.minimize(objective, X0[:10], sigma0=1, max_evals=budget, progress=False).nfev)

    def theirs() -> int:
        options = {"maxfevals": budget, "seed": 1, "verbose": -9, "verb_log": 0}
        return int(cma.fmin2(objective, X0[:10], 1, options, restarts=20)[1].countevals)

    counts, times = [ours(), theirs()], [[seconds(ours), seconds(theirs)] for _ in range(7)]
    return list(np.median(times, axis=0) / counts * 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["workers", "serial"])
    given = parser.parse_args()
    print_machine("loky", "cma")
    if given.only != "workers":
        print_row(["serial, 10-D", "jaxes, µs per evaluation", "pycma", "ratio"], header=True)
        for name, objective in SERIAL.items():
            ours, theirs = serial_costs(objective)
            print_row([name, f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.1f}"])
        print()
    if given.only != "serial":
        print_row(["", "evaluations", "busy", "predicted"], header=True)
        for name, options, budget in (
            ("auto", {}, 3000),
            ("median", {}, 3000),
            ("cmaes", {"popsize": WORKERS}, 800),
        ):
            strategy = jaxes.strategies.get(name, **options)
            print_row([name, budget, f"{really(strategy, budget):.1%}", f"{simulated(strategy, budget):.1%}"])


if __name__ == "__main__":
    main()
