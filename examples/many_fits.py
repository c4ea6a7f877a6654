"""Fit an oscillation to each of 10,000 noisy signals, in one call.

The misfit has local minima at several wrong frequencies, so a local method needs a good start.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxes

TIME = np.linspace(0, 4, 40)
# The amplitude, the offset, the angular frequency and the phase.
LOWER, UPPER = np.array([0.1, -2.0, 1.0, -np.pi]), np.array([5.0, 2.0, 10.0, np.pi])


def model(parameters: Any, xp: Any = jnp) -> Any:
    amplitude, offset, frequency, phase = parameters
    return offset + amplitude * xp.cos(frequency * TIME + phase)


def misfit(parameters: Any, signal: Any, xp: Any = jnp) -> Any:
    return xp.sum((model(parameters, xp) - signal) ** 2)


def measurements(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters, and a row of readings for each."""
    generator = np.random.default_rng(seed)
    truth = generator.uniform([1, -1, 2, -2], [4, 1, 9, 2], (count, 4))
    return truth, model(truth.T[..., None], np) + generator.normal(0, 0.1, (count, len(TIME)))


def fit(signals: np.ndarray) -> jaxes.Result:
    return jaxes.sweep(misfit, lower=LOWER, upper=UPPER, data=signals, seeds=4, max_evals=700).best()


def main(count: int = 10_000) -> float:
    truth, signals = measurements(count)
    fits = fit(signals)
    found = float(np.mean(np.abs(fits.x[:, 2] - truth[:, 2]) < 0.3))
    print(f"{fits}\n{found:.1%} of the fits have found their frequency.")
    return found


if __name__ == "__main__":
    main()
