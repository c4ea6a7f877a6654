"""Evaluations per second of a `median` sweep, beside a NumPy loop of the same algorithm.

Both run 20-D Schwefel 1.2 in float64 with a covariance per individual, a buffer of 40 and an
acceptance of 0.15. NumPy runs seed after seed on one core, and completes only accepted offspring.
"""

import argparse
import math
import statistics
from collections import deque

import numpy as np
from measuring import print_machine, print_row, seconds, timed

import jaxes

DIM, REACH = 20, 65.536


def with_numpy(seed: int, parents: int, evaluations: int) -> float:
    generator = np.random.default_rng(seed)
    cumulation, rate = 1 / math.sqrt(DIM), 2 / DIM**2
    gain, keep = math.sqrt(cumulation * (2 - cumulation)), math.sqrt(1 - rate)
    norm = math.sqrt(2) * math.gamma((DIM + 1) / 2) / math.gamma(DIM / 2)
    zero = np.zeros(DIM)
    start = generator.uniform(-REACH, REACH, DIM), REACH / 2, np.eye(DIM), zero, zero, zero
    population = deque([start] * parents, maxlen=parents)
    recent, best = np.full(40, np.inf), math.inf
    for step in range(evaluations):
        parent = start if step < parents else population[int(generator.random() * parents)]
        x, sigma, factor, path, white_path, sigma_path = parent
        z = generator.standard_normal(DIM)
        y = z @ factor
        x = x + sigma * y
        sums = x.cumsum()
        value = float(sums @ sums)
        best = min(best, value)
        if step < parents or np.count_nonzero(recent <= value) < 0.15 * min(step, 40):
            path = (1 - cumulation) * path + gain * y
            white_path = (1 - cumulation) * white_path + gain * z
            sigma_path = (1 - cumulation) * sigma_path + gain * z
            sigma *= math.exp((math.sqrt(sigma_path @ sigma_path) - norm) / DIM)
            stretch = math.sqrt(1 - rate + rate * (white_path @ white_path))
            factor = keep * factor + np.outer(rate / (keep + stretch) * white_path, path)
            population.append((x, sigma, factor, path, white_path / stretch, sigma_path))
        recent[step % 40] = value
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=256)
    parser.add_argument("--evaluations", type=int, default=10_000)
    given = parser.parse_args()
    problem, budget = jaxes.problems.get("schwefel-1.2", DIM), given.evaluations

    def with_jaxes(parents: int) -> tuple[float, float]:
        strategy = jaxes.strategies.get("median", parents=parents, buffer=40)
        options = {"seeds": given.seeds, "max_evals": budget}
        time, runs = timed(lambda: jaxes.sweep(problem, strategy=strategy, progress=False, **options))
        return runs.nfev.sum() / time, float(np.median(runs.fun))

    bests: list[float] = []
    times = [seconds(lambda: bests.append(with_numpy(len(bests), 20, budget))) for _ in range(15)]
    rows = {
        "NumPy, 20 parents": (budget / statistics.median(times), statistics.median(bests)),
        "jaxes, 20 parents": with_jaxes(20),
        "jaxes, 200 parents": with_jaxes(200),
    }
    print_machine("numpy")
    print_row(["", "evaluations per second", "relative", "median best"], header=True)
    for name, (speed, best) in rows.items():
        print_row([name, f"{speed:,.0f}", f"{speed / rows['NumPy, 20 parents'][0]:.1f}×", f"{best:.2g}"])
    cost = rows["jaxes, 20 parents"][0] / rows["jaxes, 200 parents"][0]
    print(f"\nA step with 200 parents costs {cost:.2f}× one with 20.")


if __name__ == "__main__":
    main()
