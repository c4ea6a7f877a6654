"""Real jobs under mpiexec. `scripts/test` installs what they need."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import PROBLEM, ROOT, SMALL, assert_agree

import jaxes
from jaxes.batched import mpi
from jaxes.core.strategy import algorithm_of

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
)
START = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import numpy as np
from mpi4py import MPI
import jaxes
comm, rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
"""


@pytest.fixture
def job(tmp_path):
    if not (MPIEXEC and importlib.util.find_spec("mpi4jax")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("MPI is missing; scripts/test installs it.")

    def run(ranks, *arguments, program=None):
        arguments = arguments if program is None else ("-c", START + program)
        command = [MPIEXEC, "-n", str(ranks), sys.executable, *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)

    return run


@pytest.mark.slow
def test_ranks_share_starts_by_seed_and_the_curves_of_a_monitor(job, tmp_path):
    call = """jaxes.sweep(
        jaxes.noisy(lambda x, key: x @ x + jax.random.normal(key)), lambda key: jax.random.normal(key, (2,)),
        monitor=lambda x: {"true": x @ x}, seeds=5, max_evals=60, comm=comm)"""
    done = job(2, program=f"import jax\n{call}.save(f'rank{{rank}}')")
    assert done.returncode == 0, done.stderr
    whole = eval(call, {"jax": jax, "jaxes": jaxes, "comm": None})
    assert {"true", "luckiest"} <= set(whole.history)
    for rank in range(2):
        assert_agree(jaxes.load(tmp_path / f"rank{rank}"), whole)


@pytest.mark.slow
def test_ranks_divide_fits_and_all_get_their_errors(job, tmp_path):
    call = """jaxes.sweep(
        lambda x, y: x - y, 0.0, data=np.arange(15.0).reshape(5, 3) ** 2, residuals=True, comm=comm)"""
    done = job(2, program=f"{call}.best().save(f'rank{{rank}}')")
    assert done.returncode == 0, done.stderr
    data = np.arange(15.0).reshape(5, 3) ** 2
    for fits in (jaxes.load(tmp_path / f"rank{rank}") for rank in range(2)):
        np.testing.assert_allclose(
            [fits.x, fits.x_error], [data.mean(1), data.std(1, ddof=1) / 3**0.5], rtol=1e-4
        )


@pytest.mark.slow
def test_ranks_share_their_fronts(job, tmp_path):
    call = "jaxes.sweep(lambda x: (x @ x, x[0]), [1.0, 2.0], objectives=2, seeds=3, max_evals=48, comm=comm)"
    done = job(2, program=f"{call}.save(f'rank{{rank}}')")
    assert done.returncode == 0, done.stderr
    whole = eval(call, {"jaxes": jaxes, "comm": None})
    for rank in range(2):
        np.testing.assert_allclose(jaxes.load(tmp_path / f"rank{rank}").front.fun, whole.front.fun, rtol=1e-4)


def test_the_command_line_divides_a_sweep_and_one_rank_writes(job, tmp_path):
    arguments = "-m jaxes sweep sphere:shift=true --dim 3 -s one-plus-one --seeds 7 --target 1e-3 --mpi"
    done = job(2, *arguments.split(), "--save", "runs", "--json", "summary", "--checkpoint", "saved")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("medians over seeds") == 1
    assert json.loads((tmp_path / "summary").read_text())["results"][0]["runs"] == 7
    assert_agree(
        jaxes.load(tmp_path / "runs"), jaxes.sweep(PROBLEM, strategy="one-plus-one", seeds=7, target=1e-3)
    )
    assert sorted(path.name for path in tmp_path.glob("saved*")) == ["saved", "saved.1"]


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("islands", 3),
        ("mixed", 2),
        *(
            pytest.param(name, 2, marks=pytest.mark.full)
            for name in ("lattice", "leagues", "adaptive-lattice", "halpern", "cmaes")
        ),
    ],
)
@pytest.mark.slow
def test_a_run_across_ranks_is_the_whole_run(name, ranks, job, tmp_path):
    budget = 18 * algorithm_of(SMALL[name]).batch_size(3) + 2
    program = f"""
from helpers import PROBLEM, SMALL
options = dict(strategy=SMALL[{name!r}], seeds=4, target=1e-3, comm=comm, split=True)
jaxes.sweep(PROBLEM, max_evals={budget}, **options).save(f"rank{{rank}}")
for budget in ({budget // 3}, {budget}):
    jaxes.sweep(PROBLEM, max_evals=budget, checkpoint="saved", **options).save(f"resumed{{rank}}")
"""
    done = job(ranks, program=program)
    assert done.returncode == 0, done.stderr
    whole = jaxes.sweep(PROBLEM, strategy=SMALL[name], seeds=4, target=1e-3, max_evals=budget)
    for rank in range(ranks):
        assert_agree(jaxes.load(tmp_path / f"rank{rank}"), whole)
        np.testing.assert_allclose(jaxes.load(tmp_path / f"resumed{rank}").fun, whole.fun, rtol=1e-3)
    assert [path.name for path in tmp_path.glob("saved*")] == ["saved"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("jaxes.sweep(lambda x: x[0] * (1 / (1 - rank)), [0.0], comm=comm)", "ZeroDivisionError"),
        (
            "jaxes.sweep(lambda x: x[0], [0.0], seeds=2 + rank, comm=comm)",
            "seeds differs between rank 0 and rank 1",
        ),
    ],
)
@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_job(call, message, job):
    done = job(2, program=call)
    assert done.returncode != 0
    assert message in done.stderr


