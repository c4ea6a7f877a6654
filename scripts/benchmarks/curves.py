"""Curve fits in odd units: exponentials, peaks, rational and growth curves, with sizes from 1e-9 to 1e6."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

Model = Callable[..., np.ndarray]


def _peak(t: np.ndarray, height: float, center: float, width: float) -> np.ndarray:
    return height * np.exp(-0.5 * ((t - center) / width) ** 2)


# Each model of t in [0, 1]; its parameters; and each one's powers of the units of y and t.
MODELS: dict[str, tuple[Model, list[float], list[tuple[int, int]]]] = {
    "decay": (lambda t, a, k, c: a * np.exp(-k * t) + c, [1, 4, 0.1], [(1, 0), (0, -1), (1, 0)]),
    "two decays": (
        lambda t, a, s, b, u: a * np.exp(-t / s) + b * np.exp(-t / u),
        [1, 0.04, 0.4, 0.5],
        [(1, 0), (0, 1), (1, 0), (0, 1)],
    ),
    "three decays": (
        lambda t, a, s, b, u, c, v: a * np.exp(-t / s) + b * np.exp(-t / u) + c * np.exp(-t / v),
        [1, 0.03, 1, 0.15, 0.5, 0.8],
        [(1, 0), (0, 1)] * 3,
    ),
    "three close decays": (
        lambda t, a, k, b, m, c, r: a * np.exp(-k * t) + b * np.exp(-m * t) + c * np.exp(-r * t),
        [0.2, 1, 0.9, 3.5, 1.5, 9],
        [(1, 0), (0, -1)] * 3,
    ),
    "stretched decay": (
        lambda t, a, s, b: a * np.exp(-((t / s) ** b)),
        [1, 0.2, 0.7],
        [(1, 0), (0, 1), (0, 0)],
    ),
    "Arrhenius": (lambda t, a, e: a * np.exp(-e / (t + 1)), [500, 10], [(1, 0), (0, 1)]),
    "Gaussian peak": (
        lambda t, a, m, w, c: _peak(t, a, m, w) + c,
        [1, 0.35, 0.1, 0.2],
        [(1, 0), (0, 1), (0, 1), (1, 0)],
    ),
    "Lorentzian peak": (
        lambda t, a, m, w, s: a / (1 + ((t - m) / w) ** 2) + s * t,
        [1, 0.3, 0.05, 0.2],
        [(1, 0), (0, 1), (0, 1), (1, -1)],
    ),
    "two peaks": (
        lambda t, a, m, w, b, n, v: _peak(t, a, m, w) + _peak(t, b, n, v),
        [1, 0.2, 0.06, 0.6, 0.55, 0.12],
        [(1, 0), (0, 1), (0, 1)] * 2,
    ),
    "Michaelis-Menten": (lambda t, v, k: v * t / (k + t), [1, 0.15], [(1, 0), (0, 1)]),
    "rational": (
        lambda t, a, b, c, d, e: (a + b * t + c * t**2) / (1 + d * t + e * t**2),
        [0.3, 4, 9, 2, 20],
        [(1, 0), (1, -1), (1, -2), (0, -1), (0, -2)],
    ),
    "logistic": (
        lambda t, a, r, m: a / (1 + np.exp(-r * (t - m))),
        [1, 14, 0.35],
        [(1, 0), (0, -1), (0, 1)],
    ),
    "Gompertz": (lambda t, a, b, r: a * np.exp(-b * np.exp(-r * t)), [1, 6, 7], [(1, 0), (0, 0), (0, -1)]),
    "Hill": (
        lambda t, a, k, n, c: c + a / (1 + (k / t) ** n),
        [1, 0.25, 2.5, 0.1],
        [(1, 0), (0, 1), (0, 0), (1, 0)],
    ),
}


class Fit(NamedTuple):
    name: str
    objective: Callable[[np.ndarray], float]  # The sum of squared residuals.
    x0: np.ndarray
    least: float  # What `least_squares` reaches from the true parameters.
    residuals: Callable[[np.ndarray], np.ndarray]


def _fit(name: str, generator: np.random.Generator, factor: float) -> Fit:
    model, usual, powers = MODELS[name]
    truth = np.array(usual) * generator.uniform(0.8, 1.25, len(usual))
    while True:
        exponents = generator.uniform(-9, 7, 2)
        units = 10 ** (np.array(powers) @ exponents)
        sizes = truth * units
        if sizes.min() >= 1e-9 and sizes.max() <= 1e6 and sizes.max() >= 100 * sizes.min():
            break
    t = np.linspace(0.01, 1, 60)
    clean = model(t, *truth)
    noise = 1e-5 if name.startswith("three") else 0.01  # More would hide the third decay.
    y = clean + noise * clean.max() * generator.standard_normal(len(t))

    def residuals(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return model(t, *x) - y

    def in_units(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(residuals(x / units) * 10 ** exponents[0])

    def objective(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(in_units(x) ** 2))

    best = least_squares(residuals, truth, xtol=1e-15, ftol=1e-15).x * units
    return Fit(
        name, objective, sizes * factor ** generator.uniform(-1, 1, len(sizes)), objective(best), in_units
    )


def fits(each: int, seed: int, factor: float = 3) -> list[Fit]:
    """`each` of every model, with noise, in random units, from starts up to `factor` off."""
    generator = np.random.default_rng(seed)
    return [_fit(name, generator, factor) for name in MODELS for _ in range(each)]
