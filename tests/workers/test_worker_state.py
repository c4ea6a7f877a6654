"""On workers an objective behaves as it does serially, or jaxes warns."""

import concurrent.futures
import contextlib
import importlib
import multiprocessing
import os
import random
import subprocess
import sys
import time
from concurrent import futures

import jax
import loky
import numpy as np
import pytest
from helpers import ROOT

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
X0 = [1.0, 2.0]
MODEL = """
measured = 0.0

class Settings:
    weight = 1.0

def loss(x):
    return Settings.weight * float(((x - measured) ** 2).sum())
"""


@contextlib.contextmanager
def spread(kind):
    if kind == "workers":
        yield {"workers": 2}
        return
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield {"executor": executor}


def run_script(text, folder):
    (folder / "script.py").write_text(text)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=250,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("kind", ["workers", "executor"])
@pytest.mark.slow
def test_random_generators_repeat_neither_within_a_run_nor_in_the_next(kind, tmp_path):
    generators = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)

    def objective(x):
        with (tmp_path / "draws").open("a") as file:
            file.write("".join(f"{each.random()}\n" for each in (*generators, np.random, random)))
        return x @ x

    with spread(kind) as options:
        for _ in range(2):
            jaxes.minimize(objective, X0, max_evals=12, **options)
    assert len(set((tmp_path / "draws").read_text().split())) == 2 * 12 * 5


def test_a_jax_key_that_the_objective_keeps_gets_a_warning():
    state = {"key": jax.random.key(0)}

    def objective(x):
        state["key"], key = jax.random.split(state["key"])
        return x @ x + float(jax.random.normal(key))

    with pytest.warns(UserWarning, match="every worker draws the same random"):
        jaxes.minimize(objective, X0, max_evals=6, workers=1)


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "own_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("own_model")
    module.measured, module.Settings.weight = np.array([3.0, 4.0]), 2.0
    yield module
    del sys.modules["own_model"]


def test_data_that_the_script_put_into_a_module_reaches_our_workers(model):
    parallel, serial = (jaxes.minimize(model.loss, X0, max_evals=30, workers=count) for count in (1, None))
    assert parallel.fun == serial.fun


def test_on_an_executor_it_gets_a_warning(model):
    with spread("executor") as options, pytest.warns(UserWarning, match="has another value") as warned:
        jaxes.minimize(model.loss, X0, max_evals=6, **options)
    assert {str(each.message).split()[0] for each in warned} == {
        "own_model.measured",
        "own_model.Settings.weight",
    }


def test_a_worker_that_loads_much_data_is_kept_and_claims_no_gpu_memory(tmp_path):
    loaded = []

    def objective(x):
        loaded[:] = loaded or [np.ones(5 * 10**7)]
        with (tmp_path / "called").open("a") as file:
            print(os.getpid(), os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], file=file)
        time.sleep(0.2)  # loky looks at a worker's memory once a second.
        return x @ x

    assert jaxes.minimize(objective, X0, workers=1, max_evals=15).failures == 0
    (line,) = set((tmp_path / "called").read_text().splitlines())
    assert line.endswith(" false")


@pytest.mark.slow
def test_an_objective_may_be_parallel_itself(tmp_path):
    script = """
import multiprocessing, joblib, psutil

def square(value):
    return value * value

def by_pool(x):
    with multiprocessing.Pool(2) as pool:
        return sum(pool.map(square, x))

def by_joblib(x):  # Its idle workers would stay for longer than this test may take.
    return sum(joblib.Parallel(2)(joblib.delayed(square)(value) for value in x))

def in_a_daemon(objective):
    import jaxes
    return jaxes.minimize(objective, [1.0, 2.0], workers=1, max_evals=6).failures

if __name__ == "__main__":
    print(in_a_daemon(by_pool), in_a_daemon(by_joblib))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(in_a_daemon, (sum,)))
"""
    assert run_script(script, tmp_path) == ["0", "0", "0"]


@pytest.mark.slow
def test_one_time_out_costs_one_evaluation_on_dask(tmp_path):
    script = """
import os, time, distributed, jaxes

def objective(x):
    with open("calls", "a") as file:
        file.write("x")
    time.sleep(5 * (os.path.getsize("calls") == 3))
    return x @ x

options = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
with distributed.Client(processes=False, protocol="tcp://", **options) as client:
    result = jaxes.minimize(objective, [1.0, 2.0], executor=client, timeout=2, max_evals=12)
print(result.failures, result.nfev, os.path.getsize("calls"))
"""
    assert run_script(script, tmp_path) == ["1", "12", "12"]


def test_so_it_does_with_more_workers_than_the_executor_has():
    calls = []

    def objective(x):
        calls.append(x)
        time.sleep(1.5 * (len(calls) == 3))
        return x @ x

    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        result = jaxes.minimize(objective, X0, executor=executor, workers=4, timeout=0.5, max_evals=12)
    assert (result.failures, result.nfev, len(calls)) == (1, 12, 12)


@pytest.mark.parametrize("executor", [None, futures.ThreadPoolExecutor, loky.ProcessPoolExecutor])
def test_workers_have_the_scripts_jax_settings(executor):
    def objective(x):
        import jax

        return (jax.config.jax_default_matmul_precision == "highest") + 2.0 * jax.config.jax_enable_x64

    with (
        jax.default_matmul_precision("highest"),
        jax.enable_x64(),
        (executor or futures.ThreadPoolExecutor)(1) as pool,
    ):
        assert jaxes.minimize(objective, [1.0], workers=1, executor=executor and pool, max_evals=1).fun == 3


def test_local_workers_share_the_cores_unless_told_otherwise(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "7")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)

    def objective(x):
        return float(os.environ["OMP_NUM_THREADS"] + os.environ["MKL_NUM_THREADS"])

    assert jaxes.minimize(objective, [1.0], workers=2, max_evals=1).fun == 47


def test_time_in_the_queue_of_a_shared_executor_does_not_count():
    others = []
    with loky.ProcessPoolExecutor(1) as executor:

        def submit_other_work(_):
            others.extend([] if others else [executor.submit(time.sleep, 2.5)])

        result = jaxes.minimize(
            lambda x: x @ x,
            [1.0, 2.0],
            executor=executor,
            timeout=1,
            max_evals=12,
            callback=submit_other_work,
        )
    assert (result.nfev, result.failures, len(others)) == (12, 0, 1)


def test_a_search_that_only_hands_out_work_opens_no_backend():
    program = (
        "import jaxes, jax._src.xla_bridge as bridge; jaxes.minimize(sum, [1.0], workers=1, max_evals=2); "
        "assert not bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