@pytest.mark.slow
def test_so_it_does_on_the_command_line(job, tmp_path):
    source = "from mpi4py import MPI\nshare = 1 / (1 - MPI.COMM_WORLD.rank)\nf = lambda x: x[0]\n"
    (tmp_path / "model.py").write_text(source)
    done = job(2, *["-m", "jaxes", "sweep", "model.py:f", "--x0", "0,0", "--mpi"])
    assert done.returncode != 0
    assert "model.py, line 2: ZeroDivisionError" in done.stderr


@pytest.mark.slow
def test_mpi4pys_pool_is_an_executor(job):
    program = """
from mpi4py.futures import MPICommExecutor
with MPICommExecutor(comm) as executor:
    if executor is not None:
        objective = lambda x: x @ x + 1 / MPI.COMM_WORLD.rank
        result = jaxes.minimize(objective, [1.0], executor=executor, max_evals=40)
        print(result.nfev, result.failures)
"""
    done = job(3, program=program)
    assert (done.returncode, done.stdout.split()) == (0, ["40", "0"]), done.stderr


@pytest.mark.full
@pytest.mark.slow
def test_the_speed_up_experiment_runs_on_any_number_of_ranks(job, tmp_path):
    script = ROOT / "experiments/speed_up.py"
    options = ["--ranks", "1", "3", "--work", "1", "--generations", "5", "--output", tmp_path]
    done = subprocess.run([sys.executable, script, *options], check=True, capture_output=True, text=True)
    one, three = (line.split("|")[-2] for line in done.stdout.splitlines()[2:4])
    assert one == three


def test_a_missing_package_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4jax", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxes\[mpi\]'"):
        mpi.require("mpi4jax")


@pytest.mark.slow
def test_aux_crosses_ranks_with_its_point(job):
    program = """
for split in (False, True):
    objective = lambda x: (x @ x, {"twice": 2 * x, "positive": x > 0})
    runs = jaxes.sweep(objective, [1.0, 2.0], has_aux=True, seeds=3, max_evals=40, comm=comm, split=split)
    assert (runs.aux["twice"] == 2 * runs.x).all() and (runs.aux["positive"] == (runs.x > 0)).all()
"""
    done = job(2, program=program)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_ranks_divide_data_sets_and_run_out_of_time_together(job):
    program = """
centers = np.arange(10.0).reshape(5, 2)
options = dict(x0=lambda center: center + 1, data=centers, comm=comm)
distance = lambda x, center: ((x - center) ** 2).sum()
assert abs(jaxes.sweep(distance, **options).best().x - centers).max() < 1e-6
assert set(jaxes.sweep(distance, max_time=1e-9, **options).stop.ravel()) == {"max_time"}
"""
    done = job(2, program=program)
    assert done.returncode == 0, done.stderr
