"""No accelerator is at hand, but every strategy's sweep can be lowered for one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import SIBLINGS, task_and_job

import jaxes
from jaxes.batched import placement
from jaxes.batched.inputs import LaneInputs
from jaxes.numerics import backend
from jaxes.numerics.random import seed_words
from jaxes.objectives.tracing import trace
from jaxes.planning.requests import SweepRequest
from jaxes.run import loop, step


def lowered_sweep(objective, name, platform, dtype):
    """The program that `sweep` runs, as StableHLO for `platform`."""
    options = {"lower": -3, "strategy": name, "target": 0.0, "seeds": 4, "grid": {}, "split": False}
    options |= {"data": None, "simulate": None, "placement": placement.read(None, None, False)}
    task, job, algorithm = task_and_job(objective, np.ones(3), dtype, SweepRequest, **options)
    seeds, flags, count = seed_words(range(4)), np.ones(4, bool), np.int32(1)
    with job.precision(), backend.targeting(SimpleNamespace(platform=platform)):
        traced = trace(task.objective, job.layout, job.region.dtype, "")
        inputs = LaneInputs(jax.tree.map(lambda value: np.stack([value] * 4), algorithm))
        runs = jax.eval_shape(jax.vmap(step.begin, (None, 0, 0)), job, inputs.algorithm, seeds)
        leaves, tree = jax.tree.flatten((job, traced, inputs, runs))

        def both(job, traced, inputs, runs):
            runs = loop.refill(job, inputs, runs, seeds, flags, flags)
            return jax.tree.leaves(loop.advance_block(job, traced, inputs, runs, count, count))

        flat = jax.jit(lambda *leaves: both(*tree.unflatten(leaves)))
        return jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()


def sphere(x):
    return (x * x).sum()


def always(name, dtype):
    return name == "cmaes" or (dtype == np.float32 and name not in SIBLINGS)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[] if always(name, dtype) else pytest.mark.full)
        for name in jaxes.strategies.names()
        for dtype in (np.float32, np.float64)
    ],
)
@pytest.mark.slow
def test_the_sweep_lowers_for_accelerators_without_host_callbacks(name, dtype):
    for platform in ["cuda", "tpu"] if dtype == np.float32 else ["cuda"]:
        program = lowered_sweep(sphere, name, platform, dtype)
        assert "stablehlo.while" in program
        for call in ("custom_call", "send", "recv", "infeed", "outfeed"):
            assert f"stablehlo.{call}" not in program
        assert dtype == np.float64 or "f64>" not in program


def test_lowering_would_notice_a_host_callback():
    def talkative(x):
        jax.debug.callback(print, x)
        return sphere(x)

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu"):
        lowered_sweep(talkative, "one-plus-one", "cuda", np.float64)
