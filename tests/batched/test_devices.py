"""Sweeps and single runs across the four CPU devices that conftest.py asks for."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PROBLEM, SMALL, assert_agree

import jaxes
from jaxes.batched import lanes
from jaxes.core.strategy import algorithm_of
from jaxes.strategies import split


@pytest.mark.xdist_group("devices")
@pytest.mark.parametrize("devices", [1, 2, "all"])
def test_runs_spread_over_devices_for_any_number_of_seeds(devices, monkeypatch):
    options, used, collect = (
        {"strategy": "one-plus-one", "seeds": 7, "target": 1e-3},
        set(),
        lanes.Lanes.collect,
    )
    whole = jaxes.sweep(PROBLEM, **options)

    def checked(block):
        used.add(device := block.runs.step.device)
        chex.assert_tree_is_on_device(block.runs, device=device)
        return collect(block)

    monkeypatch.setattr(lanes.Lanes, "collect", checked)
    assert_agree(jaxes.sweep(PROBLEM, devices=devices, **options), whole)
    assert used == set(jax.devices()[: 4 if devices == "all" else devices])


@jaxes.noisy
def rough(x, key):
    """Every value depends on its key, and a tenth of them fail."""
    noise = jax.random.uniform(key)
    return jnp.where(noise < 0.1, jnp.nan, jnp.sum(x**2) * (1 + noise))


@pytest.mark.parametrize(
    ("name", "devices"),
    [
        ("cmaes", 2),
        ("adaptive-lattice", 4),
        ("lattice", 3),
        ("mixed", 3),
        *(
            pytest.param(name, 3, marks=pytest.mark.full)
            for name in SMALL
            if name not in ("lattice", "mixed")
        ),
    ],
)
@pytest.mark.slow
def test_a_split_run_is_the_whole_run(name, devices, tmp_path):
    options = {"lower": [-5] * 3, "upper": 5, "strategy": SMALL[name], "seeds": 6, "target": 1e-3}
    budget = 18 * algorithm_of(SMALL[name]).batch_size(3) + 2
    # Begun on several devices and continued, so that the state has been whole in between.
    for limit in (budget * 2 // 3, budget):
        runs = jaxes.sweep(
            rough, devices=devices, split=True, max_evals=limit, checkpoint=tmp_path / "c", **options
        )
    fresh = jaxes.sweep(rough, devices=devices, split=True, max_evals=budget, **options)
    assert_agree(fresh, jaxes.sweep(rough, max_evals=budget, **options))
    np.testing.assert_array_equal(runs.evals_to_target, fresh.evals_to_target)
    np.testing.assert_array_equal(runs.fun[~runs.success], fresh.fun[~runs.success])
    assert fresh.failures.all()

    # Over a long run the last bits may drift apart, but not the statistics.
    options |= {"seeds": range(6, 12), "target": 1e-12}
    split, whole = (jaxes.sweep(rough, devices=count, split=count > 1, **options) for count in (devices, 1))
    assert np.median(split.nfev) == pytest.approx(np.median(whole.nfev), rel=0.2)
    assert split.success.sum() == pytest.approx(whole.success.sum(), abs=1)


@pytest.mark.parametrize(
    ("name", "how"),
    [("leagues", "pmap"), ("nested", "shard_map"), pytest.param("halpern", "pmap", marks=pytest.mark.full)],
)
def test_the_same_step_runs_under_a_users_pmap_and_shard_map(name, how):
    space, keys = jaxes.Space(lower=[-5] * 3, upper=5), jax.random.split(jax.random.key(0), 7)

    def run(strategy):
        def step(state, key):
            candidates, state = strategy.ask(key, state)
            return strategy.tell(key, state, candidates, PROBLEM(candidates.x)), candidates.x

        return jax.lax.scan(step, strategy.init(keys[0], space), keys)[1]

    strategy = split(SMALL[name], "parts", 2)
    if how == "pmap":
        parts = jax.pmap(lambda _: run(strategy), axis_name="parts")(np.arange(2))
    else:
        mesh = jax.sharding.Mesh(jax.devices()[:2], ("parts",))
        mapped = jax.shard_map(
            lambda: run(strategy)[None], mesh=mesh, in_specs=(), out_specs=jax.P("parts"), check_vma=False
        )
        parts = jax.jit(mapped)()
    whole, (first, second) = jax.jit(lambda: run(SMALL[name]))(), np.asarray(parts)
    size = first.shape[1]
    assert size <= 0.6 * whole.shape[1]
    np.testing.assert_allclose([first, second], [whole[:, :size], whole[:, -size:]], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 5}, "JAX has 4.*JAX_NUM_CPU_DEVICES=5"),
        ({"devices": "gpu"}, "unknown devices"),
        ({"devices": [0, 1]}, "a list from jax.devices"),
        ({"devices": 2, "split": True, "strategy": "median"}, "cannot be split"),
        ({"split": True, "simulate": jaxes.SimulatedCluster()}, "cannot be split"),
        ({"strategy": split("lattice", "parts", 2)}, "sweep takes split=True"),
        ({"comm": True}, "comm must be an mpi4py communicator"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.sweep(PROBLEM, **options)


def test_an_axis_of_another_size_is_refused():
    strategy = split("islands", "parts", 2)
    with pytest.raises(ValueError, match="2 parts, but axis 'parts' has 3"):
        jax.eval_shape(
            jax.vmap(lambda _: strategy.init(jax.random.key(0), jaxes.Space(0.0)), axis_name="parts"),
            np.arange(3),
        )
