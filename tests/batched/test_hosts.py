"""Real processes under `jax.distributed`, on 127.0.0.1."""

import runpy
import subprocess

import helpers
import jax
import numpy as np
import pytest
from helpers import ROOT, assert_agree

import jaxes
from jaxes.cli.watching.status import read_account

started = runpy.run_path(str(ROOT / "scripts/benchmarks/loopback.py"))["started"]
START = f"""
import os, signal, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import jax, loopback, numpy as np
host = loopback.join()
jax.config.update("jax_num_cpu_devices", 2 - host)
import jaxes
from helpers import PROBLEM, SMALL
from jaxes.support import progress
progress._CHUNK_SECONDS = (1e-9, 0.05)[host]  # Their clocks never agree.
devices = jax.devices()
os.makedirs(f"host{{host}}", exist_ok=True)
os.chdir(f"host{{host}}")  # They share no folder.
"""
CALLS = {
    "divided": "PROBLEM, seeds=5, max_evals=90, grid={'sigma0': [0.5, 2.0]}",
    "fewer runs than hosts": "PROBLEM, seeds=1, max_evals=90",
    "fronts": "lambda x: (x @ x, (x - 1) @ (x - 1)), [0.0] * 2, objectives=2, seeds=3, max_evals=32",
    "fits": "lambda x, y: x - y, 0.0, data=np.arange(15.0).reshape(5, 3) ** 2, residuals=True",
    "mixed": "jaxes.noisy(lambda x, key: (x['a'] ** 2 + x['n'] + x['c'] + jax.random.normal(key), x['a'])), "
    "{'a': jaxes.Real(-2, 3), 'n': jaxes.Integer(0, 4), 'c': jaxes.Choice([2, 0, 1])}, "
    "constraints=lambda x: 1 - x['a'], noise=True, has_aux=True, seeds=3, max_evals=200",
    "lattice": "PROBLEM, strategy=SMALL['lattice'], seeds=2, max_evals=300, split=True",
    "islands": "PROBLEM, strategy=SMALL['islands'], seeds=1, max_evals=300, split=True",
}


def alone(call):
    return eval(f"jaxes.sweep({call})", vars(helpers) | {"jaxes": jaxes, "jax": jax})


@pytest.fixture
def hosts(tmp_path):
    processes = []

    def run(program, succeeds=True):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes[:] = started(2, ["-c", START + program], cwd=tmp_path, **pipes)
        said = [process.communicate(timeout=280) for process in processes]
        assert [process.returncode == 0 for process in processes] == [succeeds] * 2, said
        return said

    yield run
    for process in processes:
        process.kill()


@pytest.mark.slow
def test_every_host_gets_the_result_of_one_process(hosts, tmp_path):
    lines = [
        f"jaxes.sweep({call}, devices=devices, progress=True).save({name!r})" for name, call in CALLS.items()
    ]
    (_, first), (_, second) = hosts("\n".join(lines))
    assert "lattice: " in first
    assert "lattice: " not in second
    for name, call in CALLS.items():
        whole = alone(call)
        for shared in (jaxes.load(tmp_path / f"host{host}" / name) for host in range(2)):
            if name == "fits":
                np.testing.assert_allclose([shared.x, shared.x_error], [whole.x, whole.x_error], rtol=1e-5)
                continue
            assert_agree(shared, whole)
            if name == "fronts":
                np.testing.assert_allclose(shared.front.fun, whole.front.fun, rtol=1e-5)


@pytest.mark.slow
def test_a_host_that_is_done_keeps_speaking_to_one_that_is_not(hosts):
    """A single wait would time out after half an hour."""
    hosts(
        """
import threading
from jaxes.batched import blocks, hosts
run_all, gather, spoken = blocks.run_all, hosts.Hosts.allgather, threading.Semaphore(0)
def gathered(*arguments):
    heard = gather(*arguments)
    if threading.current_thread().name == "jaxes" and heard[0][0]:
        spoken.release()
    return heard
def late(*arguments):
    assert not host or all(spoken.acquire(timeout=100) for _ in range(2))
    run_all(*arguments)
blocks.run_all, hosts.Hosts.allgather = late, gathered
assert jaxes.sweep(PROBLEM, seeds=2, max_evals=90, devices=devices).nfev.tolist() == [90, 90]
"""
    )


