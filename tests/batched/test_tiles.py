"""However a CPU takes the runs of a sweep, they are the same runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.strategies import get

X0, MATRIX = np.array([1.0, 2.0, -1.0]), np.random.default_rng(0).normal(size=(5, 3))


def bowl(x):
    return jnp.sum((x - 0.5) ** 2 * jnp.array([1, 10, 100]))


CASES = {
    "plain": (bowl, {"target": 0.5, "lower": -2, "upper": 3}),
    "aux": (lambda x: (-bowl(x), {"mixed": MATRIX @ x}), {"has_aux": True, "maximize": True}),
    "data": (
        lambda x, y: jnp.sum(jnp.sort(MATRIX @ x - y) ** 2),
        {"data": MATRIX.T[:2], "strategy": "cmaes"},
    ),
    "key": (
        jaxes.noisy(lambda x, key: bowl(x) + jax.random.uniform(key)),
        {"strategy": get("cmaes", mirrored=True), "grid": {"adaptation": [0.5, 1.0]}},
    ),
}


@pytest.mark.parametrize(
    ("case", "seeds"),
    [
        *((case, 70) for case in CASES),
        pytest.param("plain", 70, marks=pytest.mark.optimized, id="few-optimized"),
        pytest.param("plain", 2100, marks=pytest.mark.optimized, id="many-optimized"),
    ],
)
@pytest.mark.slow
def test_tiles_give_the_runs_that_a_small_sweep_gives(case, seeds, compilations, monkeypatch):
    monkeypatch.setattr("jaxes.support.resources.cores", lambda: 2)
    objective, more = CASES[case]
    with compilations() as names:
        tiled = jaxes.sweep(objective, X0, seeds=seeds, max_evals=150, **more)
    assert "jit(advance_tiles)" in names
    chosen = [0, 33, seeds - 1]
    usual = jaxes.sweep(objective, X0, seeds=chosen, max_evals=150, **more)
    np.testing.assert_array_equal(tiled.nfev[..., chosen], usual.nfev)
    np.testing.assert_allclose(tiled.fun[..., chosen], usual.fun, rtol=1e-3)
    np.testing.assert_allclose(tiled.x[..., chosen, :], usual.x, atol=1e-4)
    rows = usual.history["sigma"].shape[-1] - 1
    np.testing.assert_allclose(
        tiled.history["sigma"][..., chosen, :rows], usual.history["sigma"][..., :rows], rtol=1e-3
    )
    if case == "aux":
        np.testing.assert_allclose(tiled.aux["mixed"], tiled.x @ MATRIX.T, atol=1e-12)


def test_tiles_go_on_from_a_checkpoint(tmp_path):
    shared = {"seeds": 70, "lower": -2, "upper": 3, "target": 1e-9}
    jaxes.sweep(bowl, X0, max_evals=100, checkpoint=tmp_path / "runs", **shared)
    resumed = jaxes.sweep(bowl, X0, max_evals=200, checkpoint=tmp_path / "runs", **shared)
    np.testing.assert_array_equal(resumed.x, jaxes.sweep(bowl, X0, max_evals=200, **shared).x)


def test_a_new_objective_needs_no_new_code_to_start_its_runs(compilations):
    jaxes.sweep(bowl, X0, seeds=3, max_evals=20)
    with compilations() as names:
        jaxes.sweep(lambda x: bowl(x) ** 0.75, X0, seeds=3, max_evals=20)
    assert names == ["jit(advance_block)"]
