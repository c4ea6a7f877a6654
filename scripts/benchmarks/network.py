"""Train a small network from its usual initialisation, with no strategy named and no `sigma0`.

It has 2 inputs, 6 tanh units and 25 parameters, and learns a smooth function from 64 samples.
"""

import argparse
from typing import Any

import numpy as np
from measuring import print_machine, print_row

import jaxes

HIDDEN = 6
INITIALISATIONS = {
    "LeCun normal, zero biases": lambda draw, inputs, shape: (
        draw.normal(0, inputs**-0.5, shape) if len(shape) > 1 else np.zeros(shape)
    ),
    "Uniform, as in PyTorch": lambda draw, inputs, shape: draw.uniform(-1, 1, shape) * inputs**-0.5,
    "Normal with σ = 0.02": lambda draw, inputs, shape: draw.normal(0, 0.02, shape) * (len(shape) > 1),
}


def trained_loss(initialise: Any, seed: int, budget: int) -> float:
    draw = np.random.default_rng(seed)
    inputs = draw.uniform(-1, 1, (64, 2))
    wanted = np.sin(2 * inputs[:, :1]) * np.cos(2 * inputs[:, 1:])

    def loss(layers: Any) -> float:
        first, second = layers
        outputs = np.tanh(inputs @ first["weights"] + first["bias"]) @ second["weights"] + second["bias"]
        return float(np.mean((outputs - wanted) ** 2))

    start = [
        {"weights": initialise(draw, size, (size, units)), "bias": initialise(draw, size, (units,))}
        for size, units in ((2, HIDDEN), (HIDDEN, 1))
    ]
    return float(jaxes.minimize(loss, start, max_evals=budget, seed=seed).fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--budget", type=int, default=10_000)
    given = parser.parse_args()
    print_machine()
    print_row(["initialisation", "median loss", "quartiles"], header=True)
    for name, initialise in INITIALISATIONS.items():
        losses = [trained_loss(initialise, seed, given.budget) for seed in range(given.seeds)]
        low, median, high = np.quantile(losses, [0.25, 0.5, 0.75])
        print_row([name, f"{median:.2g}", f"{low:.2g} to {high:.2g}"])


if __name__ == "__main__":
    main()
