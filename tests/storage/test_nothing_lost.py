"""Finished work survives interruptions, failed outputs and odd file systems."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, gone

import jaxes
from jaxes.batched import blocks, lanes
from jaxes.cli.app import main
from jaxes.cli.simulator import Simulator
from jaxes.support import progress

pytestmark = pytest.mark.xdist_group("minimize")
X0 = [1.0, 2.0]


def sphere(x):
    return x @ x


def test_ctrl_c_without_a_checkpoint_propagates_with_the_best_so_far():
    values = []

    def objective(x):
        if len(values) == 9:
            signal.raise_signal(signal.SIGINT)
        values.append(x @ x)
        return values[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxes.minimize(objective, X0)
    result = caught.value.result
    assert (result.stop, result.nfev, result.fun) == ("interrupted", 9, min(values))


def test_so_it_does_from_a_sweep(monkeypatch):
    collect = lanes.Lanes.collect
    monkeypatch.setattr(progress, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(blocks, "_BRIEF_BYTES", 0)
    monkeypatch.setattr(
        lanes.Lanes, "collect", lambda self: signal.raise_signal(signal.SIGINT) or collect(self)
    )
    problem = jaxes.problems.get("rosenbrock", 2)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxes.sweep(problem, seeds=1)
    result = caught.value.result
    assert result.stop.tolist() == ["interrupted"]
    np.testing.assert_allclose(problem(result.x), result.fun)


def command(line):
    with pytest.raises(SystemExit) as exited:
        main(line.split())
    return exited.value.code or 0


def test_a_later_refusal_keeps_the_sweep_before_it(command_line_folder, capsys):
    assert command("sweep sphere --dim 2 --seeds 1 --max-evals 12 -s es -s cmaes:popsize=1e11 --save r") == 2
    assert jaxes.load("r-1").nfev.tolist() == [12]
    assert "would need about" in capsys.readouterr().err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="Linux has that device")
def test_a_failed_output_is_named_and_costs_no_other(command_line_folder, capsys):
    Path("model.py").write_text("f = lambda x: x @ x")
    assert command("minimize model.py:f --x0 1,2 --max-evals 12 --save /dev/full --json kept") == 2
    assert "cannot write /dev/full" in capsys.readouterr().err
    assert json.loads(Path("kept").read_text())["results"][0]["nfev"] == 12


def test_a_programs_output_needs_no_temporary_folder(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", "/nowhere")
    assert Simulator("sh -c 'yes 0.0001234 | head -n 200000; echo 42.5' {a}", ["a"], None)({"a": 1}) == 42.5


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGINT])
def test_a_closed_terminal_or_ctrl_c_prints_the_best_so_far_and_ends_the_programs(number, tmp_path):
    script = "if [ -e first ]; then echo $$ > new; mv new pid; sleep 99; fi; touch first; echo $0"
    line = [
        sys.executable,
        "-m",
        "jaxes",
        "minimize",
        "--command",
        f"sh -c '{script}' {{a}}",
        "--param",
        "a=1:2",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True, env=environment) as process:
        while process.poll() is None and not (tmp_path / "pid").exists():
            time.sleep(0.05)
        process.send_signal(number)
        printed = process.communicate(timeout=60)[0]
    assert (process.returncode, "best value   1." in printed) == (130, True)
    assert gone(int((tmp_path / "pid").read_text()))


class WithOddState(jaxes.strategies.Custom):
    def start(self, key, point):
        return {
            "mean": point,
            "key": key,
            "phase": jnp.ones((), jnp.complex64),
            "seen": jnp.zeros(2, jnp.uint8),
        }

    def propose(self, key, state, count):
        return state["mean"][None] + jax.random.normal(state["key"], (count, state["mean"].size))

    def update(self, key, state, points, fitness):
        return state | {"mean": points[fitness.argmin()], "key": jax.random.fold_in(state["key"], 1)}


def noisy_adam():
    noise = optax.add_noise(0.01, 0.5, key=jax.random.key(0))
    return jaxes.strategies.get("open-es", optimizer=optax.chain(noise, optax.adam(0.1, mu_dtype="bfloat16")))


@pytest.mark.parametrize("make", [WithOddState, noisy_adam])
@pytest.mark.parametrize(
    "driver", [jaxes.minimize, lambda *given, **more: jaxes.sweep(*given, seeds=1, **more)]
)
def test_a_state_of_any_dtype_resumes(driver, make, tmp_path):
    strategy = make()
    for budget in (24, 60):
        resumed = driver(sphere, X0, strategy=strategy, max_evals=budget, checkpoint=tmp_path / "saved")
    np.testing.assert_array_equal(resumed.x, driver(sphere, X0, strategy=strategy, max_evals=60).x)


def test_a_file_cut_anywhere_is_refused(tmp_path):
    path = tmp_path / "saved"
    jaxes.minimize(sphere, X0, checkpoint=path, max_evals=20)
    whole = path.read_bytes()
    for length in (0, 1, 99, 4096, len(whole) - 4096, len(whole) - 1000, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="is damaged"):
            jaxes.minimize(pytest.fail, X0, checkpoint=path, max_evals=20)
        assert path.read_bytes() == whole[:length]


def refuse_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_second_run_is_kept_out_after_a_backup_and_without_locks(has_locks, tmp_path, monkeypatch):
    path, refusals = tmp_path / "saved", []
    program = "import sys; from jaxes.storage import locks; locks.held(sys.argv[1]).__enter__()"
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", refuse_locks)
        monkeypatch.setattr(fcntl, "lockf", refuse_locks)
        program = f"import fcntl, os; fcntl.flock = fcntl.lockf = lambda *_: os.stat('/nowhere'); {program}"

    def backup(_):
        shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-copy"))
        refusals.append(subprocess.run([sys.executable, "-c", program, path], capture_output=True).stderr)

    jaxes.minimize(sphere, X0, checkpoint=path, max_evals=6, callback=backup)
    assert b"in use by another run" in refusals[0]
    assert jaxes.minimize(sphere, X0, checkpoint=path, max_evals=12).nfev == 12


def test_the_copy_of_a_running_checkpoint_resumes(tmp_path):
    (tmp_path / "live").mkdir()

    def backup(_):
        shutil.copytree(tmp_path / "live", tmp_path / "copy")
        return True

    jaxes.minimize(sphere, X0, checkpoint=tmp_path / "live/saved", max_evals=12, callback=backup)
    assert jaxes.minimize(sphere, X0, checkpoint=tmp_path / "copy/saved", max_evals=12).nfev == 12
