"""Many data sets with `residuals=True`, beside Levenberg-Marquardt from 16 random starts under `vmap`.

Both get the same box and no first guess, in float64. A fit is right if its sum of squares is within 1% of the
least that either finds, or that the peer reaches from the truth.
"""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_row

import jaxes

T = np.linspace(0, 4, 40)
STARTS, STEPS = 16, 30


class Family(NamedTuple):
    model: Callable[..., Any]
    box: Sequence[tuple[float, float]]
    truths: Sequence[tuple[float, float]]
    noise: float


def peak(height: Any, center: Any, width: Any) -> Any:
    return height * jnp.exp(-0.5 * ((T - center) / width) ** 2)


PEAK = [(0, 6), (0, 4), (0.05, 1)]
FAMILIES = {
    "Lorentzian": Family(
        lambda a, m, w: a / (1 + ((T - m) / w) ** 2), PEAK, [(1, 4), (0.3, 3.7), (0.08, 0.4)], 0.05
    ),
    "oscillation": Family(
        lambda a, c, w, p: c + a * jnp.cos(w * T + p),
        *([(0.1, 5), (-2, 2), (1, 10), (-np.pi, np.pi)], [(1, 4), (-1, 1), (2, 9), (-2, 2)], 0.1),
    ),
    "soft step": Family(
        lambda a, c, m, w: c + a * jnp.tanh((T - m) / w),
        *([(-5, 5), (-3, 3), (0, 4), (0.02, 1)], [(1, 3), (-1, 1), (0.5, 3.5), (0.1, 0.4)], 0.1),
    ),
    "two decays": Family(
        lambda a, k, b, r, c: a * jnp.exp(-k * T) + b * jnp.exp(-r * T) + c,
        [(0, 10), (0.05, 15), (0, 10), (0.05, 15), (-1, 1)],
        *([(1, 5), (3, 8), (1, 5), (0.4, 1.2), (-0.3, 0.3)], 0.02),
    ),
    "two peaks": Family(
        lambda *p: peak(*p[:3]) + peak(*p[3:]),
        *(PEAK * 2, [(1, 4), (0.7, 1.8), (0.12, 0.4), (1, 4), (2.2, 3.3), (0.12, 0.4)], 0.05),
    ),
    "ringing and peak": Family(
        lambda a, r, w, p, c, *rest: c + a * jnp.exp(-r * T) * jnp.sin(w * T + p) + peak(*rest),
        [(0, 5), (0, 2), (1, 12), (-np.pi, np.pi), (-2, 2), *PEAK],
        *([(1, 3), (0.1, 0.6), (4, 10), (-2, 2), (-1, 1), (1, 4), (0.7, 3.3), (0.15, 0.4)], 0.05),
    ),
    "jump": Family(
        lambda a, c, m, s: c + s * T + jnp.where(m < T, a, 0),
        *([(-5, 5), (-3, 3), (0, 4), (-2, 2)], [(1, 3), (-1, 1), (0.5, 3.5), (-0.5, 0.5)], 0.1),
    ),
}


def eliminated(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Written out, since batched calls of LAPACK are slow at these sizes."""
    rows = jnp.column_stack([matrix, right])
    for pivot in range(len(right)):
        row = rows[pivot] / rows[pivot, pivot]
        rows = (rows - rows[:, pivot, None] * row).at[pivot].set(row)
    return rows[:, -1]


def peer(family: Family) -> Any:
    """From (data sets, starts, variables), the data and a number of steps, to each data set's least value."""
    lower, upper = np.transpose(family.box)

    def descent(start: jax.Array, y: jax.Array, steps: int) -> jax.Array:
        def residuals(x: jax.Array) -> Any:
            return family.model(*x) - y

        def step(_: int, state: Any) -> Any:
            x, value, damping = state
            jacobian = jax.jacfwd(residuals)(x)
            matrix = jacobian.T @ jacobian
            move = eliminated(
                matrix + jnp.diag(damping * jnp.diag(matrix) + 1e-12), jacobian.T @ residuals(x)
            )
            new = jnp.sum(residuals(trial := jnp.clip(x - move, lower, upper)) ** 2)
            better = new < value
            return (
                jnp.where(better, trial, x),
                jnp.where(better, new, value),
                damping * jnp.where(better, 0.2, 4),
            )

        return jax.lax.fori_loop(0, steps, step, (start, jnp.sum(residuals(start) ** 2), 1.0))[1]  # type: ignore[no-any-return]

    def least(starts: jax.Array, data: jax.Array, steps: int) -> Any:
        each = jax.vmap(descent, (0, None, None))
        return jax.lax.map(lambda pair: each(pair[0], pair[1], steps).min(), (starts, data), batch_size=20)

    return jax.jit(least)


def timed(work: Callable[[], Any], turns: int) -> tuple[Any, float, float]:
    """Its result, and the CPU seconds of its first call and of later ones."""
    times = []
    for _ in range(1 + turns):
        start = time.process_time()
        result = jax.block_until_ready(work())
        times.append(time.process_time() - start)
    return result, times[0], float(np.median(times[1:]))


def compared(name: str, count: int, seed: int, turns: int) -> float:
    family, generator = FAMILIES[name], np.random.default_rng(seed)
    lower, upper = np.transpose(family.box)
    low, high = np.transpose(family.truths)
    truth = generator.uniform(low, high, (count, len(lower)))
    data = np.asarray(jax.vmap(family.model)(*truth.T)) + generator.normal(0, family.noise, (count, len(T)))
    starts, theirs = generator.uniform(lower, upper, (count, STARTS, len(lower))), peer(family)
    sweep = functools.partial(jaxes.sweep, lower=lower, upper=upper, data=data, residuals=True)
    runs, *ours = timed(lambda: sweep(lambda x, y: family.model(*x) - y).best(), turns)
    values, *others = timed(lambda: theirs(starts, data, STEPS), turns)
    least = np.min([runs.fun, values, theirs(truth[:, None], data, 100)], axis=0)
    right = [f"{np.mean(own <= 1.01 * least):.2%}" for own in (runs.fun, values)]
    times = [
        f"{ours[0]:.1f} / {others[0]:.1f}",
        f"{ours[1]:.2f} / {others[1]:.2f}",
        f"{ours[1] / others[1]:.2f}",
    ]
    print_row([name, len(lower), " / ".join(right), f"{runs.nfev.mean():.0f}", *times])
    return ours[1] / others[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=300)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=list(FAMILIES))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_row(
        ["jaxes / peer", "n", "right", "evaluations", "first call, CPU s", "later, CPU s", "ratio"],
        header=True,
    )
    ratios = [compared(name, given.count, given.seed, given.turns) for name in given.only]
    print(f"\nThe geometric mean of the ratios is {np.exp(np.mean(np.log(ratios))):.2f}.")


if __name__ == "__main__":
    main()
