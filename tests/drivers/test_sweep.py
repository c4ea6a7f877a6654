import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes.batched import blocks, placement
from jaxes.programs import compiling
from jaxes.run import memory, step

pytestmark = pytest.mark.xdist_group("sweep")
SPHERE = jaxes.problems.get("sphere", 2)
ONE_PLUS_ONE = {"strategy": "one-plus-one", "seeds": 4}


def test_each_cell_of_a_grid_equals_its_own_run():
    grid = {"adaptation": np.array([0.5, 1, 2]), "popsize": [4, 9], "sigma0": (0.1, 1.0)}
    runs = jaxes.sweep(SPHERE, [1.0, 2.0], grid=grid, seeds=[7, 3], max_evals=90)
    chex.assert_shape([runs.fun, runs.stop, runs.message], (3, 2, 2, 2))
    chex.assert_shape(runs.x, (3, 2, 2, 2, 2))
    assert {values.shape[:-1] for values in runs.history.values()} == {(3, 2, 2, 2)}
    for a, p, s, seed in np.ndindex(runs.fun.shape):
        strategy = jaxes.strategies.get("cmaes", adaptation=grid["adaptation"][a], popsize=grid["popsize"][p])
        alone = jaxes.minimize(
            SPHERE, [1.0, 2.0], sigma0=grid["sigma0"][s], strategy=strategy, seed=[7, 3][seed], max_evals=90
        )
        assert runs.fun[a, p, s, seed] == pytest.approx(alone.fun, rel=1e-9)
        assert runs.history["sigma"][a, p, s, seed, -1] == pytest.approx(alone.history["sigma"][-1], rel=1e-9)


def test_without_x0_runs_start_all_over_the_range_or_the_box():
    starts = jaxes.sweep(SPHERE, strategy="one-plus-one", seeds=2000, max_evals=1).x
    assert stats.kstest(starts.ravel(), "uniform", (-5.12, 10.24)).pvalue > 1e-3
    starts = jaxes.sweep(
        SPHERE, sigma0=1e-3, lower=7, upper=9, strategy="one-plus-one", seeds=2000, max_evals=1
    ).x
    assert stats.kstest(starts.ravel(), "uniform", (7, 2)).pvalue > 1e-3


def test_a_problems_range_does_not_bound_the_search():
    runs = jaxes.sweep(SPHERE, maximize=True, max_evals=200, **ONE_PLUS_ONE)
    assert (np.abs(runs.x).max(axis=1) > 100).all()


def test_large_seeds_are_distinct():
    runs = jaxes.sweep(SPHERE, strategy="one-plus-one", seeds=[1, 2**32 + 1, 2**62, 0], max_evals=1)
    assert len(set(runs.fun)) == 4


def test_noise_differs_between_seeds_and_repeats_with_them():
    objective = jaxes.noisy(lambda x, key: jax.random.uniform(key))
    runs = jaxes.sweep(objective, [0.0], strategy="one-plus-one", seeds=[0, 1, 2, 0], max_evals=9)
    assert len(set(runs.fun)) == 3
    assert runs.fun[0] == runs.fun[3]


def test_finished_runs_are_not_paid_for(monkeypatch):
    """One run in ten starts on a long valley. A fixed block would step all ten as long as it."""
    steps, key = [], step.evaluation_key

    def counting(*arguments):
        jax.debug.callback(lambda: steps.extend([1] * 8))
        return key(*arguments)

    monkeypatch.setattr(step, "evaluation_key", counting)
    monkeypatch.setattr(blocks, "block_size", lambda *_: blocks.BlockSize(lanes=8, threads=1))
    runs = jaxes.sweep(
        lambda x: jnp.where(x[0] > 0.1, 0, 2 + x[1] ** 2),
        lower=[0, -1],
        upper=1,
        sigma0=1e-9,
        strategy=jaxes.strategies.get("one-plus-one", adaptation=0),
        target=0,
        max_evals=2000,
        seeds=160,
    )
    jax.effects_barrier()
    assert 5 < (runs.nfev == 2000).sum() < 30
    assert runs.nfev.sum() < len(steps) < 2.5 * runs.nfev.sum()


