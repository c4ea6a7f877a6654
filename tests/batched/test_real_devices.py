"""What a GPU or a TPU would do, emulated or mocked."""

import dataclasses
import os
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src.lax.lax import _dot_general_lower
from jax.interpreters import mlir
from scipy.optimize import LinearConstraint

import jaxes
from jaxes.batched import mpi, placement
from jaxes.cli.watching import machine
from jaxes.numerics import backend, linalg, runs_last
from jaxes.planning import planner, task
from jaxes.programs import compiling
from jaxes.storage.defaults import Defaults

TPU = types.SimpleNamespace(platform="tpu")
MATRIX = np.random.default_rng(0).normal(size=(32, 6)).astype(np.float32)
MEASURED = MATRIX @ np.linspace(-1.1, 1.3, 6, dtype=np.float32)
FIT = {
    "x0": np.zeros(6),
    "sigma0": 1,
    "dtype": "float32",
    "target": 1e-8,
    "strategy": "cmaes",
    "max_evals": 2500,
}


def least_squares():
    """A new function, for which nothing has been compiled."""
    return lambda x: jnp.sum((jnp.matmul(MATRIX, x) - MEASURED) ** 2)


@pytest.fixture(params=[10, 7], ids=["TF32", "bfloat16"])
def coarse(request):
    """A float32 product at the default precision rounds its factors to so many bits."""

    def exact(context, left, right, **params):
        return _dot_general_lower(context, left, right, platform="cpu", **params)

    def lowered(context, left, right, **params):
        usual = params["precision"] in (None, (lax.Precision.DEFAULT,) * 2)
        if not usual or context.avals_in[0].dtype != np.float32:
            return exact(context, left, right, **params)

        def rounded(*factors):
            factors = [lax.reduce_precision(each, 8, request.param) for each in factors]
            return lax.dot_general_p.bind(*factors, **params | {"precision": (lax.Precision.HIGHEST,) * 2})

        return mlir.lower_fun(rounded, multiple_results=False)(context, left, right)

    for rule in (lowered, exact):
        mlir.register_lowering(lax.dot_general_p, rule, platform="cpu")
        jax.clear_caches()
        if rule is lowered:
            yield


@pytest.mark.slow
def test_the_objectives_products_are_exact_unless_the_user_has_chosen(coarse):
    assert jaxes.sweep(least_squares(), **FIT, seeds=4).success.all()
    assert jaxes.minimize(least_squares(), **FIT).success
    assert jax.jit(lambda key: jaxes.solve(least_squares(), **FIT, key=key))(jax.random.key(0)).success
    with ThreadPoolExecutor(1) as threads:
        assert jaxes.minimize(least_squares(), **FIT, executor=threads).success
    assert jax.default_matmul_precision.value is None
    with jax.default_matmul_precision("default"):
        assert not jaxes.sweep(least_squares(), **FIT, seeds=4).success.any()


def test_a_linear_constraint_holds_at_any_precision(coarse):
    matrix, limits = np.array([[1.1, 2.3, 0.7, 1.9], [0.3, -1.7, 2.9, 1.3]]), np.array([100.0, 20.0])
    options = {"constraints": LinearConstraint(matrix, limits, np.inf), "dtype": "float32", "max_evals": 2000}
    with jax.default_matmul_precision("default"):
        runs = jaxes.sweep(lambda x: (x * x).sum(), [20.0] * 4, seeds=8, **options)
    assert not runs.violation.any()
    assert (limits - np.asarray(runs.x, float) @ matrix.T).max() < 1e-4


