import concurrent.futures
import os
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from helpers import ROOT, gone

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
X0 = [1.0, 2.0]


def threads(size):
    return concurrent.futures.ThreadPoolExecutor(size)


def test_processes_take_a_lambda_and_give_the_serial_run(tmp_path):
    center = np.array([0.5, 0.25])
    objective = lambda x: (tmp_path / str(os.getpid())).touch() or np.sum((x - center) ** 2)  # noqa: E731
    parallel = jaxes.minimize(objective, X0, workers=2, max_evals=100, strategy="cmaes")
    pids = [int(path.name) for path in tmp_path.iterdir()]
    np.testing.assert_equal(
        vars(parallel), vars(jaxes.minimize(objective, X0, max_evals=100, strategy="cmaes"))
    )
    assert 1 <= len(pids) <= 2
    assert os.getpid() not in pids
    assert all(map(gone, pids))


def test_an_evaluation_may_raise_hang_or_kill_its_worker(tmp_path, caplog):
    def objective(x):
        count = len(list(tmp_path.glob("call*")))
        (tmp_path / f"call{count}").touch()
        if count == 2:
            raise KeyError("depth")
        if count == 4:
            os._exit(3)
        if count == 6:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"])
            (tmp_path / "child").write_text(str(child.pid))
            child.wait()
        return sys.exit() if count == 8 else None if count == 10 else x @ x

    result = jaxes.minimize(objective, X0, timeout=2, max_evals=30)
    assert (result.nfev, result.failures, len(list(tmp_path.glob("call*")))) == (30, 5, 30)
    assert len(caplog.records) == 1
    assert "KeyError: 'depth'" in caplog.text
    assert gone(int((tmp_path / "child").read_text()))


@pytest.mark.parametrize("budget", [5, 10**6])
def test_an_objective_that_fails_from_the_start_stops_early_with_its_traceback(budget):
    calls = []
    with (
        threads(2) as executor,
        pytest.raises(RuntimeError, match=r"(?s)all failed.*Traceback.*ZeroDivisionError"),
    ):
        jaxes.minimize(lambda x: calls.append(x) or 1 / 0, X0, executor=executor, max_evals=budget)
    assert len(calls) <= 24


def test_quick_errors_do_not_end_a_run_whose_first_evaluation_is_slow():
    calls, many = [], threading.Event()

    def objective(x):
        calls.append(x)
        if len(calls) >= 40:
            many.set()
        return many.wait(30) * 1.0 if x.tolist() == X0 else 1 / 0

    with threads(2) as executor:
        result = jaxes.minimize(objective, X0, strategy="median", executor=executor, max_evals=40)
    assert (result.fun, result.failures) == (1, 39)


def test_steady_state_refills_a_worker_while_another_is_busy_and_awaits_it_at_the_end():
    values, reached = [], threading.Event()

    def objective(x):
        if x.tolist() == X0:
            assert reached.wait(60)
            time.sleep(0.2)
        values.append(x @ x)
        if values[-1] <= 0.01:
            reached.set()
        return x @ x

    with threads(2) as executor:
        result = jaxes.minimize(objective, X0, strategy="median", executor=executor, target=0.01)
    assert (result.stop, result.nfev, result.fun, result.failures) == ("target", len(values), min(values), 0)
    assert values[-1] == 5


def test_workers_limits_what_is_submitted_at_once():
    running, most = set(), []

    def objective(x):
        running.add(threading.get_ident())
        time.sleep(0.02)
        most.append(len(running))
        running.remove(threading.get_ident())
        return x @ x

    with threads(8) as executor:
        jaxes.minimize(objective, X0, executor=executor, workers=3, max_evals=30)
    assert max(most) == 3


def test_a_noisy_objective_gets_the_same_keys_on_workers():
    objective = jaxes.noisy(lambda x, key: float(jax.random.key_data(key)[0]))
    with threads(2) as executor:
        parallel = jaxes.minimize(objective, X0, executor=executor, max_evals=20)
    assert parallel.fun == jaxes.minimize(objective, X0, max_evals=20).fun


@pytest.mark.parametrize("size", [1, 2])
def test_a_timeout_on_an_executor_holds_its_worker(size):
    release, calls = threading.Event(), []
    with threads(size) as executor:
        result = jaxes.minimize(
            lambda x: calls.append(x) or (release.wait(60) if len(calls) == 3 else x @ x),
            X0,
            executor=executor,
            timeout=0.3,
            max_evals=30,
        )
        release.set()
    assert (result.stop, result.nfev, result.failures) == (("no_workers", 3, 1), ("max_evals", 30, 1))[
        size - 1
    ]


def test_a_broken_executor_ends_the_run_with_the_best_so_far(tmp_path):
    import multiprocessing

    def objective(x):
        count = len(list(tmp_path.iterdir()))
        (tmp_path / str(count)).touch()
        return os._exit(1) if count == 8 else x @ x

    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        result = jaxes.minimize(objective, X0, executor=executor)
    assert (result.stop, result.success, result.nfev, result.failures) == ("no_workers", False, 9, 1)
    assert result.fun == result.x @ result.x


@pytest.mark.slow
def test_a_dask_cluster():
    program = """
import distributed, jaxes
if __name__ == "__main__":
    run = dict(max_evals=40, strategy="cmaes")
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        serial = jaxes.minimize(lambda x: x @ x, [1.0, 2.0], **run)
        for executor in (client, client.get_executor()):
            result = jaxes.minimize(lambda x: x @ x, [1.0, 2.0], executor=executor, **run)
            assert (result.fun, result.nfev) == (serial.fun, 40)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200, cwd=ROOT)


class Unloadable:
    def __call__(self, x):
        return 0

    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (np.sum, {"workers": 0}, "workers must be a whole number"),
        (np.sum, {"timeout": 0}, "timeout must be above zero"),
        (np.sum, {"executor": concurrent.futures.ThreadPoolExecutor}, "executor must be"),
        (np.sum, {"executor": concurrent.futures.Executor()}, "give workers"),
        (np.sum, {"workers": 2, "jit": True}, "cannot apply"),
        (lambda x, lock=threading.Lock(): 0, {"workers": 2}, "cannot be sent to another process"),  # noqa: B008
        (Unloadable(), {"workers": 1}, "(?s)could not load the objective.*no number"),
    ],
)
def test_mistakes_are_named(objective, options, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        jaxes.minimize(objective, X0, **options)
