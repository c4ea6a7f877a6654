"""Problems with several objectives. Each takes rows or one point, in NumPy or JAX, and has shifted optima."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class TradeOff(NamedTuple):
    function: Callable[..., Any]  # From a point and `xp` to the objectives, and then any constraints.
    lower: np.ndarray
    upper: np.ndarray
    objectives: int = 2
    constraints: int = 0

    def values(self, x: Any, xp: Any = np) -> Any:
        return xp.stack(self.function(x, xp), axis=-1)


def _beam(x: Any, xp: Any) -> list[Any]:
    """Deb's welded beam: its cost and its deflection, under limits on shear, stress, width and buckling."""
    weld, length, height, width = (x[..., place] for place in range(4))
    arm = xp.sqrt((length**2 + (weld + height) ** 2) / 4)
    direct = 6000 / (2**0.5 * weld * length)
    twist = (
        6000
        * (14 + length / 2)
        * arm
        / (2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4))
    )
    shear = xp.sqrt(direct**2 + twist**2 + length * direct * twist / arm)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    costs = [
        1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        2.1952 / (width * height**3),
    ]
    return [*costs, shear / 13600 - 1, 16.8 / (width * height**2) - 1, weld - width, 1 - buckling / 6000]


def trade_offs(instance: int, dim: int = 10) -> dict[str, TradeOff]:
    generator = np.random.default_rng(instance)
    centers, turns = generator.uniform(-3, 3, (5, dim)), np.linalg.qr(generator.normal(size=(2, dim, dim)))[0]
    shift, wide, unit = (
        generator.uniform(0.15, 0.85, dim),
        (np.full(dim, -5.0), np.full(dim, 5.0)),
        (np.zeros(dim), np.ones(dim)),
    )

    def bowl(x: Any, which: int, condition: float = 1, turn: int = 0) -> Any:
        return ((x - centers[which]) @ turns[turn]) ** 2 @ np.geomspace(1, condition, dim)

    def distance(x: Any, first: int, rotated: bool = False) -> Any:
        rest = (x - shift)[..., first:]
        turn = (
            np.linalg.qr(turns[0][first:, first:])[0] * np.geomspace(0.3, 3, dim - first)
            if rotated
            else np.eye(dim - first)
        )
        return ((rest @ turn) ** 2).sum(axis=-1)

    def zdt(x: Any, xp: Any, shape: Any) -> list[Any]:
        level = 1 + 9 * abs(x - shift)[..., 1:].mean(axis=-1)
        return [x[..., 0], level * shape(x[..., 0] / level, x[..., 0])]

    def octant(x: Any, xp: Any, rotated: bool) -> list[Any]:
        radius, (up, around) = 1 + distance(x, 2, rotated), (x[..., place] * np.pi / 2 for place in range(2))
        return [
            radius * xp.cos(up) * xp.cos(around),
            radius * xp.cos(up) * xp.sin(around),
            radius * xp.sin(up),
        ]

    def curved(x: Any, xp: Any) -> list[Any]:
        gaps = (x - 0.5 - 0.3 * xp.sin(np.pi * (x[..., :1] + 2 * shift)))[..., 1:] ** 2
        return [
            x[..., 0] + 2 * gaps[..., ::2].mean(axis=-1),
            1 - xp.sqrt(x[..., 0]) + 2 * gaps[..., 1::2].mean(axis=-1),
        ]

    def rippled(x: Any, xp: Any) -> list[Any]:
        level = 1 + distance(x, 1) * 10 + (1 - xp.cos(8 * np.pi * (x - shift)))[..., 1:].sum(axis=-1) / 4
        return [x[..., 0], level * (1 - xp.sqrt(x[..., 0] / level))]

    def fenced(x: Any, xp: Any) -> list[Any]:
        middle = (centers[0] + centers[1]) / 2
        return [
            bowl(x, 0, 10),
            bowl(x, 1, 10),
            *(0.5 - (x - middle) @ turns[1][:, side] for side in range(2)),
        ]

    return {
        "two spheres": TradeOff(lambda x, xp: [bowl(x, 0), bowl(x, 1)], *wide),
        "rotated ellipsoids": TradeOff(lambda x, xp: [bowl(x, 0, 1e4), bowl(x, 1, 1e4)], *wide),
        "turned differently": TradeOff(
            lambda x, xp: [bowl(x, 0, 1e3) ** 0.5, bowl(x, 1, 1e3, 1) ** 0.5], *wide
        ),
        "concave ZDT2": TradeOff(lambda x, xp: zdt(x, xp, lambda share, _: 1 - share**2), *unit),
        "disconnected ZDT3": TradeOff(
            lambda x, xp: zdt(
                x, xp, lambda share, first: 1 - xp.sqrt(share) - share * xp.sin(10 * np.pi * first)
            ),
            *unit,
        ),
        "curved set": TradeOff(curved, *unit),
        "local fronts": TradeOff(rippled, *unit),
        "DTLZ2": TradeOff(lambda x, xp: octant(x, xp, False), *unit, 3),
        "DTLZ2, rotated": TradeOff(lambda x, xp: octant(x, xp, True), *unit, 3),
        "five bowls": TradeOff(lambda x, xp: [bowl(x, which, 100) for which in range(5)], *wide, 5),
        "fenced ellipsoids": TradeOff(fenced, *wide, 2, 2),
        "welded beam": TradeOff(_beam, np.array([0.125, 0.1, 0.1, 0.125]), np.array([5.0, 10, 10, 5]), 2, 4),
    }
