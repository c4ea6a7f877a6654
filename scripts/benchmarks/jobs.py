"""Problems that get a few dozen evaluations. Each seed moves or mirrors the optimum."""

import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal

from jaxes import Choice, Integer, Real


class Study(NamedTuple):
    space: dict[str, Any]
    function: Callable[[dict[str, Any]], Any]  # With constraints, it gives (value, constraints).
    least: float
    noise: float = 0.0  # The deviation of the noise in a campaign; 0 for a problem that is in none.
    constraints: int = 0


def _on_cube(function: Callable[[np.ndarray], Any], dim: int, draw: np.random.Generator, *more: Any) -> Study:
    """The cube is mirrored at random, and has odd units."""
    sizes, mirrored = 10.0 ** draw.integers(-4, 5, dim), draw.random(dim) < 0.5
    space = {f"x{place}": Real(size, 3 * size) for place, size in enumerate(sizes.tolist())}

    def in_units(x: dict[str, float]) -> Any:
        share = (np.array([x[name] for name in space]) / sizes - 1) / 2
        return function(np.where(mirrored, 1 - share, share))

    return Study(space, in_units, *more)


def _shifted(function: Callable[[np.ndarray], float], dim: int, width: float, noise: float = 0.0) -> Any:
    def study(draw: np.random.Generator) -> Study:
        best = draw.uniform(0.1, 0.35, dim)
        return _on_cube(lambda share: function(width * (share - best)), dim, draw, 0.0, noise)

    return study


def branin(share: np.ndarray) -> float:
    x, y = 15 * share[0] - 5, 15 * share[1]
    valley = y - 5.1 * (x / (2 * np.pi)) ** 2 + 5 * x / np.pi - 6
    return float(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10)


_WELLS = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
_STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)


def hartmann(share: np.ndarray) -> float:
    return float(-np.array([1, 1.2, 3, 3.2]) @ np.exp(-np.sum(_STEEPNESS * (share - _WELLS) ** 2, axis=1)))


def ackley(z: np.ndarray) -> float:
    return float(20 + np.e - 20 * np.exp(-0.2 * np.mean(z**2) ** 0.5) - np.exp(np.cos(2 * np.pi * z).mean()))


def rastrigin(z: np.ndarray) -> float:
    return float(np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z)))


def few_matter(z: np.ndarray) -> float:
    return float(np.log1p(z[2] ** 2 + 3 * (z[5] - z[2] / 2) ** 2 + abs(z[9]) + 0.01 * z @ z))


def two_limits(share: np.ndarray) -> tuple[float, list[float]]:
    """From Gramacy et al. (2016)."""
    x, y = share
    return x + y, [1.5 - x - 2 * y - np.sin(2 * np.pi * (x**2 - 2 * y)) / 2, x**2 + y**2 - 1.5]


def reaction(draw: np.random.Generator) -> Study:
    """The yield of B in A → B → C, in percent, with its sign turned."""
    speeds = dict(zip(draw.permutation(["Pd", "Ni", "Cu", "Fe"]).tolist(), [1, 0.4, 0.15, 0.05], strict=True))

    def loss(x: dict[str, Any]) -> float:
        warmth = 1 / 330 - 1 / (273 + x["celsius"])
        made = 0.03 * speeds[x["catalyst"]] * x["ratio"] * np.exp(5000 * warmth - ((x["pH"] - 8.5) / 3) ** 2)
        lost = 0.0008 * (1 + x["ratio"] ** 2 / 4) * np.exp(8000 * warmth)
        return float(
            100 * made / (lost - made) * (np.exp(-lost * x["minutes"]) - np.exp(-made * x["minutes"]))
        )

    space = {
        "celsius": Real(20, 140),
        "minutes": Real(1, 240, log=True),
        "ratio": Real(0.5, 3),
        "pH": Real(2, 11),
        "catalyst": Choice(sorted(speeds)),
    }
    fixed = {"minutes": 240, "pH": 8.5, "catalyst": next(iter(speeds))}
    least = scipy.optimize.minimize(lambda x: loss(fixed | {"celsius": x[0], "ratio": x[1]}), [45, 2]).fun
    return Study(space, loss, least, 3.0)


