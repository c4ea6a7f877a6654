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


def serial_costs(budget: int = 10_000) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        import cma

    def trivial(x: np.ndarray) -> float:
        return float(x @ x)

    def ours() -> int:
        return int(jaxes.minimize(trivial, X0[:10], sigma0=1, max_evals=budget, progress=False).nfev)

    def theirs() -> int:
        options = {"maxfevals": budget, "seed": 1, "verbose": -9, "verb_log": 0}
        return int(cma.fmin2(trivial, X0[:10], 1, options, restarts=20)[1].countevals)

    runs = {"jaxes.minimize": ours, "pycma's fmin2": theirs}
    counts = {name: run() for name, run in runs.items()}
    times = [{name: seconds(run) for name, run in runs.items()} for _ in range(7)]
    return {name: statistics.median(row[name] for row in times) / counts[name] * 1e6 for name in runs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["workers", "serial"])
    given = parser.parse_args()
    print_machine("loky", "cma")
    if given.only != "workers":
        print_row(["serial, 10-D", "µs per evaluation"], header=True)
        for name, cost in serial_costs().items():
            print_row([name, f"{cost:.0f}"])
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
