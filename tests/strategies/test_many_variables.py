import jax
import jax.numpy as jnp
import numpy as np

import jaxes

DIM = 30
SCALES = np.logspace(0, 3, DIM)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]


def quadratic(x, matrix):
    return jnp.sum((matrix @ x) ** 2)


def evaluations(strategy, matrix):
    options = {"sigma0": 1, "seeds": 4, "target": 1e-8, "max_evals": 60_000, "args": (matrix,)}
    runs = jaxes.sweep(quadratic, np.full(DIM, 3.0), strategy=strategy, **options)
    return np.median(np.nan_to_num(runs.evals_to_target, nan=np.inf))


def test_dd_cmaes_learns_scales_quickly_and_loses_nothing_where_variables_interact():
    separable, rotated = np.diag(SCALES), SCALES[:, None] * ROTATION
    assert evaluations("dd-cmaes", separable) < 0.45 * evaluations("cmaes", separable)
    assert evaluations("dd-cmaes", rotated) < 1.2 * evaluations("cmaes", rotated) < np.inf


def test_vkd_cmaes_learns_long_axes_that_a_diagonal_cannot():
    cigars = np.where(np.arange(DIM) < 2, 1, 1e3)[:, None] * ROTATION
    assert evaluations("vkd-cmaes", cigars) < 40_000 < evaluations("sep-cmaes", cigars)


def test_the_state_of_vkd_cmaes_grows_linearly():
    def size(dim):
        strategy, space = jaxes.strategies.get("vkd-cmaes"), jaxes.Space(np.zeros(dim))
        shapes = jax.tree.leaves(jax.eval_shape(strategy.init, jax.random.key(0), space).search)
        return sum(leaf.size for leaf in shapes)

    assert size(20_000) <= 10 * size(2000)