def test_messages_of_any_length_arrive(hosts):
    hosts(
        """
from jaxes.batched import hosts
hosts._PIECE_BYTES = (64, 1024)
comm = hosts.of_devices(devices)
for sizes in [(0, 0), *((size, 3) for size in range(225, 240)), (5, 300), (5000, 3000), (1024, 7000)]:
    sent = [np.random.default_rng(size).bytes(size) for size in sizes]
    assert comm.allgather(sent[host]) == sent
    assert comm.bcast(sent[host], root=1) == sent[1]
"""
    )


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.slow
def test_one_host_writes_a_checkpoint_that_all_resume(hosts, tmp_path, split):
    call = f"PROBLEM, strategy=SMALL['lattice'], seeds=3, split={split}"
    hosts(
        f"""
def sweep(budget, **more):
    return jaxes.sweep({call}, max_evals=budget, devices=devices, checkpoint="kept", **more)
assert set(sweep(900, max_time=1e-3).stop) == {{"max_time"}}
sweep(900).save("first")
assert (sweep(900, max_time=1e-3).nfev == 900).all()  # Nothing is left to do.
sweep(1800).save("longer")
"""
    )
    files = [sorted(path.name for path in (tmp_path / f"host{host}").glob("kept*")) for host in range(2)]
    assert files == [["kept", "kept.1"][: 2 - split], []]
    for name, budget in {"first": 900, "longer": 1800}.items():
        resumed, whole = jaxes.load(tmp_path / "host1" / name), alone(f"{call}, max_evals={budget}")
        np.testing.assert_allclose(resumed.x, whole.x, atol=1e-5)
        np.testing.assert_array_equal(resumed.nfev, whole.nfev)


@pytest.mark.parametrize(("split", "victim"), [(True, 1), (False, 0), (False, 1)])
@pytest.mark.slow
def test_if_one_host_dies_the_other_ends_with_an_error_and_the_work_is_kept(hosts, split, victim, tmp_path):
    program = f"""
from jaxes.batched.journal import Journal
save, saves = Journal.save, []
def saved(*arguments):
    saves.append(save(*arguments))
    if host == {victim} and len(saves) == 7:  # They are a second apart.
        os.kill(os.getpid(), signal.SIGKILL)
Journal.save = saved
jaxes.sweep(
    PROBLEM, strategy=SMALL["lattice"], seeds=2, max_evals=10**12, stopping=False, devices=devices,
    split={split}, checkpoint="kept")
"""
    assert hosts(program, succeeds=False)[1 - victim][1].strip()
    assert read_account(tmp_path / "host0/kept", False).nfev.flat[victim * (not split)] > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("seeds=2 + host, devices=devices", "differs between rank 0 and rank 1"),
        ("seeds=2, devices=devices[::1 - 2 * host]", "devices differs"),
        ("seeds=2, devices=jax.local_devices(1 - host)", "devices has none of process"),
    ],
)
@pytest.mark.slow
def test_calls_that_differ_end_both_hosts(hosts, arguments, cause):
    assert cause in hosts(f"jaxes.sweep(PROBLEM, max_evals=50, {arguments})", succeeds=False)[1][1]


@pytest.mark.slow
def test_on_the_command_line_the_first_host_prints_and_writes(hosts, tmp_path):
    line = "sweep sphere --dim 3 --seeds 5 --max-evals 70 --distributed --save runs.npz"
    (first, _), (second, _) = hosts(f"from jaxes.cli.app import main\nmain({line.split()})")
    assert "medians over seeds" in first
    assert "sphere" not in second
    assert not list((tmp_path / "host1").iterdir())
    assert jaxes.load(tmp_path / "host0/runs.npz").nfev.tolist() == [70] * 5


def test_distributed_goes_with_no_other_placement(jaxes_says):
    assert "leave out --mpi and --devices" in jaxes_says("sweep sphere --distributed --devices 2", 2)
    assert not jax.distributed.is_initialized()
