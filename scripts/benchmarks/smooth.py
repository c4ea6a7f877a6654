"""Smooth problems with a first guess. Numbered ones are those of Hock and Schittkowski (1981)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from designs import DESIGNS
from numpy import cos, exp, inf, log, sin
from scipy.optimize import rosen


class Smooth(NamedTuple):
    function: Callable[..., Any]  # From the variables to the value and the constraints, in one sequence.
    x0: Any
    lower: Any = -inf
    upper: Any = inf
    equalities: int = 0  # The last so many constraints.


def amplifier(*logarithms: float) -> list[float]:
    """The milliwatts of a transistor stage, which needs 36 dB of gain and 3 V of headroom."""
    upper, lower, collector, emitter = exp(logarithms)
    drive = 12 * lower / (upper + lower) - 0.65
    current = (
        0.026 * np.logaddexp(0, drive / 0.026) / (emitter + upper * lower / (upper + lower) / 200) + 1e-12
    )
    gain = 20 * np.log10(current / 0.026 / (1 / collector + 1 / 47e3))
    return [12e3 * (current + 12 / (upper + lower)), 36 - gain, current * (collector + emitter) - 9]


def _number_83(a: float, b: float, c: float, d: float, e: float) -> list[float]:
    first = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    second = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    third = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    value = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return [value, -first, first - 92, 90 - second, second - 110, 20 - third, third - 25]


def _number_93(a: float, b: float, c: float, d: float, e: float, f: float) -> list[float]:
    one, two = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    value = (0.0204 + 0.0607 * e**2) * one + (0.0187 + 0.0437 * f**2) * two
    return [value, 2.07 - 0.001 * a * b * c * d * e * f, 0.00062 * one * e**2 + 0.00058 * two * f**2 - 1]


def _number_100(a: float, b: float, c: float, d: float, e: float, f: float, g: float) -> list[float]:
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    return [
        value - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _number_104(*x: float) -> list[float]:
    a, b, c, d, e, f, g, h = x
    return [
        0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b,
        0.0588 * e * g + 0.1 * a - 1,
        0.0588 * f * h + 0.1 * (a + b) - 1,
        4 * c / e + 2 / (c**0.71 * e) + 0.0588 * g / c**1.3 - 1,
        4 * d / f + 2 / (d**0.71 * f) + 0.0588 * h / d**1.3 - 1,
    ]


def _number_106(*x: float) -> list[float]:
    a, b, c, d, e, f, g, h = x
    flows = [0.0025 * (d + f) - 1, 0.0025 * (e + g - d) - 1, 0.01 * (h - e) - 1]
    heats = [833.33252 * d + 100 * a - a * f - 83333.333, 1250 * (e - d) + b * (d - g)]
    return [a + b + c, *flows, *heats, 1250000 + c * (e - h) - 2500 * e]


def _number_113(*x: float) -> list[float]:
    a, b, c, d, e, f, g, h, i, j = x
    rest = np.array([1, 4, 1, 2, 5, 7, 2, 1]) @ (np.array(x[2:]) - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return [
        a**2 + b**2 + a * b - 14 * a - 16 * b + rest + 45,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def _design(function: Any, lower: Any, upper: Any, _: float) -> Smooth:
    return Smooth(
        lambda *x: np.hstack(function(*x)), 0.7 * np.array(lower) + 0.3 * np.array(upper), lower, upper
    )


def _tiers(*x: float) -> list[float]:
    """The weight of a stepped beam of ten parts, each with a width and a height."""
    width, height, arms = np.array(x[::2]), np.array(x[1::2]), np.arange(len(x) // 2, 0, -1)
    sag = np.sum((arms**3 - (arms - 1) ** 3) / (width * height**3)) / 20
    return [width @ height, sag - 1, *(arms / (width * height**2) - 0.8), *(height - 4 * width)]


CONSTRAINED = {
    "7": Smooth(lambda a, b: [log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 - 4], [2, 2], equalities=1),
    "10": Smooth(lambda a, b: [a - b, 3 * a**2 - 2 * a * b + b**2 - 1], [-10, 10]),
    "14": Smooth(
        lambda a, b: [(a - 2) ** 2 + (b - 1) ** 2, a**2 / 4 + b**2 - 1, a - 2 * b + 1], [2, 2], equalities=1
    ),
    "18": Smooth(lambda a, b: [a**2 / 100 + b**2, 25 - a * b, 25 - a**2 - b**2], [3, 2], [2, 0], 50),
    "19": Smooth(
        lambda a, b: [
            (a - 10) ** 3 + (b - 20) ** 3,
            100 - (a - 5) ** 2 - (b - 5) ** 2,
            (b - 5) ** 2 + (a - 6) ** 2 - 82.81,
        ],
        *([20.1, 5.84], [13, 0], 100),
    ),
    "29": Smooth(lambda a, b, c: [-a * b * c, a**2 + 2 * b**2 + 4 * c**2 - 48], [1, 1, 1]),
    "34": Smooth(lambda a, b, c: [-a, exp(a) - b, exp(b) - c], [0.1, 1.05, 2.9], 0, [100, 100, 10]),
    "35": Smooth(
        lambda a, b, c: [
            9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
            a + b + 2 * c - 3,
        ],
        *([0.5] * 3, 0),
    ),
    "37": Smooth(lambda a, b, c: [-a * b * c, a + 2 * b + 2 * c - 72], [10] * 3, 0, 42),
    "39": Smooth(lambda a, b, c, d: [-a, b - a**3 - c**2, a**2 - b - d**2], [2] * 4, equalities=2),
    "43": Smooth(
        lambda a, b, c, d: [
            a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ],
        [0] * 4,
    ),
    "64": Smooth(
        lambda a, b, c: [
            5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c,
            4 / a + 32 / b + 120 / c - 1,
        ],
        *([10] * 3, 1e-5),
    ),
    "65": Smooth(
        lambda a, b, c: [(a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2 - 48],
        *([-4, 4, 0], [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    "71": Smooth(
        lambda a, b, c, d: [a * d * (a + b + c) + c, 25 - a * b * c * d, a**2 + b**2 + c**2 + d**2 - 40],
        *([1, 5, 5, 1], 1, 5, 1),
    ),
    "77": Smooth(
        lambda a, b, c, d, e: [
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
            a**2 * d + sin(d - e) - 8**0.5,
            b + c**4 * d**2 - 8 - 2**0.5,
        ],
        [2] * 5,
        equalities=2,
    ),
    "83": Smooth(_number_83, [80, 35, 30, 30, 30], [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    "93": Smooth(_number_93, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 0),
    "100": Smooth(_number_100, [1, 2, 0, 4, 0, 1, 1]),
    "104": Smooth(_number_104, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 0.1, 10),
    "106": Smooth(
        *(_number_106, [5000] * 3 + [200, 350, 150, 225, 425]),
        *([100, 1000, 1000] + [10] * 5, [1e4] * 3 + [1000] * 5),
    ),
    "113": Smooth(_number_113, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10]),
    "Amplifier": Smooth(
        amplifier, log([1e5, 2e4, 5e3, 1e3]), log([1e4, 1e3, 500, 50]), log([2e6, 5e5, 1e5, 2e4])
    ),
    "Stepped beam": Smooth(_tiers, [2, 4] * 8, 0.2, 10),
    **{title: _design(*design) for title, design in DESIGNS.items()},
}


def _bowl(dim: int, condition: float) -> Smooth:
    """Rotated, and not quadratic."""
    turn, weights = (
        np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0],
        np.geomspace(1, condition, dim),
    )

    def function(*x: float) -> list[float]:
        z = turn @ (np.array(x) - 1.5) / 4
        return [3 + weights @ (exp(z) - z - 1)]

    return Smooth(function, -cos(np.arange(dim)), -5, 5)


def _fit(model: Any, truth: list[float], x0: list[float]) -> Smooth:
    t = np.linspace(0, 5, 30)
    y = model(t, *truth) + 0.02 * np.random.default_rng(0).normal(size=len(t))
    return Smooth(lambda *x: [np.sum((model(t, *x) - y) ** 2)], x0)


def _wood(a: float, b: float, c: float, d: float) -> list[float]:
    return [
        1 + rosen([a, b]) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10
    ]


UNCONSTRAINED = {
    "Rosenbrock 2": Smooth(lambda *x: [1 + rosen(x)], [-1.2, 1]),
    "Rosenbrock 6": Smooth(lambda *x: [1 + rosen(x)], [0.3] * 6, -2, 3),
    "Wood": Smooth(_wood, [3, 1, 2, -1]),
    "Beale": Smooth(
        lambda a, b: [2 + np.sum(([1.5, 2.25, 2.625] - a * (1 - b ** np.arange(1, 4))) ** 2)], [1, 1]
    ),
    "Singular": Smooth(
        lambda a, b, c, d: [1 + (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4],
        [3, -1, 0, 1],
    ),
    "Bowl 3": _bowl(3, 10),
    "Bowl 6": _bowl(6, 1e3),
    "Bowl 12": _bowl(12, 30),
    "On bounds": _bowl(5, 30)._replace(upper=[1.2, 5, 1.2, 5, 5]),
    "Decay": _fit(lambda t, a, r, c: a * exp(-r * t) + c, [2, 1.3, 0.4], [1, 0.7, 1]),
    "Ringing": _fit(
        lambda t, a, r, w, p: a * exp(-r * t) * cos(w * t + p), [2, 0.5, 2, 0.4], [1.2, 0.8, 1.7, 0.7]
    ),
}
