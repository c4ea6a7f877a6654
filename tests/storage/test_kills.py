"""Runs that are killed at random moments, again and again."""

import random
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import psutil
import pytest

import jaxes

# It has imported JAX, and forks a process for each line of input. No backend
# has started, so forking is safe.
SERVER = """
import os, sys, jax, jaxes
jaxes.sweep, jaxes.minimize, jaxes.strategies.get("median")
jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
{definitions}
for _ in sys.stdin:
    if os.fork() == 0:
        print(os.getpid(), flush=True)
        run().save("result")
        os._exit(0)
    print(os.wait()[1], flush=True)
"""

SWEEP = """
import time
from jaxes.batched import blocks, lanes
from jaxes.storage import checkpoint
from jaxes.support import progress
blocks.block_size = lambda *_: blocks.BlockSize(4, 2)
checkpoint._LEAST_PAUSE, checkpoint.SaveTimer.due, progress._CHUNK_SECONDS = 0, True, 0
collect = lanes.Lanes.collect

def noted(self):
    with open("log", "a") as log:
        log.write("chunk\\n")
    return collect(self)

def run(checkpoint="checkpoint"):
    lanes.Lanes.collect = noted
    problem = jaxes.problems.get("rosenbrock", 2)
    options = dict(strategy="one-plus-one", seeds=200, target=1e-2, max_evals=950)
    return jaxes.sweep(problem, checkpoint=checkpoint, **options)
"""

WORKERS = """
import time

def objective(x):
    time.sleep(0.01)
    with open("log", "a") as log:
        log.write(f"{x.tolist()}\\n")
    return x @ x

def run():
    strategy = jaxes.strategies.get("median", mutation="log-normal")
    options = dict(strategy=strategy, workers=2, max_evals=400, checkpoint="checkpoint")
    return jaxes.minimize(objective, [1.0, 2.0], **options)
"""


def killed_and_finished(definitions, folder, kills):
    """The result, and the processes that the killed runs had started."""
    generator, log, orphans = random.Random(0), folder / "log", []
    log.touch()
    command = [sys.executable, "-c", SERVER.format(definitions=definitions)]
    with subprocess.Popen(
        command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:
        for kill in range(kills + 1):
            size = log.stat().st_size
            print(file=server.stdin, flush=True)
            process = psutil.Process(int(server.stdout.readline()))
            if kill < kills:
                while log.stat().st_size == size and process.is_running():
                    time.sleep(0.005)
                time.sleep(generator.uniform(0, 0.06))
                orphans += process.children()
                process.kill()
            assert int(server.stdout.readline()) == (signal.SIGKILL if kill < kills else 0)
        server.stdin.close()
    return jaxes.load(folder / "result"), orphans


@pytest.fixture
def kills(pytestconfig):
    """Each start after a kill takes seconds."""
    return 20 if pytestconfig.getoption("full") else 5


@pytest.mark.slow
def test_a_sweep_resumes_to_exactly_the_uninterrupted_result(tmp_path, kills):
    resumed, _ = killed_and_finished(SWEEP, tmp_path, kills)
    chunks = len((tmp_path / "log").read_text().split())
    program = SERVER.format(definitions=SWEEP).replace("run().save", "run(None).save")
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, input="\n", text=True, check=True)
    np.testing.assert_equal(vars(resumed), vars(jaxes.load(tmp_path / "result")))
    uninterrupted = len((tmp_path / "log").read_text().split()) - chunks
    assert uninterrupted <= chunks <= uninterrupted + 2 * kills


@pytest.mark.slow
def test_workers_lose_no_finished_evaluation_and_repeat_only_those_in_flight(tmp_path, kills):
    result, orphans = killed_and_finished(WORKERS, tmp_path, kills)
    counts = Counter((tmp_path / "log").read_text().splitlines())
    assert result.nfev == 400 <= len(counts)
    assert counts.total() <= 400 + 2 * kills
    assert str(result.x.tolist()) in counts
    alive = psutil.wait_procs(orphans, timeout=1)[1]
    assert len(orphans) >= 2 * kills
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []
