"""Limits and systems that are not at hand, through mocks."""

import os
import pickle
import subprocess
import sys
import types

import numpy as np
import pytest

import jaxes
from jaxes.batched import mpi
from jaxes.cli import simulator
from jaxes.programs import compiling
from jaxes.support import resources

GB = 10**9


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has cgroups")
@pytest.mark.parametrize(
    ("own", "kind", "files"),
    [
        ("0::", "cgroup2 none rw", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:",
            "cgroup none memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_slurm_job_is_found_above_its_step(own, kind, files, tmp_path, monkeypatch):
    job = tmp_path / "groups/slurm/job_7"
    (job / "step_0").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"{own}/slurm/job_7/step_0\n")
    (tmp_path / "mountinfo").write_text(f"30 24 0:26 / {tmp_path}/groups rw - {kind}\n")
    (job / "step_0" / files[0]).write_text("max\n")
    (job / files[0]).write_text(f"{GB // 2}\n")
    (job / files[1]).write_text(f"{GB // 4}\n")
    (job / "memory.stat").write_text(f"anon 5\n{files[2]} {GB // 20}\n")
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    assert resources.free_memory() == 0.3 * GB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_an_rlimit_counts():
    program = (
        f"import resource; resource.setrlimit(resource.RLIMIT_DATA, ({GB}, {GB})); "
        "from jaxes.support.resources import free_memory; print(free_memory())"
    )
    assert 0 < int(subprocess.check_output([sys.executable, "-c", program])) < GB


def with_strategy(name, **options):
    return lambda: jaxes.minimize(np.sum, np.ones(10), strategy=jaxes.strategies.get(name, **options))


@pytest.mark.parametrize(
    "call",
    [
        with_strategy("cmaes", popsize=10**12),
        with_strategy("median", parents=10**12),
        with_strategy("lattice", sites=10**12),
        with_strategy("islands", islands=10**12),
        lambda: jaxes.minimize(np.sum, np.broadcast_to(1.0, 10**12)),
        lambda: jaxes.minimize(np.sum, [1.0], workers=10**9),
        lambda: jaxes.problems.get("ellipsoid", dim=10**7, rotate=True),
        lambda: jaxes.sweep(np.sum, [1.0], seeds=1, simulate=jaxes.SimulatedCluster(10**12)),
        lambda: jaxes.sweep(np.sum, [1.0], grid={"sigma0": range(1, 10**12)}),
        lambda: jaxes.sweep(np.sum, [1.0], seeds=range(10**12)),
    ],
)
def test_a_size_past_memory_is_refused_with_the_estimate(call):
    with pytest.raises(ValueError, match=r"would need about [\d,.]+ GB of memory, and [\d,.]+ GB are free"):
        call()


@pytest.mark.parametrize(
    ("platform", "beside_workers", "on_cpu"),
    [("tpu", False, True), ("gpu", True, True), ("gpu", False, False)],
)
def test_a_python_run_keeps_off_a_tpu_and_off_the_gpu_of_its_workers(
    platform, beside_workers, on_cpu, monkeypatch
):
    monkeypatch.setattr(compiling, "default_device", lambda: types.SimpleNamespace(platform=platform))
    assert compiling.stepping_device(beside_workers).platform == ("cpu" if on_cpu else platform)


def test_windows_paths_keep_their_backslashes(monkeypatch):
    monkeypatch.setattr(simulator, "sys", types.SimpleNamespace(platform="win32"))
    words = simulator.split(r'"C:\Program Files\solver.exe" C:\models\wing.inp #{a}')
    assert words == [r"C:\Program Files\solver.exe", r"C:\models\wing.inp", "#{a}"]


def test_a_program_is_killed_where_there_are_no_process_groups(monkeypatch):
    monkeypatch.delattr(os, "killpg")
    with pytest.raises(simulator.SimulatorError, match="longer than --timeout"):
        simulator.Simulator("sleep 999 {a}", ["a"], 0.2)({"a": 1})


def test_macos_may_refuse_to_kill_a_group_that_has_ended(monkeypatch):
    def killpg(pid, number):
        os.kill(pid, number)
        raise PermissionError

    monkeypatch.setattr(os, "killpg", killpg)
    with pytest.raises(simulator.SimulatorError, match="longer than --timeout"):
        simulator.Simulator("sleep 999 {a}", ["a"], 0.2)({"a": 1})


def test_a_worker_ends_with_its_parent_though_getppid_stays_as_on_windows():
    follower = "import os, sys; os.getppid = lambda: 1; from jaxes.workers.remote import _follow; "
    with subprocess.Popen(["sleep", "999"]) as parent:
        worker = subprocess.Popen(
            [sys.executable, "-c", f"{follower}print(flush=True); _follow({parent.pid})"],
            stdout=subprocess.PIPE,
        )
        with worker:
            worker.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                worker.wait(0.5)
            parent.kill()
            assert worker.wait(60) == 1


def test_results_travel_between_ranks_in_pieces(monkeypatch):
    monkeypatch.setattr(mpi, "_PIECE_BYTES", 1000)
    messages, value = [], np.arange(1000.0)
    sender = types.SimpleNamespace(Get_rank=lambda: 0, bcast=lambda part, root: messages.append(part) or part)
    mpi.broadcast(sender, value)
    assert max(len(pickle.dumps(part)) for part in messages) < 1100
    receiver = types.SimpleNamespace(Get_rank=lambda: 1, bcast=lambda part, root: messages.pop(0))
    np.testing.assert_array_equal(mpi.broadcast(receiver, None), value)


def test_an_mpi_abort_waits_until_its_message_has_been_read():
    program = """
import os, sys, types
from jaxes.batched import mpi
mpi._GRACE_SECONDS = 0
print("the cause", file=sys.stderr)
print(flush=True)
mpi.abort(types.SimpleNamespace(Abort=os._exit), 3)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as rank:
        rank.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            rank.wait(0.5)
        assert (rank.stderr.read(), rank.wait()) == (b"the cause\n", 3)
