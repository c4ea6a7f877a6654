"""Equinox modules and Flax states as x0."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import flax_nnx

import jaxes

pytestmark = pytest.mark.xdist_group("models")


class Line(equinox.Module):
    weights: jax.Array
    order: jax.Array
    key: jax.Array
    activation: object
    gain: float
    name: str

    def __call__(self):
        return self.gain * self.activation(self.weights[self.order] - jnp.array([1.0, 2.0])).sum()


LINE = Line(jnp.zeros(2), jnp.array([1, 0]), jax.random.key(3), jnp.square, 2.0, "line")


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.slow
def test_only_a_modules_floating_arrays_are_searched(jit, tmp_path):
    result = jaxes.minimize(lambda model: model(), LINE, jit=jit, dtype="float32", target=1e-8, record=True)
    result.save(tmp_path / "saved")
    for found in (result.x, jaxes.load(tmp_path / "saved", like=LINE).x):
        np.testing.assert_allclose(found.weights, [2, 1], atol=1e-3)
        assert equinox.tree_equal(equinox.tree_at(lambda model: model.weights, found, LINE.weights), LINE)
    assert jaxes.Optimizer(LINE, warm_start=result.trials).result.fun == result.fun


def test_a_sweep_of_modules_can_be_indexed():
    runs = jaxes.sweep(lambda model: model(), LINE, seeds=3, lower=-5, dtype="float32", target=1e-8)
    assert runs.x.weights.shape == (3, 2)
    assert runs[1].x() == pytest.approx(runs.fun[1], abs=1e-7)
    assert runs.best().x.key == LINE.key
    assert "weights.1" in runs.to_dataframe()


def test_a_saved_optimizer_gives_modules_again(tmp_path):
    jaxes.Optimizer(LINE).save(tmp_path / "saved")
    assert jaxes.Optimizer.load(tmp_path / "saved", like=LINE).ask().x() == LINE()


@pytest.mark.slow
def test_a_flax_state_keeps_its_random_streams():
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    graph, state = nnx.split(nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.0, rngs=rngs)))

    def loss(state):
        return jnp.sum((nnx.merge(graph, state)(jnp.ones(1)) - 3) ** 2)

    assert jaxes.Space(state).dim == 2
    assert loss(jaxes.minimize(loss, state, jit=True, dtype="float32", target=1e-8).x) < 1e-7
