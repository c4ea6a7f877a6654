"""`--warm-start`, `--trials` and `--max-time`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from jaxes.cli import warm_start
from jaxes.cli.app import main

pytestmark = pytest.mark.xdist_group("cli")
PLAIN = "width,depth,fun\n0.5,1200.25,3\n-1.5e-3,2,\n"


def read(content, tmp_path, names=("width", "depth")):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.column_stack(warm_start.read(tmp_path / "table", names and list(names), {}, 0)[:2])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r"),
        "sep=;\nMessreihe März;;\n\nWidth ;DEPTH;Value;\n0,5;1.200,25;3;\n;;;\n-1,5E-03;2;#N/A;\n".encode(
            "cp1252"
        ),
        ',fun,note,x.depth,x.width\n0,3,"a; b\nc","1,200.25",0.5\n1,nan,,2,\N{MINUS SIGN}0.0015\n',
        "# From the solver\n  0.5   1200.25  3\n-1.5D-3  2  NaN\n",
        "```\nwidth,depth,fun\n\uff10.\uff15,1 200.25,3\n(0.0015),2,\n```\n",
        "width,depth,cost\n0.5,1200.25,3\n-1.5e-3,2,NA\n",
    ],
)
@pytest.mark.parametrize("names", [("width", "depth"), None])
def test_a_table_is_read_as_it_was_saved(content, names, tmp_path):
    if names is not None or "note" not in str(content):
        np.testing.assert_array_equal(
            read(content, tmp_path, names), [[0.5, 1200.25, 3], [-1.5e-3, 2, np.nan]]
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("width;depth;fun\n1,200;2;3\n", "line 2: the comma in 1,200 may mark decimals or thousands"),
        ("width;depth;fun\n1.200;2;3\n", "line 2: the point in 1.200 may mark decimals or thousands"),
        ("width;depth;fun\n0,5;2;3\n0.5;2;3\n", "two decimal marks"),
        ("width,depth,fun\n0,5,2,3\n", "line 2: it has 4 cells"),
        ("width,depth,fun\n1,2\n", "line 2: it has 2 cells"),
        ("width,depth,fun\n1,,3\n", "line 2: depth has no finite number"),
        ("width,depth,fun\n1,2 mm,3\n", "'2 mm' is not a number"),
        ("width,height,fun\n1,2,3\n", "no column 'depth'"),
        ("width,depth,mass,cost\n1,2,3,4\n", "which column holds the values"),
        ("width,width,depth,fun\n1,2,3,4\n", "2 columns called 'width'"),
        ("width,depth,fun\n", "no rows"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_line(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(content, tmp_path)


def run(*words):
    with pytest.raises(SystemExit) as exited:
        main(["minimize", *words, "--json", "out"])
    assert not exited.value.code
    return json.loads(Path("out").read_text())["results"][0]


@pytest.mark.parametrize(
    "objective", [["model.py:f", "--lower", "-1"], ["--command", "echo {a}", "--param", "a=1:2"]]
)
def test_the_trials_of_one_command_start_the_next(objective, command_line_folder):
    Path("model.py").write_text("f = lambda x: x @ x")
    first = run(
        *objective,
        "--x0",
        "1.5",
        *["--dim", "2"] * ("--lower" in objective),
        "--max-evals",
        "30",
        "--trials",
        "trials",
    )
    with open("trials", newline="") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["ok"] * 30
    second = run(*objective, "--warm-start", "trials", "--max-time", "1e-9")
    assert second["stop"] == "max_time"
    assert second["fun"] <= first["fun"]


def test_a_program_gets_every_kind_of_variable_and_prints_its_constraints(command_line_folder):
    value = '({n} - 3)^2 + ("{mesh}" != "fine") + {rate}'
    program = "awk 'BEGIN {{ print " + value + """, 0.01 - {rate}; exit "{n}" ~ /[.]/ }}'"""
    words = ["--command", program, "--constraints", "1", "--param", "n=1:9:int", "--param", "rate=1e-4:1:log"]
    words += ["--param", "mesh=coarse,fine,none"]
    first = run(*words, "--max-evals", "400", "--trials", "trials")
    assert (first["x"], first["failures"]) == (
        {"n": 3, "rate": pytest.approx(0.011, abs=1e-3), "mesh": "fine"},
        0,
    )
    assert run(*words, "--warm-start", "trials", "--max-evals", "1")["fun"] <= first["fun"]


@pytest.mark.parametrize(
    ("content", "names", "count", "expected"),
    [
        ("a,b,error\n1.5,2.5,70\n", None, None, [1.5, 2.5, 70]),
        ("time,b,fun\n1.5,2.5,70\n", None, 2, [1.5, 2.5, 70]),
        ("time,b,fun\n1.5,2.5,70\n", None, 1, [2.5, 70]),
        ("time,b,fun\n1.5,2.5,70\n", None, None, "'time', which may be a variable"),
        ("run,a,b,error\n1,1.5,2.5,70\n", "ab", None, "which column holds the values"),
        ("status,value,fun\n1,2,3\n", ["status", "value"], None, [1, 2, 3]),
        ("x.0,x.2,fun\n1,2,3\n", None, None, "two columns for one variable, or none"),
        ("a,b,fun\n1,2,\n", None, None, "has no values: fun is empty"),
    ],
)
def test_no_column_is_dropped_or_mistaken_for_its_name(content, names, count, expected, tmp_path):
    (path := tmp_path / "table").write_text(content)
    arguments = path, names and list(names), {}, 0, count
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            warm_start.read(*arguments)
    else:
        assert np.column_stack(warm_start.read(*arguments)[:2]).tolist() == [expected]


def test_every_file_of_a_run_starts_the_next(command_line_folder, capsys):
    script = "case $1 in [0-4]*) printf '| step | value |\\n\"a\";fun\\n' >&2; exit 1;; esac; echo $1 -1"
    Path("p.sh").write_text(script)
    words = ["--command", "sh p.sh {time} {mesh}", "--param", "time=0:9", "--param", "mesh=-very fine,007"]
    words += ["--constraints", "1", "-s", "cmaes"]
    files = ["--trials", "t.csv", "--csv", "o.csv", "--save", "r.npz"]
    first = run(*words, "--x0", "5,-very fine", "--max-evals", "12", *files)
    assert (first["violation"], first["failures"] > 0, "feasible     yes" in capsys.readouterr().out) == (
        0,
        True,
        True,
    )
    Path("out").rename("r.json")
    Path("p.sh").write_text("echo 99 -1")
    for file in (*files[1::2], "r.json"):
        again = run(*words, "--warm-start", file, "--max-evals", "1")
        assert (again["x"], again["fun"]) == (first["x"], first["fun"])


def test_a_checkpoint_notices_another_script(command_line_folder, capsys):
    words = ["--command", "sh p.sh {a}", "--param", "a=1:2", "--checkpoint", "saved"]
    Path("p.sh").write_text("echo $1")
    assert [run(*words, "--max-evals", budget)["nfev"] for budget in "46"] == [4, 6]
    Path("p.sh").write_text("echo -$1")
    with pytest.raises(SystemExit, match="2"):
        main(["minimize", *words, "--max-evals", "8"])
    assert "belongs to another objective" in capsys.readouterr().err
