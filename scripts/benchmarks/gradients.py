"""Smooth problems in 100 variables with `jac`, beside SciPy's L-BFGS-B.

Each evaluation gives the gradient too.
The answer is reached at a billionth of the first gap to the least value that either finds.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from measuring import print_machine, print_row

import jaxes


def problems(dim: int, generator: np.random.Generator) -> dict[str, tuple[Callable[[Any], Any], Any, Any]]:
    """Each with its start and its bounds."""
    turn, features = np.linalg.qr(generator.normal(size=(dim, dim)))[0], generator.normal(size=(3 * dim, dim))
    labels, weights = np.sign(features[:, 0] + generator.normal(size=3 * dim)), np.geomspace(1, 1e4, dim)
    start, free = generator.normal(size=dim), (-np.inf, np.inf)

    def rosenbrock(x: Any) -> Any:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def ellipsoid(x: Any) -> Any:
        return weights @ (turn @ (x - 1)) ** 2

    def singular(x: Any) -> Any:
        a, b, c, d = x.reshape(-1, 4).T
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    return {
        "Rosenbrock": (rosenbrock, 0.1 * start, free),
        "rotated ellipsoid": (ellipsoid, start, free),
        "the same, from uneven sizes": (
            ellipsoid,
            np.geomspace(0.01, 10, dim) * generator.uniform(1, 2),
            free,
        ),
        "the same, on bounds": (ellipsoid, np.tanh(start) / 2, (-2, np.where(np.arange(dim) % 3, 5, 0.5))),
        "logistic regression": (
            lambda x: jnp.logaddexp(0, -labels * (features @ x)).sum() + x @ x / 10,
            0 * start,
            free,
        ),
        "Powell's singular": (singular, np.tile([3.0, -1, 0, 1], dim // 4) + 0.1 * start, free),
        "chain of springs": (
            lambda x: jnp.sum(jnp.cosh(jnp.diff(x)) + jnp.exp(x[1:]) / 100 - x[1:] / 50),
            start,
            free,
        ),
    }


def compared(function: Any, x0: np.ndarray, bounds: Any) -> list[float]:
    """The evaluations of jaxes and of SciPy until the answer, and in all."""
    compiled, values = jax.jit(jax.value_and_grad(function)), list[list[float]]()

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        values[-1].append(float(value))
        return float(value), np.asarray(gradient)

    box = scipy.optimize.Bounds(*np.broadcast_arrays(*bounds, x0)[:2])
    values.append([])
    jaxes.minimize(both, x0, lower=bounds[0], upper=bounds[1], jac=True)
    for options in ({"ftol": 0, "gtol": 0}, {}):
        values.append([])
        scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B", bounds=box, options=options)
    least = min(map(min, values))
    reached = [np.array(own) <= least + 1e-9 * (own[0] - least) for own in values[:2]]
    return [*(1.0 + own.argmax() if own.any() else np.inf for own in reached), len(values[0]), len(values[2])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("scipy")
    drawn = [problems(given.dim, np.random.default_rng(given.first + seed)) for seed in range(given.seeds)]
    print_row(["jaxes / L-BFGS-B", "to the answer", "ratio", "in all, by default"], header=True)
    for name in drawn[0]:
        ours, theirs, *ends = np.median([compared(*each[name]) for each in drawn], axis=0)
        print_row(
            [name, f"{ours:.0f} / {theirs:.0f}", f"{ours / theirs:.2f}", f"{ends[0]:.0f} / {ends[1]:.0f}"]
        )


if __name__ == "__main__":
    main()
