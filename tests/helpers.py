"""What the tests of several packages share."""

import io
import os
import shutil
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxes
from jaxes.objectives.objective import Objective
from jaxes.planning import planner
from jaxes.planning.requests import OptimizerRequest
from jaxes.planning.task import job_of
from jaxes.strategies import get

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
# These differ little from another strategy, or take minutes to converge, and run only with --full.
SIBLINGS = (
    "gp",
    "bipop-cmaes",
    "pgpe",
    "plus-es",
    "steady-state",
    "local-tournament",
    "model-assisted",
    "ce-alpha",
    "ce-beta",
    "nested",
    "adaptive-lattice",
)
PROBLEM = jaxes.problems.get("sphere", 3, shift=True)


def passed_on(populations, key):
    return jax.tree.map(lambda rows: jnp.roll(rows, 1, axis=0), populations)


SMALL = {
    "cmaes": get("cmaes"),
    "leagues": get("leagues", populations=10, league_size=5, neighbors=4, popsize=4),
    "lattice": get("lattice", sites=10, popsize=3),
    "halpern": get("halpern", sites=10, popsize=3),
    "adaptive-lattice": get("adaptive-lattice", sites=10, popsize=3, threshold=2, additions=2),
    "islands": get("islands", islands=5, interval=2, exchange="move"),
    "mixed": get("islands", base=["es", "cmaes", "snes", "es"], interval=2, exchange=passed_on),
    "nested": get("nested", base="cmaes", populations=5, interval=2, plus=True),
}


def assert_agree(split, whole):
    for field in ("nfev", "stop", "failures", "evals_to_target"):
        np.testing.assert_array_equal(getattr(split, field), getattr(whole, field))
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-5), split.x, whole.x)
    for name, values in whole.history.items():
        np.testing.assert_allclose(split.history[name], values, rtol=1e-3)


def flax_nnx():
    """It reads JAX's private names, so its newest release may not import with JAX's."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def gone(pid):
    for _ in range(100):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.1)
    return False


def task_and_job(objective, x0, dtype, kind=OptimizerRequest, **arguments):
    """As the drivers read them."""
    given = dict.fromkeys(("sigma0", "lower", "upper", "warm_start", "strategy", "max_evals", "target"))
    request = kind(Objective.of(objective), x0, **given | arguments, maximize=False, dtype=dtype, noise=False)
    plan = planner.plan(request)
    return plan.task, job_of(plan.task, plan.algorithms, np.dtype(dtype)), plan.algorithms[0]


def program(name):
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"{name} is missing; see scripts/install-programs."
        )
    return path


def saved_at_every_ask(count, function, x0=None, **options):
    """The result of an `Optimizer` that asks for `count` trials at a time, and gets them back in reverse."""
    optimizer = jaxes.Optimizer(x0, **options)
    while trials := optimizer.ask(count):
        optimizer.save(file := io.BytesIO())
        optimizer = jaxes.Optimizer.load(io.BytesIO(file.getvalue()))
        for trial in trials[::-1]:
            optimizer.tell(trial, function(trial.x))
    return optimizer.result
