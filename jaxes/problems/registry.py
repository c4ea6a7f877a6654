"""Problems by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.core import checks
from jaxes.problems import functions
from jaxes.problems.problem import Problem


class _Entry(NamedTuple):
    function: Callable[..., Array]
    reach: float  # Runs start within ±reach.
    x_opt: Any = 0.0  # A tuple fixes the dimension.
    f_opt: float = 0.0
    least_dim: int = 1


_PROBLEMS = {
    "sphere": _Entry(functions.sphere, 5.12),
    "weighted-sphere": _Entry(functions.weighted_sphere, 5.12),
    "ellipsoid": _Entry(functions.ellipsoid, 5.0),
    "rosenbrock": _Entry(functions.rosenbrock, 5.12, x_opt=1.0, least_dim=2),
    "schwefel-1.2": _Entry(functions.schwefel_1_2, 65.536),
    "ackley": _Entry(functions.ackley, 32.768),
    "rastrigin": _Entry(functions.rastrigin, 5.12),
    "step": _Entry(functions.step, 5.12),
    "kowalik": _Entry(
        functions.kowalik,
        5.0,
        x_opt=(0.19283345, 0.19083624, 0.12311730, 0.13576599),
        f_opt=3.0748598780560e-4,
    ),
}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(_PROBLEMS)


def get(
    name: str,
    dim: int | None = None,
    *,
    shift: bool = False,
    rotate: bool = False,
    seed: int = 0,
    **options: Any,
) -> Problem:
    """The problem called `name`, in `dim` variables (10 unless the problem fixes it).

    `shift` moves the optimum to a random point in the inner 80% of the start range, and `rotate`
    turns the function about its optimum. `seed` decides both. The ellipsoid takes `condition` (1e6).
    """
    entry = _PROBLEMS[checks.choice("problem", name, _PROBLEMS)]
    own = {"condition": 1e6} if name == "ellipsoid" else {}
    checks.options(f"problem {name!r}", options, ["dim", "shift", "rotate", "seed", *own])
    shift, rotate = checks.flag("shift", shift), checks.flag("rotate", rotate)
    fixed_dim = len(entry.x_opt) if isinstance(entry.x_opt, tuple) else None
    dim = (fixed_dim or 10) if dim is None else checks.whole("dim", dim, entry.least_dim)
    if fixed_dim and dim != fixed_dim:
        raise ValueError(f"{name} has exactly {fixed_dim} variables, not dim = {dim}; leave dim out.")

    data: tuple[Any, ...] = ()
    if own:
        data = (checks.number("condition", (own | options)["condition"], 1) ** np.linspace(0, 1, dim),)
    # RandomState's streams are frozen, so a seed names the same problem under every NumPy.
    seed = checks.whole("seed", seed, 0)
    shifts, rotations = (np.random.RandomState([seed % 2**32, seed >> 32, part]) for part in range(2))
    origin = np.full(dim, entry.x_opt)
    return Problem(
        name=name,
        dim=dim,
        start_range=(np.full(dim, -entry.reach), np.full(dim, entry.reach)),
        x_opt=shifts.uniform(-0.8, 0.8, dim) * entry.reach if shift else origin,
        f_opt=entry.f_opt,
        _function=entry.function,
        _data=data,
        _origin=origin if shift or rotate else None,
        _rotation=_random_rotation(rotations, dim) if rotate else None,
    )


def _random_rotation(generator: np.random.RandomState, dim: int) -> np.ndarray:
    q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))
