import contextlib
import os
import random
import resource
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxes
from jaxes.batched import blocks, lanes
from jaxes.storage import checkpoint
from jaxes.support import progress

X0, PROBLEM = [1.0, 2.0], jaxes.problems.get("rosenbrock", 2)
CHECKS = 2
OUTCOME = ("x", "fun", "nfev", "stop", "failures", "evals_to_target")
plain = pytest.mark.xdist_group("minimize")
compiled = pytest.mark.xdist_group("checkpoints")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def sphere(x):
    return x @ x


def counting(calls, at=None, action=None):
    """With an `action` it is another function, so the run that follows evaluates two stored points again."""

    def objective(x):
        if len(calls) == at:
            action()
        calls.append(x)
        return x @ x

    return objective


def assert_continues(continued, whole):
    """A larger budget thins the history anew, and so may show a value later than it came."""
    for field in OUTCOME:
        np.testing.assert_equal(getattr(continued, field), getattr(whole, field))
    # A batch that a budget cuts short is evaluated row by row, which may change a last bit.
    assert (continued.history["fun"] >= whole.history["fun"] * (1 - 1e-12)).all()
    np.testing.assert_array_equal(
        continued.history["fun"][..., [0, -2, -1]], whole.history["fun"][..., [0, -2, -1]]
    )


@plain
@pytest.mark.parametrize("strategy", ["cmaes", "median"])
def test_a_crash_loses_no_evaluation_and_a_finished_run_makes_none(strategy, path):
    calls, options = [], {"strategy": strategy, "max_evals": 50}
    with pytest.raises(ZeroDivisionError):
        jaxes.minimize(counting(calls, 21, lambda: 1 / 0), X0, checkpoint=path, **options)
    for _ in range(2):
        resumed = jaxes.minimize(counting(calls), X0, checkpoint=path, **options)
        np.testing.assert_equal(vars(resumed), vars(jaxes.minimize(sphere, X0, **options)))
        assert (len(calls), len(np.unique(calls, axis=0))) == (CHECKS + 50, 50)
    assert list(path.parent.iterdir()) == [path]


@plain
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_an_evaluation_and_reports_the_best_so_far(number, path):
    calls, handler = [], signal.getsignal(number)
    objective = counting(calls, 9, lambda: signal.raise_signal(number))
    result = jaxes.minimize(objective, X0, checkpoint=path, max_evals=30)
    assert (result.stop, result.success, result.nfev) == ("interrupted", False, 9)
    assert result.fun == min(map(sphere, calls))
    assert signal.getsignal(number) == handler
    assert (
        jaxes.minimize(counting(calls), X0, checkpoint=path, max_evals=30).nfev == len(calls) - CHECKS == 30
    )


@plain
def test_a_larger_budget_continues_a_python_run(path):
    calls = []
    for budget in (4, 40, 42, 1000):
        continued = jaxes.minimize(counting(calls), X0, checkpoint=path, max_evals=budget, target=1e-300)
    assert_continues(continued, jaxes.minimize(sphere, X0, max_evals=1000, target=1e-300))
    assert len(calls) == 1000


@compiled
@pytest.mark.parametrize("callback", [None, lambda _: None])
def test_a_larger_budget_continues_a_compiled_run(callback, path):
    for budget in (4, 100, 100, 203, 400):
        continued = jaxes.minimize(PROBLEM, checkpoint=path, max_evals=budget, callback=callback)
    assert_continues(continued, jaxes.minimize(PROBLEM, max_evals=400, callback=callback))


SWEEP = {"seeds": 21, "grid": {"sigma0": [0.5, 2], "adaptation": [1, 0.5]}, "target": 1e-8}


@pytest.fixture
def small_blocks(monkeypatch):
    """Two blocks of four lanes, in chunks of one review period, each of which is saved."""
    monkeypatch.setattr(blocks, "block_size", lambda *_: blocks.BlockSize(4, 2))
    monkeypatch.setattr(checkpoint.SaveTimer, "due", True)
    monkeypatch.setattr(progress, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(blocks, "_BRIEF_BYTES", 0)


def chunks_of(monkeypatch, interrupt_at=None):
    chunks, collect = [], lanes.Lanes.__dict__["collect"]
    collect = getattr(collect, "original", collect)

    def counted(self):
        chunks.append(1)
        if len(chunks) == interrupt_at:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.1)
        return collect(self)

    counted.original = collect
    monkeypatch.setattr(lanes.Lanes, "collect", counted)
    return chunks


@compiled
def test_an_interrupted_sweep_reports_what_it_has_and_resumes_exactly(path, small_blocks, monkeypatch):
    chunks = chunks_of(monkeypatch)
    whole = jaxes.sweep(PROBLEM, max_evals=500, **SWEEP)
    first = chunks_of(monkeypatch, interrupt_at=17)
    part = jaxes.sweep(PROBLEM, max_evals=500, checkpoint=path, **SWEEP)
    ended, begun = part.stop != "interrupted", part.nfev > 0
    assert 0 < ended.sum() < begun.sum() < begun.size
    np.testing.assert_array_equal(part.fun[ended], whole.fun[ended])
    np.testing.assert_allclose(PROBLEM(part.x[begun]), part.fun[begun], atol=1e-12)
    assert np.isnan(part.fun[~begun]).all()
    assert "interrupted" in str(jaxes.analysis.summarize(part))
    rest = chunks_of(monkeypatch)
    for _ in range(2):
        np.testing.assert_equal(
            vars(jaxes.sweep(PROBLEM, max_evals=500, checkpoint=path, **SWEEP)), vars(whole)
        )
    assert len(first) + len(rest) == len(chunks)


