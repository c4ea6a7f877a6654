"""The suite bbob, from its values to cocopp."""

import json
import os
import subprocess
import sys
from pathlib import Path

import cocoex
import jax
import numpy as np
import pytest

import jaxes
from jaxes.cli.app import main
from jaxes.problems import suite

pytestmark = pytest.mark.xdist_group("bbob")
SMALL = suite("bbob", 3, functions=[21, 1, 22, 8], instances=[2, 71])
OPTIONS = {"seeds": 3, "max_evals": 1400, "target": 1e-8}


@pytest.mark.parametrize("function", range(1, 25))
@pytest.mark.parametrize(
    "dim", [2, 10, pytest.param(5, marks=pytest.mark.full), pytest.param(40, marks=pytest.mark.full)]
)
def test_it_agrees_with_cocoex_in_the_box_outside_it_and_near_the_optimum(function, dim):
    generator, instances = np.random.default_rng(function), [1, 7, 15, 93]
    for instance, problem in zip(
        instances, suite("bbob", dim, functions=[function], instances=instances), strict=True
    ):
        theirs = cocoex.BareProblem("bbob", function, dim, instance)
        x = generator.uniform(-1, 1, (30, dim)) * np.repeat([0.1, 5, 20], 10)[:, None]
        x[:10] += problem.x_opt[None]
        expected = np.array([theirs(point) for point in x]) - theirs.best_value()
        np.testing.assert_allclose(problem(x), expected, rtol=1e-9, atol=1e-12)
        assert abs(problem(np.tile(problem.x_opt, (30, 1)))[0]) < 1e-11


@pytest.fixture(scope="module")
def runs():
    return jaxes.sweep(SMALL, **OPTIONS)


def test_a_sweep_runs_each_problem_as_it_would_run_alone(runs):
    assert (runs.fun.shape, runs.x.shape) == ((8, 3), (8, 3, 3))
    for problem, x, fun in zip(SMALL, runs.x, runs.fun, strict=True):
        np.testing.assert_allclose(problem(x), fun, rtol=1e-6, atol=1e-14)
    alone = jaxes.sweep(SMALL[7], **OPTIONS)
    np.testing.assert_allclose(runs[7].history["fun"][:, :20], alone.history["fun"][:, :20], rtol=1e-4)
    table = runs.to_dataframe()
    assert table[["function", "instance", "seed"]].to_numpy()[[0, 4, 23]].tolist() == [
        [21, 2, 0],
        [21, 71, 1],
        [8, 71, 2],
    ]


def test_one_program_serves_other_instances(runs, compilations):
    with compilations() as names:
        jaxes.sweep(suite("bbob", 3, functions=[21, 1, 22, 8], instances=[3, 4]), **OPTIONS)
    assert names == []


def test_it_resumes_divides_among_devices_and_notices_other_instances(runs, tmp_path):
    for budget in (350, 1400):
        resumed = jaxes.sweep(SMALL, checkpoint=tmp_path / "saved", **OPTIONS | {"max_evals": budget})
    np.testing.assert_array_equal(resumed.fun, runs.fun)
    np.testing.assert_array_equal(jaxes.sweep(SMALL, devices=jax.devices()[:2], **OPTIONS).fun, runs.fun)
    with pytest.raises(ValueError, match="another set-up"):
        jaxes.sweep(SMALL[::-1], checkpoint=tmp_path / "saved", **OPTIONS)


def test_analysis_has_a_row_for_each_function_and_pools_the_targets(runs, tmp_path):
    runs.save(tmp_path / "saved")
    rows = jaxes.analysis.summarize(jaxes.load(tmp_path / "saved")).rows
    assert [(row["function"], row["runs"]) for row in rows] == [(21, 6), (1, 6), (22, 6), (8, 6), ("all", 24)]
    assert (rows[1]["ert"], rows[1]["targets_reached"]) == (runs.evals_to_target[2:4].mean(), 1)
    share = np.mean(runs.fun[..., None] <= np.logspace(2, -8, 51)[None, None])
    assert rows[-1]["targets_reached"] == pytest.approx(share)
    ax = jaxes.analysis.plot_runtimes(runs, tmp_path / "plot.png")
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(share)


# On import, cocopp fetches the lists of its public archives.
READ = """
import json, sys, urllib.request
def offline(*arguments):
    raise OSError("offline")
urllib.request.urlretrieve = offline
import cocopp
found = cocopp.load(sys.argv[1])
print(json.dumps({each.funcId: [each.nbRuns(), each.dim, each.detERT([1e-8])[0]] for each in found}))
"""


def test_the_command_line_writes_what_cocopp_reads(command_line_folder, capsys):
    line = (
        "sweep bbob --dim 3 --functions 21,1,22,8 --instances 2,71 --seeds 3 --max-evals 1400 --target 1e-8"
    )
    with pytest.raises(SystemExit) as exited:
        main([*line.split(), "--coco", "logs", "--json", "out", "--plot", "plot.png", "--csv", "runs.csv"])
    assert (exited.value.code, "function" in capsys.readouterr().out) == (None, True)
    home = {"HOME": os.getcwd(), "XDG_CACHE_HOME": os.getcwd()}
    printed = subprocess.check_output(
        [sys.executable, "-c", READ, "logs/cmaes"], env=os.environ | home, text=True
    )
    theirs = json.loads(printed.splitlines()[-1])
    for row in json.loads(Path("out").read_text())["results"][:-1]:
        assert theirs[str(row["function"])] == [6, 3, pytest.approx(row["ert"] or np.inf)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: suite("bob", 2), "did you mean 'bbob'"),
        (lambda: suite("bbob", 1), "2 to 40 variables, not dim = 1"),
        (lambda: suite("bbob", 2, functions=[25]), "no function 25"),
        (lambda: suite("bbob", 2, instances=15), "must be a list of numbers"),
        (lambda: suite("bbob", 2, instances=range(1, 10**12)), "no instance 200001"),
        (lambda: suite("bbob", 2, functions=[1, 1]), "has 1 twice"),
        (lambda: jaxes.sweep(SMALL, data=[1.0]), "a suite takes no data"),
        (lambda: jaxes.sweep(SMALL[:0]), "is empty"),
        (lambda: jaxes.minimize(SMALL), "pass it to sweep"),
    ],
)
def test_what_is_unknown_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