def training(draw: np.random.Generator) -> Study:
    """A made-up validation loss, which is 1e9 where training diverges."""
    offsets = dict(zip(draw.permutation(["adam", "sgd", "lion"]).tolist(), [0, 0.06, 0.15], strict=True))
    rate, decay, layers = draw.uniform(-2.2, -1.6), draw.uniform(-6.5, -5), int(draw.integers(8, 11))

    def loss(x: dict[str, Any]) -> float:
        hasty = np.log10(x["rate"]) - rate + 3 * offsets[x["method"]] - np.log10(x["batch"] / 32) / 3
        rest = 0.01 * (np.log10(x["decay"]) - decay) ** 2 + 0.3 * np.log(x["layers"] / layers) ** 2
        rest += 0.02 * np.log(x["batch"] / 32) ** 2 + 0.6 * (x["dropout"] - 0.12) ** 2
        return 1e9 if hasty > 0.8 else float(0.3 + np.tanh(0.3 * hasty**2) + rest + offsets[x["method"]])

    space = {
        "rate": Real(1e-5, 1.0, log=True),
        "decay": Real(1e-7, 0.1, log=True),
        "layers": Integer(1, 12),
        "batch": Integer(16, 1024, log=True),
        "dropout": Real(0, 0.7),
        "method": Choice(sorted(offsets)),
    }
    return Study(space, loss, 0.3, 0.03)


def _tracking_error(gain: float, integral: float, derivative: float) -> float:
    """Of a PID controller on a slow plant with a delay. An unstable loop counts as a failure."""
    law = np.array([gain + 0.1 * integral + 10 * derivative, -gain - 20 * derivative, 10 * derivative])
    forward, poles = np.convolve(law, [0] * 6 + [0.005]), np.convolve([1, -1], np.poly([0.9, 0.95]))
    poles = np.pad(poles, (0, len(forward) - len(poles)))
    error = np.abs(scipy.signal.lfilter(poles, poles + forward, np.ones(400))).sum() / 10
    return float(error) if error < 1e3 else np.nan


@functools.cache
def _least_tracking_error() -> float:
    return float(
        scipy.optimize.minimize(
            lambda x: _tracking_error(*np.exp(x)), [1, 0, 0], method="Nelder-Mead", tol=1e-9
        ).fun
    )


def controller(draw: np.random.Generator) -> Study:
    tops = dict(zip(("gain", "integral", "derivative"), draw.uniform(8, 30, 3).tolist(), strict=True))
    space = {name: Real(top / 1e3, top, log=True) for name, top in tops.items()}
    return Study(space, lambda x: _tracking_error(**x), _least_tracking_error(), 0.2)


@functools.cache
def _example() -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "tune_classifier.py"))


def classifier(draw: np.random.Generator) -> Study:
    """Its least error is not known, so its regret is the error itself."""
    example = _example()
    return Study(example["SPACE"], lambda x: example["error_rate"](x, *example["DIGITS"]), 0.0)


STUDIES: dict[str, Callable[[np.random.Generator], Study]] = {
    "Reaction": reaction,
    "Training": training,
    "Controller": controller,
    "Hartmann 6": lambda draw: _on_cube(hartmann, 6, draw, -3.32237, 0.1),
    "Ackley 5": _shifted(ackley, 5, 30, 0.5),
    "Rastrigin 3": _shifted(rastrigin, 3, 10),
    "Rosenbrock 4": _shifted(lambda z: float(scipy.optimize.rosen(z + 1)), 4, 4),
    "Branin": lambda draw: _on_cube(branin, 2, draw, 0.397887, 2.0),
    "3 of 12 matter": _shifted(few_matter, 12, 6),
    "Two constraints": lambda draw: _on_cube(two_limits, 2, draw, 0.599788, 0.0, 2),
    "Classifier": classifier,
}
