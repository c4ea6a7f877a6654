"""Classic constrained design problems: median evaluations to a feasible point within 1e-6 of the best known.

Starts are random, and all contenders may restart.
"""

import argparse
from typing import Any

import numpy as np
from measuring import print_machine, print_row
from suites import Counted, constrained_by


def spring(wire: float, coil: float, turns: float) -> tuple[float, list[float]]:
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    limits = [1 - coil**3 * turns / (71785 * wire**4), shear - 1, 1 - 140.45 * wire / (coil**2 * turns)]
    return (turns + 2) * coil * wire**2, [*limits, (wire + coil) / 1.5 - 1]


def vessel(shell: float, head: float, radius: float, length: float) -> tuple[float, list[float]]:
    cost = (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + shell**2 * (3.1661 * length + 19.84 * radius)
    )
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume]


def welded_beam(weld: float, length: float, height: float, width: float) -> tuple[float, list[float]]:
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    radius = np.hypot(length, weld + height) / 2
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, torsion = load / (np.sqrt(2) * weld * length), load * (span + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    buckling = (
        4.013
        * young
        * height
        * width**3
        / 6
        / span**2
        * (1 - height / (2 * span) * np.sqrt(young / (4 * rigidity)))
    )
    bar = 0.04811 * height * width * (span + length)
    bending, sag = 6 * load * span / (width * height**2), 4 * load * span**3 / (young * height**3 * width)
    limits = [shear - 13600, bending - 30000, weld - width, 0.10471 * weld**2 + bar - 5, 0.125 - weld]
    return 1.10471 * weld**2 * length + bar, [*limits, sag - 0.25, load - buckling]


def truss(outer: float, middle: float) -> tuple[float, list[float]]:
    both = np.sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [(np.sqrt(2) * outer + middle) / both, middle / both, 1 / (outer + np.sqrt(2) * middle)]
    return 100 * (2 * np.sqrt(2) * outer + middle), [2 * stress - 2 for stress in stresses]


def cantilever(*sides: float) -> tuple[float, list[float]]:
    return 0.0624 * sum(sides), [float(np.sum(np.array([61, 37, 19, 7, 1]) / np.array(sides) ** 3)) - 1]


# Each with its bounds and the best value known.
DESIGNS: dict[str, Any] = {
    "Tension spring": (spring, [0.05, 0.25, 2], [2, 1.3, 15], 0.012665233),
    "Pressure vessel": (vessel, [0, 0, 10, 10], [99, 99, 200, 200], 5885.33277),
    "Welded beam": (welded_beam, [0.1] * 4, [2, 10, 10, 2], 1.72485231),
    "Three-bar truss": (truss, [1e-3] * 2, [1, 1], 263.895843),
    "Cantilever": (cantilever, [0.01] * 5, [100] * 5, 1.33995636),
}


def evaluations(name: str, design: Any, seed: int) -> float:
    function, lower, upper, least = (
        design[0],
        np.array(design[1], float),
        np.array(design[2], float),
        design[3],
    )

    def outcome(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, limits = function(*x)
        return value, np.array(limits)

    counted = Counted(outcome, 30_000, least * (1 + 1e-6))
    constrained_by(name, counted, np.random.default_rng([seed, 1]).uniform(lower, upper), lower, upper, seed)
    return counted.count if counted.best <= counted.goal else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=11)
    given, names = parser.parse_args(), ("jaxes", "jaxes:ipop-cmaes", "pycma", "slsqp")
    print_machine("cma", "scipy")
    print_row(["", *names], header=True)
    for title, design in DESIGNS.items():
        medians = (
            np.median([evaluations(name, design, 100 + seed) for seed in range(given.seeds)])
            for name in names
        )
        print_row([title, *(f"{median:,.0f}" for median in medians)])


if __name__ == "__main__":
    main()