def test_evosax_multiplies_exactly_in_a_loop_of_ones_own():
    strategy, key = jaxes.from_evosax("CMA_ES", popsize=6), jax.random.key(0)

    def step():
        candidates, state = strategy.ask(key, strategy.init(key, jaxes.Space([0.0] * 3, sigma0=1.0)))
        return strategy.tell(key, state, candidates, candidates.x[:, 0])

    with jax.numpy_rank_promotion("allow"):
        traced = jax.make_jaxpr(step)()
    products = [each for each in backend.equations_of(traced.jaxpr) if "dot" in str(each.primitive)]
    assert {each.params["precision"] for each in products} == {(lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize("dtype", [bool, jnp.bfloat16, jnp.float16])
def test_products_that_are_written_out_for_a_tpu_are_those_of_vmap(dtype):
    def product(x):
        return jnp.dot(x.astype(dtype), x.astype(dtype)).astype(float)

    points = np.random.default_rng(0).normal(size=(64, 48)).astype(np.float32)
    np.testing.assert_allclose(
        jax.jit(runs_last.mapped(product))(points.T), jax.vmap(product)(points), rtol=2**-7
    )


def test_only_what_is_compiled_for_a_tpu_is_in_float32(monkeypatch):
    assert task.read_dtype(None, TPU) == planner._fitness_dtype(planner.Mode.NOTHING, None, TPU) == np.float32
    with pytest.warns(UserWarning, match="only emulates float64"):
        assert task.read_dtype("float64", TPU) == np.float64
    monkeypatch.setattr(compiling, "default_device", lambda: TPU)
    assert (
        jaxes.minimize(lambda x: x @ x, [1.0, 2.0], strategy="one-plus-one", max_evals=1).x.dtype
        == np.float64
    )
    old = Defaults.of_stored({"arguments": {"dtype": "float32"}})
    assert planner._dtype(types.SimpleNamespace(dtype=None), None, old) == np.float32


@pytest.mark.slow
def test_a_process_that_hands_out_work_leaves_the_accelerator_to_its_workers():
    program = """
import os, jax, jax.extend.backend, jaxes
opened = []
def accelerator():
    opened.append(True)
    raise RuntimeError("It only stands for one.")
jax.extend.backend.register_backend_factory("accelerator", accelerator, priority=300, fail_quietly=True)
def objective(x):
    assert os.environ["JAX_DEFAULT_MATMUL_PRECISION"] == "highest" and "JAX_PLATFORMS" not in os.environ
    return x @ x
for strategy in (None, "es", "es"):
    assert not jaxes.minimize(objective, [1.0, 2.0], strategy=strategy, workers=1, max_evals=3).failures
jaxes.Optimizer([1.0, 2.0]).ask()
assert not opened
jaxes.sweep(lambda x: x @ x, [1.0, 2.0], strategy="es", seeds=1, max_evals=3)
assert opened
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("others", "own"), [([], 0), (["same"], 1), (["other", "same", "other", "same"], 2), (["same"] * 5, 1)]
)
def test_ranks_that_see_the_same_gpus_take_one_each(others, own, monkeypatch):
    gpus = [types.SimpleNamespace(platform="gpu", id=place) for place in range(4)]
    monkeypatch.setattr(placement, "_read_devices", lambda device: (device,))
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: gpus)

    def allgather(view):
        return [*(view if other == "same" else other for other in others), view, view]

    comm = types.SimpleNamespace(Get_rank=lambda: len(others), allgather=allgather)
    assert placement.read(None, comm, False).devices == (gpus[own],)


@pytest.mark.parametrize("name", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
def test_tasks_that_did_not_join_one_world_are_refused(name, monkeypatch):
    world, own = (types.SimpleNamespace(Get_size=lambda: 1, Split_type=None) for _ in range(2))
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", types.SimpleNamespace(COMM_WORLD=world))
    assert mpi.read_comm(world) is None
    monkeypatch.setenv(name, "4")
    assert mpi.read_comm(own) is None
    with pytest.raises(ValueError, match=r"4 tasks were started .* one rank.* srun --mpi=pmix"):
        jaxes.sweep(np.sum, [1.0], comm=world)


def test_check_reports_on_this_machine_without_its_folders(jaxes_says, monkeypatch):
    monkeypatch.setenv("JAXES_ANYTHING", "--to=/home/someone/dump --level=2")
    said = jaxes_says("check")
    assert f"jax {jax.__version__}" in said
    assert "JAXES_ANYTHING=--to=… --level=2" in said
    assert "128 of 128 runs" in said
    assert said.endswith("jaxes works on this machine.\n")


def test_check_fails_where_products_lose_digits_or_a_part_raises(coarse, jaxes_says, monkeypatch):
    def _sweeps():
        raise RuntimeError("out of memory")

    monkeypatch.setattr(linalg, "exact_products", lambda: jax.default_matmul_precision(None))
    monkeypatch.setattr(machine, "_sweeps", _sweeps)
    said = jaxes_says("check", 1)
    assert "FAILED: RuntimeError: out of memory" in said
    assert "wrong here (precision, sweeps)" in said


def test_check_tells_the_same_runs_from_others():
    objective = least_squares()
    runs, same, others = (jaxes.sweep(objective, **FIT, seeds=seeds) for seeds in (16, 12, range(20, 32)))
    assert machine.compared(runs, same)[1]
    assert not machine.compared(runs, others)[1]
    shorter = dataclasses.replace(same, history={name: rows[:, :-5] for name, rows in same.history.items()})
    assert machine.compared(runs, shorter)[1]
