"""Problems by name."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxes.problems import bridge, cec2005, functions, inputs, least_squares, lens, network
from jaxes.problems.problem import Definition, Problem
from jaxes.support import checks, resources


def _plain(function: Callable[[Array], Array], reach: float, x_opt: float = 0.0, least_dim: int = 1) -> Any:
    def define(dim: int | None) -> Definition:
        dim = 10 if dim is None else checks.whole("dim", dim, least_dim)
        return Definition.around_zero(function, (), reach, np.full(dim, x_opt), 0.0)

    return define


def _ellipsoid(dim: int | None, *, condition: Any = 1e6) -> Definition:
    weights = checks.number("condition", condition, 1) ** np.linspace(0, 1, dim or 10)
    return Definition.around_zero(functions.ellipsoid, (weights,), 5.0, np.zeros_like(weights), 0.0)


def _kowalik(dim: int | None) -> Definition:
    x_opt = np.array([0.19283345, 0.19083624, 0.12311730, 0.13576599])
    return Definition.around_zero(functions.kowalik, (), 5.0, x_opt, 3.0748598780560e-4)


# Each takes `dim` or None, and its own options as keywords.
_PROBLEMS: dict[str, Callable[..., Definition]] = {
    "sphere": _plain(functions.sphere, 5.12),
    "weighted-sphere": _plain(functions.weighted_sphere, 5.12),
    "ellipsoid": _ellipsoid,
    "rosenbrock": _plain(functions.rosenbrock, 5.12, x_opt=1.0, least_dim=2),
    "schwefel-1.2": _plain(functions.schwefel_1_2, 65.536),
    "ackley": _plain(functions.ackley, 32.768),
    "rastrigin": _plain(functions.rastrigin, 5.12),
    "step": _plain(functions.step, 5.12),
    "kowalik": _kowalik,
    "cec2005-f1": cec2005.f1,
    "cec2005-f9": cec2005.f9,
    "cec2005-f12": cec2005.f12,
    "cec2005-f15": cec2005.f15,
    "polynomial-fit": least_squares.polynomial_fit,
    "edge-filter": least_squares.edge_filter,
    "supply-network": network.supply_network,
    "bridge": bridge.bridge,
    "lens": lens.lens,
}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(_PROBLEMS)


def options_of(name: str) -> list[str]:
    return list(inspect.signature(_PROBLEMS[name]).parameters)[1:]


def get(
    name: str,
    dim: int | None = None,
    *,
    shift: bool = False,
    rotate: Any = False,
    seed: int = 0,
    **options: Any,
) -> Problem:
    """The problem called `name`, in `dim` variables (10 unless the problem has a number of its own).

    `shift` moves the optimum to a random point in the inner 80% of the start range. `rotate` turns
    the function about its optimum: at random if True, or by a matrix. `seed` decides what is random.
    Further options belong to one problem, such as the ellipsoid's `condition` or the bridge's `nodes`.
    """
    checks.choice("problem", name, _PROBLEMS)
    checks.options(f"problem {name!r}", options, ["dim", "shift", "rotate", "seed", *options_of(name)])
    shift, seed = checks.flag("shift", shift), checks.whole("seed", seed, 0)
    dim = None if dim is None else checks.whole("dim", dim)
    resources.require_variables(dim or 0, "dim")
    plain = _PROBLEMS[name](dim, **options)
    if dim not in (None, size := len(plain.low)):
        raise ValueError(f"this {name} has exactly {size} variables, not dim = {dim}; leave dim out.")

    # RandomState's streams are frozen, so a seed names the same problem under every NumPy.
    shifts, rotations = (np.random.RandomState([seed % 2**32, seed >> 32, part]) for part in range(2))
    rotation = _read_rotation(rotate, rotations, size)
    moved = shift or rotation is not None
    if moved and plain.x_opt is None:
        raise ValueError(f"the optimum of {name} is not known, so it takes neither shift nor rotate.")
    return Problem(
        name=name,
        dim=size,
        start_range=(plain.low, plain.high),
        x_opt=shifts.uniform(-0.8, 0.8, size) * plain.high if shift else plain.x_opt,
        f_opt=plain.f_opt,
        _function=plain.function,
        _picture=plain.picture,
        _data=tuple(map(np.asarray, plain.data)),
        _origin=plain.x_opt if moved else None,
        _rotation=rotation,
    )


def _read_rotation(rotate: Any, generator: np.random.RandomState, dim: int) -> np.ndarray | None:
    if isinstance(rotate, list | tuple) or np.ndim(rotate):
        matrix = inputs.table("rotate", rotate, dim, dim)
        if not np.allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5):
            raise ValueError("rotate is not a rotation; its rows must be orthogonal and of length 1.")
        return matrix
    if not checks.flag("rotate", rotate):
        return None
    resources.require_memory(
        40 * dim**2, f"a rotation of {dim:,} variables", "lower dim, or leave rotate out"
    )
    q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))
