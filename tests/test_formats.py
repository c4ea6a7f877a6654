"""Files of every stored format, which each release must go on from.

`python tests/test_formats.py` writes those that are missing. Never replace one that has been released.
They were written under JAX 0.10.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxes
from jaxes.runners import run as one
from jaxes.runners import setup, states

pytestmark = pytest.mark.xdist_group("minimize")
DATA, X0, PROBLEM = Path(__file__).parent / "data", [1.0, 2.0], jaxes.problems.get("rosenbrock", 2)
CALLS = {
    "python": lambda **options: jaxes.minimize(lambda x: x @ x, X0, **options),
    "compiled": lambda **options: jaxes.minimize(PROBLEM, **options),
    "sweep": lambda **options: jaxes.sweep(PROBLEM, seeds=2, **options),
}


def layout(name):
    strategy = setup.with_arrays(jaxes.strategies.get(name))
    with jax.enable_x64():
        job = setup.read_job(jaxes.Space(X0), [strategy], None, None, False, np.dtype(float))
        run = one.begin.eval_shape(job, strategy, np.zeros(2, np.uint32))
    leaves = states._named(run if name == "cmaes" else run.search)
    return " ".join(
        f"{field}:{leaf.dtype}{list(leaf.shape)}".replace(" ", "") for field, leaf in leaves.items()
    )


@pytest.mark.parametrize("kind", CALLS)
def test_a_stored_checkpoint_resumes(kind, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-v1-{kind}.sqlite", tmp_path)
    assert np.all(CALLS[kind](checkpoint=path, max_evals=100).nfev == 100)
    resumed, whole = CALLS[kind](checkpoint=path, max_evals=130), CALLS[kind](max_evals=130)
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-3)
    np.testing.assert_allclose(resumed.fun, whole.fun, rtol=1e-2)


def test_a_stored_optimizer_resumes():
    optimizer = jaxes.Optimizer.load(DATA / "optimizer-v1.npz")
    assert (optimizer.result.nfev, [trial.id for trial in optimizer.pending]) == (8, [8])
    while not optimizer.done:
        trial = (optimizer.pending or [optimizer.ask()])[0]
        optimizer.tell(trial, trial.x @ trial.x)
    assert optimizer.result.fun == pytest.approx(CALLS["python"](max_evals=30).fun, rel=1e-3)


@pytest.mark.parametrize("name", jaxes.strategies.names())
def test_the_stored_state_of_each_strategy_is_unchanged(name):
    assert layout(name) == json.loads((DATA / "states-v1.json").read_text())[name]


if __name__ == "__main__":
    for kind, call in CALLS.items():
        call(checkpoint=DATA / f"checkpoint-v1-{kind}.sqlite", max_evals=100)
    if not (DATA / "optimizer-v1.npz").exists():
        optimizer = jaxes.Optimizer(X0, max_evals=30)
        for trial in (optimizer.ask() for _ in range(8)):
            optimizer.tell(trial, trial.x @ trial.x)
        optimizer.ask()
        optimizer.save(DATA / "optimizer-v1.npz")
    known = json.loads((DATA / "states-v1.json").read_text()) if (DATA / "states-v1.json").exists() else {}
    layouts = {name: known.get(name) or layout(name) for name in jaxes.strategies.names()}
    (DATA / "states-v1.json").write_text(json.dumps(layouts, indent=1) + "\n")