@compiled
def test_a_sweep_goes_on_with_a_larger_budget_and_on_other_cores(path, small_blocks, monkeypatch):
    whole = jaxes.sweep(PROBLEM, max_evals=700, **SWEEP)
    assert set(whole.stop.ravel()) == {"target", "max_evals"}
    for budget, threads, interrupt_at in (
        (50, 2, None),
        (203, 2, 30),
        (203, 3, 9),
        (498, 3, 3),
        (498, 1, None),
    ):
        monkeypatch.setattr(blocks, "block_size", lambda *_, threads=threads: blocks.BlockSize(4, threads))
        chunks_of(monkeypatch, interrupt_at)
        jaxes.sweep(PROBLEM, max_evals=budget, checkpoint=path, **SWEEP)
    chunks = chunks_of(monkeypatch)
    assert_continues(jaxes.sweep(PROBLEM, max_evals=700, checkpoint=path, **SWEEP), whole)
    assert len(chunks) <= 2 * (whole.nfev > 498).sum()  # From the start, each would take eight.


@compiled
def test_a_simulated_cluster_takes_a_larger_budget(path):
    options = {"strategy": jaxes.strategies.get("median", mutation="log-normal"), "seeds": 2}
    options["simulate"] = jaxes.SimulatedCluster(4, "exponential")
    for budget in (101, 400):
        continued = jaxes.sweep(PROBLEM, max_evals=budget, checkpoint=path, **options)
    np.testing.assert_equal(vars(continued), vars(jaxes.sweep(PROBLEM, max_evals=400, **options)))


@contextlib.contextmanager
def refused(path, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message) as caught:
        yield
    assert path.name in str(caught.value)
    assert path.read_bytes() == before


@plain
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1.0, 3.0]}, "x0"),
        ({"x0": {"a": 1.0, "b": 2.0}}, "the variables"),
        ({"sigma0": 2}, "sigma0 was"),
        ({"lower": -9}, "lower was"),
        ({"seed": 1}, "seeds was 0, and is now 1"),
        ({"strategy": jaxes.strategies.get("cmaes", adaptation=2)}, r"is now cmaes\(adaptation=2"),
        ({"target": 0}, "target was"),
        ({"maximize": True}, "maximize was"),
        ({"max_evals": 9}, "can only grow"),
    ],
)
def test_another_set_up_is_refused_by_name(change, message, path):
    options = {"x0": X0, "sigma0": 1, "max_evals": 10, "checkpoint": path}
    jaxes.minimize(sphere, **options)
    with refused(path, message):
        jaxes.minimize(pytest.fail, **options | change)


@compiled
def test_another_compiled_objective_is_refused(path):
    first, other = (jaxes.problems.get("rosenbrock", 2, shift=True, seed=seed) for seed in (0, 1))
    for driver, options in ((jaxes.minimize, {}), (jaxes.sweep, {"seeds": 2})):
        path.unlink(missing_ok=True)
        driver(first, checkpoint=path, max_evals=100, **options)
        with refused(path, "another objective"):
            driver(other, checkpoint=path, max_evals=200, **options)
    with refused(path, "grid was"):
        jaxes.sweep(first, checkpoint=path, seeds=2, grid={"adaptation": [1]})
    with refused(path, "the driver was sweep"):
        jaxes.minimize(first, checkpoint=path)


@plain
def test_damage_is_refused_unless_it_hits_nothing(path):
    whole = jaxes.minimize(sphere, X0, checkpoint=path, max_evals=20)
    good, generator, noticed = path.read_bytes(), random.Random(0), 0
    for data in (good[:100], good[: len(good) // 2], good[:-5000], b"notes", Path(__file__).read_bytes()):
        path.write_bytes(data)
        with refused(path, "damaged"):
            jaxes.minimize(pytest.fail, X0, checkpoint=path, max_evals=20)
    for place in generator.sample(range(len(good)), 150):
        data = good[:place] + bytes([good[place] ^ 0x10]) + good[place + 1 :]
        path.write_bytes(data)
        try:
            np.testing.assert_equal(
                vars(jaxes.minimize(sphere, X0, checkpoint=path, max_evals=20)), vars(whole)
            )
        except ValueError as error:
            noticed += path.name in str(error)
        assert path.read_bytes() == data
    assert noticed > 30


@plain
def test_another_programs_database_and_senseless_paths_are_refused(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE parts (price)")
    with refused(path, "another program's"):
        jaxes.minimize(pytest.fail, X0, checkpoint=path)
    for wrong, message in (
        (True, "path of a file"),
        (path.parent, "not a regular file"),
        (path / "a", "not exist"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxes.minimize(pytest.fail, X0, checkpoint=wrong)


@plain
def test_a_second_writer_is_refused(path):
    def intrude():
        with pytest.raises(ValueError, match=r"run\.checkpoint is in use by another run"):
            jaxes.minimize(pytest.fail, X0, checkpoint=path, max_evals=12)
        program = f"import sqlite3; sqlite3.connect({str(path)!r}, timeout=0).execute('BEGIN EXCLUSIVE')"
        assert b"locked" in subprocess.run([sys.executable, "-c", program], capture_output=True).stderr

    assert jaxes.minimize(counting([], 7, intrude), X0, checkpoint=path, max_evals=12).nfev == 12


@plain
def test_a_full_disk_leaves_the_last_checkpoint_whole(path):
    calls, limits = [], resource.getrlimit(resource.RLIMIT_FSIZE)
    objective = counting(calls, 11, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1])))
    try:
        with pytest.raises(OSError, match="cannot write the checkpoint"):
            jaxes.minimize(objective, X0, checkpoint=path, max_evals=30)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    resumed = jaxes.minimize(counting(calls), X0, checkpoint=path, max_evals=30)
    assert (resumed.fun, len(calls)) == (jaxes.minimize(sphere, X0, max_evals=30).fun, 31 + CHECKS)
