import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxes
from jaxes.cli import parsing
from jaxes.cli.app import main

pytestmark = pytest.mark.xdist_group("cli")

SOURCE = """
import jax.numpy as jnp
import numpy as np
from neighbour_of_model import CENTER

def bowl(x):
    return jnp.sum((x - jnp.asarray(CENTER)) ** 2)

def plain(x):
    return float(np.abs(x - CENTER).sum())

def broken(x):
    return {}["depth"]

def nothing(x):
    return float("nan")
"""


@pytest.fixture
def command(command_line_folder, capsys):
    """Runs a command line in a folder with model.py, and returns (status, stdout, stderr)."""
    Path("model.py").write_text(SOURCE, encoding="utf-8-sig", newline="\r\n")
    Path("neighbour_of_model.py").write_text("CENTER = [0.1, -2.0]")
    Path("typo.py").write_text("def f(x:\n")

    def run(line):
        with pytest.raises(SystemExit) as exited:
            main(line.split())
        return exited.value.code or 0, *capsys.readouterr()

    return run


def test_sweep_compares_strategies_and_writes_every_file(command):
    status, out, err = command(
        "sweep ellipsoid:condition=10,rotate=true --dim 2 -s cmaes,es:popsize=12,parents=2 --seeds 10:14 "
        "--grid adaptation=0,1 --target 1e-9 --max-evals 1e3 "
        "--json r.json --csv r.csv --plot r.png --save r.npz"
    )
    assert (status, err) == (0, "")
    assert "es(popsize=12, parents=2)" in out
    rows = json.loads(Path("r.json").read_text(), parse_constant=pytest.fail)["results"]
    assert [row["successes"] for row in rows[1:]] == [4, 0, 4]
    assert rows[2]["ert"] is None
    assert len(Path("r.csv").read_text().splitlines()) == 17
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    problem = jaxes.problems.get("ellipsoid", 2, condition=10, rotate=True)
    expected = jaxes.sweep(
        problem, seeds=range(10, 14), grid={"adaptation": [0, 1]}, target=1e-9, max_evals=1000
    )
    np.testing.assert_array_equal(jaxes.load("r-1.npz").fun, expected.fun)


def test_a_file_is_swept_in_float64(command):
    assert command("sweep model.py:bowl --dim 2 --lower -3 --upper 3 --seeds 2 --save r.npz")[0] == 0
    np.testing.assert_allclose(jaxes.load("r.npz").x, [[0.1, -2]] * 2, atol=1e-10)


def test_a_simulated_cluster_adds_its_time(command):
    status, out, _ = command(
        "sweep sphere --dim 3 --grid workers=1,7 --durations constant:scale=2 --max-evals 70"
    )
    assert status == 0
    assert [line.split()[-2:] for line in out.splitlines()[-2:]] == [["140", "100%"], ["20", "100%"]]


def test_minimize_takes_a_plain_function(command):
    status, out, _ = command("minimize model.py:plain --x0 1,1 --lower=-1,-1 --json r.json")
    assert status == 0
    (result,) = json.loads(Path("r.json").read_text())["results"]
    assert result["x"] == pytest.approx([0.1, -1])
    assert f"{result['x'][0]}, {result['x'][1]}" in out


def test_list_names_everything(command):
    status, out, _ = command("list")
    assert status == 0
    assert set(jaxes.strategies.names() + jaxes.problems.names()) <= set(out.split())


def test_help_does_not_import_jax():
    program = """
import sys, jaxes.cli.app
try:
    jaxes.cli.app.main(["sweep", "-h"])
finally:
    assert "jax" not in sys.modules
"""
    assert "--seeds" in subprocess.check_output([sys.executable, "-c", program], text=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("swep sphere", "swep"),
        ("sweep", "Missing argument"),
        ("sweep sphere --seed 3", "--seeds"),
        ("sweep sphere --dim x", "--dim"),
        ("sweep spere", "did you mean 'sphere'"),
        ("sweep sphere -s cmaes -s cma", "did you mean 'cmaes'"),
        ("sweep sphere -s es:popsize", "name=value"),
        ("sweep sphere -s cmaes,one-plus-one --grid popsize=4,8", "'one-plus-one' has no option 'popsize'"),
        ("sweep sphere --grid popsize=4 --grid popsize=8", "twice"),
        ("sweep sphere --seeds many", "seeds must be a count"),
        ("sweep sphere --seeds 1,000", "write the count as 1000"),
        ("sweep sphere --max-evals lots", "--max-evals"),
        ("sweep sphere --durations uniform", "needs a cluster"),
        ("sweep sphere --x0 1;2", "--x0 takes a number"),
        ("sweep sphere --dim 3 --x0 1,2", "--x0 has 2 values for 3 variables"),
        ("sweep sphere:dim=3 --x0 1,2", "--x0 has 2 values"),
        ("sweep sphere --lower 2 --upper 1", "swap them"),
        ("sweep sphere --plot absent/a.png", "does not exist"),
        ("sweep sphere --plot a.doc", "--plot suffix"),
        ("sweep sphere --json a --csv a", "would overwrite"),
        ("sweep model.py:bowl --dim 2 --json model.py", "would overwrite the objective"),
        ("sweep absent.py:f --dim 2", "no file absent.py"),
        ("sweep model.py --dim 2", "name the function"),
        ("sweep model.py:bowls --dim 2", "did you mean 'bowl'"),
        ("sweep model.py:bowl", "give --dim"),
        ("sweep model.py:bowl --dim 2", "nowhere to start"),
        ("sweep model.py:plain --x0 0,0", "minimize"),
        ("sweep typo.py:f --x0 0,0", "line 1: SyntaxError"),
        ("minimize model.py:broken --x0 0,0", "model.py, line 13: KeyError: 'depth'"),
        ("minimize model.py:nothing --x0 0,0", "every evaluation failed"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_status(command, line, message):
    status, _, err = command(line)
    assert status != 0
    assert message in err
    assert err.startswith("error: ")
    assert err.count("\n") == 1


def test_the_traceback_is_there_on_request(command):
    with pytest.raises(KeyError):
        command("minimize model.py:broken --x0 0,0 --traceback")


@pytest.mark.parametrize("text", ["1,-2.5", " 1 , -2.5 ", "[1, -2.5]", "1 -2.5", "+1.0,−25E-1"])
def test_numbers_may_be_typed_in_the_usual_ways(text):
    assert parsing.numbers("--x0", text) == [1, -2.5]


@pytest.mark.slow
def test_a_second_command_compiles_nothing_and_prints_the_same(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    line = [sys.executable, "-m", "jaxes", "sweep", "sphere", "-s", "one-plus-one", "--max-evals", "20"]
    first, second = (
        subprocess.run(line, env=environment, capture_output=True, text=True, check=True) for _ in range(2)
    )
    assert first.stdout == second.stdout
    assert ["compilation of jit(advance_block)" in done.stderr for done in (first, second)] == [True, False]