def test_blocks_shrink_to_fit_memory(monkeypatch):
    size = memory.Footprint(state=1000, scratch=100, hazards=compiling.Hazards(), traffic=1e4)
    where = placement.read(None, None, False)
    assert blocks.block_size(10_000, size, where).lanes > 8
    monkeypatch.setattr(memory, "device_available", lambda _: 16 * size.peak)
    assert 4 <= math.prod(blocks.block_size(10_000, size, where)) <= 8


@pytest.mark.parametrize("loops", [False, True])
def test_a_brief_sweep_starts_no_threads_and_gives_the_same_bits(loops, monkeypatch):
    def objective(x):
        x = jax.lax.while_loop(lambda x: x[0] > 9, lambda x: x / 2, x) if loops else x
        return (x**2).sum()

    def swept():
        return jaxes.sweep(objective, [1.0] * 3, seeds=8, max_evals=140, devices=2)

    with mock.patch("concurrent.futures.ThreadPoolExecutor", wraps=ThreadPoolExecutor) as pool:
        runs = swept()
        assert (mock.call(2, "jaxes") in pool.call_args_list) == loops  # A loop may take any time.
        monkeypatch.setattr(blocks, "_BRIEF_BYTES", 0)
        np.testing.assert_array_equal(swept().history["fun"], runs.history["fun"])
        assert mock.call(2, "jaxes") in pool.call_args_list


def test_the_objectives_own_memory_counts():
    with pytest.raises(ValueError, match="would need about"):
        jaxes.sweep(lambda x: jnp.outer(*[x[0] + jnp.arange(10**6)] * 2).sum(), [0.0])


@pytest.mark.slow
def test_an_objective_that_decomposes_matrices_does_not_deadlock():
    program = """
import jax.numpy as jnp, jaxes
def objective(x):
    matrix = jnp.outer(x, x) + jnp.eye(20)
    return jnp.linalg.cholesky(matrix).sum() + jnp.linalg.eigvalsh(matrix)[-1]
assert jaxes.sweep(objective, [1.0] * 20, seeds=256, max_evals=240).nfev.min() == 240
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)


def test_frozen_numpy_noise_is_warned_about():
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="jaxes.noisy"):
        jaxes.sweep(lambda x: x[0] + generator.normal(), [0.0], max_evals=1, **ONE_PLUS_ONE)


def assign(x):
    x[0] = 1
    return x[0]


def fill(x):
    buffer = np.zeros(1)
    buffer[0] = x[0]
    return buffer[0]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: float(x[0]),
        lambda x: np.sin(x)[0],
        lambda x: 1 if x[0] else 0,
        lambda x: x[x > 0],
        assign,
        fill,
    ],
)
def test_what_cannot_be_traced_is_pointed_to_minimize(objective):
    with pytest.raises(TypeError, match=r"cannot be traced.*jaxes\.minimize"):
        jaxes.sweep(objective, [0.0])


def test_progress_goes_to_standard_error(capsys):
    jaxes.sweep(SPHERE, max_evals=50, progress=True, **ONE_PLUS_ONE)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "one-plus-one:" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": 0}, "seeds must be a whole number of at least 1"),
        ({"seeds": []}, "seeds is empty"),
        ({"seeds": [1, -2]}, "each of seeds must be"),
        ({"seeds": range(-1, 3)}, "each of seeds must be"),
        ({"seeds": [0.5]}, "each of seeds must be"),
        ({"seeds": {1, 2}}, "seeds must be a count or a sequence"),
        ({"seeds": jax.random.key(0)}, "seeds must be"),
        ({"grid": [1]}, "grid must be a dict"),
        ({"grid": {"pop_size": [4]}}, "did you mean 'popsize'"),
        ({"grid": {"popsize": 4}}, r"such as \[4\]"),
        ({"grid": {"popsize": []}}, "is empty"),
        ({"grid": {"popsize": [4, 1]}}, "popsize must be a whole number of at least 2"),
        ({"grid": {"adaptation": np.ones((2, 2))}}, "adaptation must be a number"),
        ({"grid": {"sigma0": [1, -1]}}, r"sigma0\[0\] is -1"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.sweep(SPHERE, **arguments)
