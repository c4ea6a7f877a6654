"""The optima, rotations and peaks of COCO's instances, which follow from its own random numbers."""

import numpy as np

from jaxes.problems.bbob.functions import LUNACEK_CENTER, SCHWEFEL_OPTIMUM, Instance

PEAKS = {21: 101, 22: 21}
_MODULUS, _SLOTS = 2**31 - 1, 32


def _uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, shuffled as by Bays and Durham."""
    states = [seed := 16807 * seed % _MODULUS for _ in range(40 + count)]
    table, drawn = states[39:7:-1], []
    last = table[0]
    for state in states[40:]:
        slot = last // (_MODULUS // _SLOTS + 2)
        last, table[slot] = table[slot], state
        drawn.append(last)
    return np.array(drawn) / _MODULUS


def _normal(count: int, seed: int) -> np.ndarray:
    radii, angles = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)  # type: ignore[no-any-return]


def _rotation(dim: int, seed: int) -> np.ndarray:
    """Gram-Schmidt on normal columns."""
    turn, rest = np.linalg.qr(_normal(dim * dim, seed).reshape(dim, dim).T)
    return turn * np.sign(np.diag(rest))[None]  # type: ignore[no-any-return]


def _optimum(dim: int, seed: int) -> np.ndarray:
    x = 8 * np.floor(1e4 * _uniform(dim, seed)) / 1e4 - 4
    return np.where(x == 0, -1e-5, x)


def _gallagher(number: int, dim: int, seed: int) -> Instance:
    count, reach, top_condition = PEAKS[number], *{21: (5.0, 1000**0.5), 22: (4.9, 1000.0)}[number]
    conditions = np.array([top_condition, *1000 ** (np.argsort(_uniform(count - 1, seed)) / (count - 2))])
    orders = np.array([np.argsort(_uniform(dim, seed + 1000 * peak)) for peak in range(count)])
    weights = conditions[:, None] ** (orders / (dim - 1) - 0.5) / (2 * dim)
    places, turn = reach * (2 * _uniform(dim * count, seed).reshape(count, dim) - 1), _rotation(dim, seed)
    places[0] *= 0.8
    centers, heights = (places - places[:1]) @ turn.T, np.array([10, *np.linspace(1.1, 9.1, count - 1)])
    levels = np.log(heights / 10) - np.sum(weights * centers**2, axis=1)
    return Instance(places[0], turn, np.eye(dim), np.column_stack([-weights, 2 * weights * centers, levels]))


def instance(number: int, index: int, dim: int) -> Instance:
    """Instance `index` of function `number`."""
    seed, same = {4: 3, 18: 17}.get(number, number) + 10_000 * index, np.eye(dim)
    if number in PEAKS:
        return _gallagher(number, dim, seed)
    x_opt, first, second = _optimum(dim, seed + 10**6 * (number == 12)), same, same
    r, q = (_rotation(dim, seed + 10**6), _rotation(dim, seed)) if number > 5 else (same, same)

    def scaling(condition: float) -> np.ndarray:
        return np.diag(condition ** np.linspace(0, 0.5, dim))

    match number:
        case 3 | 15:
            first, second = r, r @ scaling(10) @ q
        case 4:
            x_opt[::2] = np.abs(x_opt[::2])
        case 5:
            x_opt = 5 * np.sign(x_opt)
        case 6 | 13:
            first = r @ scaling(10) @ q
        case 7:
            first, second = scaling(10) @ q, r
        case 8:
            x_opt, first = 0.75 * x_opt, max(1, dim**0.5 / 8) * same
        case 9 | 19:
            first = max(1, dim**0.5 / 8) * q
            x_opt = np.linalg.solve(first, np.full(dim, 0.5))
        case 10 | 11 | 12 | 14:
            first = r
        case 16:
            first, second = r, r @ scaling(0.01) @ q
        case 17 | 18:
            first, second = r, scaling(10 if number == 17 else 1000) @ q
        case 20:
            x_opt = SCHWEFEL_OPTIMUM / 2 * np.where(_uniform(dim, seed) < 0.5, -1, 1)
        case 23:
            first = r @ scaling(100) @ q
        case 24:
            x_opt, first = LUNACEK_CENTER / 2 * np.where(_normal(dim, seed) < 0, -1, 1), r @ scaling(100) @ q
    return Instance(x_opt, first, second, np.zeros((1, 2 * dim + 1)))
