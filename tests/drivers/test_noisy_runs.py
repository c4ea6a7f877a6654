"""Objectives that take a key, without `noise=True`."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.strategies import get


@jaxes.noisy
def capped(x, key):
    """Some episodes reach the cap from the start, and all only beyond x = 3."""
    return jnp.minimum(x[0] + 4 * jax.random.uniform(key) - 3, 0)


@jaxes.noisy
def additive(x, key):
    return x @ x + jax.random.normal(key, dtype=x.dtype)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_cap_that_lucky_episodes_reach_ends_no_run(restarts):
    slow = get("open-es", popsize=32, learning_rate=0.02, adaptation=0)
    strategy = get("restarts", base=slow) if restarts else slow
    runs = jaxes.sweep(capped, [0.0], sigma0=0.3, strategy=strategy, maximize=True, seeds=4, max_evals=12_800)
    assert (runs.nfev == 12_800).all()
    assert not runs.success.any()
    assert not np.any(runs.history.get("restarts", 0))
    assert (runs.history["luckiest"][:, 1] == 0).all()
    assert (runs.history["fun"][:, 1] < -0.6).all()
    assert (runs.history["fun"][:, -1] > -0.45).all()


def test_it_converges_once_all_episodes_reach_the_cap():
    runs = jaxes.sweep(capped, [0.0], sigma0=0.3, strategy=get("snes", popsize=32), maximize=True, seeds=4)
    assert runs.success.any()
    assert (runs.mean[runs.success] > 3).all()


def test_steps_that_collapse_on_a_lucky_value_are_no_convergence():
    runs = jaxes.sweep(additive, [1.0, 2.0], strategy="one-plus-one", seeds=32)
    assert (runs.stop == "noise").all()
    assert not runs.success.any()
    assert "noise=True" in runs.message[0]
    # The history has what the point is worth, and `fun` the luck.
    worth = (runs.x**2).sum(axis=1)
    assert abs(np.mean(runs.history["fun"][:, -1] - worth)) < 0.15
    assert np.mean(runs.fun - worth) < -1.5
    np.testing.assert_array_equal(runs.history["luckiest"][:, -1], runs.fun)
    assert jaxes.analysis.plot_convergence(runs, io.BytesIO()).get_ylabel() == "mean of recent values"


@pytest.mark.parametrize("stopping", [True, jaxes.Stopping(ftol=0.1, patience=50)])
def test_neither_auto_nor_tolerances_take_luck_for_convergence(stopping):
    def objective(x, key):
        return x @ x + np.random.default_rng(np.asarray(jax.random.key_data(key))).normal()

    result = jaxes.minimize(jaxes.noisy(objective), [1.0, 2.0], max_evals=603, stopping=stopping)
    assert not result.success
    assert result.history["luckiest"][-1] == result.fun < result.history["fun"][-1] - 1


def test_noise_that_vanishes_at_the_optimum_allows_convergence():
    objective = jaxes.noisy(lambda x, key: x @ x * (1 + 0.1 * jax.random.normal(key)))
    assert jaxes.sweep(objective, [1.0, 2.0], seeds=4).success.all()
