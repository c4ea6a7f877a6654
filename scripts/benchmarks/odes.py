"""Fits of differential equations with no budget: when the default reaches its answer, and when it ends.

The answer is reached within 0.01 of the final χ². A fit is right within 0.01 of what `least_squares` reaches
from the truth. Each parameter starts up to a factor of 2 off, and is bounded by a factor of 20.
"""

import argparse
import warnings
from typing import Any

import numpy as np
from measuring import print_machine, print_row
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxes

# Each has the slopes, the first state, the last time and the true parameters.
SYSTEMS: dict[str, Any] = {
    "Two reactions": (lambda y, t, a, b: [-a * y[0], a * y[0] - b * y[1]], [1, 0], 10, [0.8, 0.25]),
    "Epidemic": (
        lambda y, t, a, b, c: [c * (1 - y[0] - y[1]) - a * y[0] * y[1], (a * y[0] - b) * y[1]],
        *([0.99, 0.01], 60, [0.5, 0.15, 0.02]),
    ),
    "Fermenter": (
        lambda y, t, rate, half, use, death: (
            np.array([1, -use]) * rate * y[0] * y[1] / (half + abs(y[1])) - [death * y[0], 0]
        ),
        *([0.1, 10], 24, [0.4, 3.0, 2.0, 0.04]),
    ),
    "Predators": (
        lambda y, t, a, b, c, d: [y[0] * (a - b * y[1]), y[1] * (c * y[0] - d)],
        *([30, 4], 9, [0.55, 0.028, 0.026, 0.84]),
    ),
    "Drug": (
        lambda y, t, uptake, loss, out, back, dose: [
            -uptake * y[0],
            uptake * dose * y[0] - (loss + out) * y[1] + back * y[2],
            out * y[1] - back * y[2],
        ],
        *([1, 0, 0], 12, [1.2, 0.3, 0.5, 0.2, 50]),
    ),
}


def one_fit(title: str, seed: int) -> tuple[int, int, bool]:
    (slopes, first, end, truth), draw = SYSTEMS[title], np.random.default_rng(seed)
    times, truth = np.linspace(0, end, 16), np.array(truth)

    def model(x: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return odeint(slopes, first, times, args=tuple(x), rtol=1e-8, atol=1e-10)[1:, -2:]

    errors = 0.03 * model(truth).max(axis=0, keepdims=True)
    data = model(truth) + errors * draw.normal(size=(15, 2))

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.ravel((model(x) - data) / errors)

    x0, box = truth * 2 ** draw.uniform(-1, 1, len(truth)), {"lower": truth / 20, "upper": truth * 20}
    result = jaxes.minimize(lambda x: np.sum(residuals(x) ** 2), x0, seed=seed, record=True, **box)
    least = 2 * least_squares(residuals, truth, x_scale=truth, bounds=tuple(box.values())).cost
    assert result.trials is not None
    return int(np.argmax(result.trials.fun < result.fun + 0.01)) + 1, result.nfev, result.fun < least + 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    print_machine("scipy")
    print_row(["", "to the answer", "to the end", "ratio: median, largest", "right"], header=True)
    for title in SYSTEMS:
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        reached, ended, right = np.transpose([one_fit(title, seed) for seed in seeds])
        ratios = f"{np.median(ended / reached):.1f}, {np.max(ended / reached):.1f}"
        print_row([title, f"{np.median(reached):.0f}", f"{np.median(ended):.0f}", ratios, right.sum()])


if __name__ == "__main__":
    main()
