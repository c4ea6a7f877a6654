import io
import json
import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import ROOT, gone

from jaxes.cli.app import main
from jaxes.cli.printed import read_values
from jaxes.cli.simulator import Simulator
from jaxes.workers.remote import SimulatorError

pytestmark = pytest.mark.xdist_group("simulator")
BOWL = """awk 'BEGIN {{ print "solving"; printf "%.17g\\r\\n\\n", ({width} - 1)^2 + ({x-2} + 3)^2 }}'"""


@pytest.mark.parametrize(
    ("output", "value"),
    [
        (b"step 1\n2.5", 2.5),
        (b"1\r\n -2.5e+3 \r\n\r\n  \n", -2500),
        (b"  1.0D-3\n", 1e-3),
        (b"+.5d2\n", 50),
        (b"50%\r100%\r7.\n", 7),
        ("\ufeff\N{MINUS SIGN}4\n".encode(), -4),
        ("caf\xe9\r\n12\r\n".encode("utf-16"), 12),
        (b"caf\xe9\n\x1b[1;32m3\x1b[0m\n", 3),
        (b"x" * 10**6 + b"\n8\n", 8),
        (b"  0.1000000-100\n", 1e-101),
        (b"-.1234+101\n", -0.1234e101),
        (b"1.5Q+2\n", 150),
        (b"\x1b[32m1.5\x1b(B\x1b[m\n", 1.5),
        (b"\x1b[01;31m\x1b[K1.5\x1b[m\x1b[K\n", 1.5),
        (b"50%\r\x1b[2K1.5\n\x1b[?25h", 1.5),
        (b"\x1b]0;solver 2\x071.5\n", 1.5),
        (b"NaN\n", np.nan),
        (b"-Infinity\n", -np.inf),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_value_is_the_last_line(output, value):
    np.testing.assert_equal(read_values(io.BytesIO(output), 1), [value])


@pytest.mark.parametrize(
    "line", ["1,5", "1 2", "cost = 3", "1.0-10", "1-100", "********", "1_000", "0x10", "3 kg", "1e", "٣"]
)
def test_anything_ambiguous_fails_and_is_quoted(line):
    with pytest.raises(SimulatorError) as caught:
        read_values(io.BytesIO(f"1\n{line}\n".encode()), 1)
    assert repr(line) in str(caught.value)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("true", "printed nothing"),
        ("echo 1; echo no mesh >&2; exit 3", "exited with 3.\n  no mesh"),
        ("kill $$", "signal 15"),
    ],
)
def test_a_program_that_fails_says_why(script, message):
    with pytest.raises(SimulatorError, match=message):
        Simulator(f"sh -c {shlex.quote(script)} {{a}}", ["a"], None)({"a": 1})


def test_no_shell_reads_the_command_and_values_keep_every_digit(tmp_path):
    script = f"import sys; open({str(tmp_path / 'seen')!r}, 'w').write(repr(sys.argv[1:])); print(0)"
    template = shlex.join([sys.executable, "-c", script]) + " --a={a} '$HOME *' {{a}} {0}"
    Simulator(template, ["a"], None)({"a": np.float64(0.1 + 0.2)})
    assert (tmp_path / "seen").read_text() == repr(["--a=0.30000000000000004", "$HOME *", "{a}", "{0}"])


def test_a_timeout_ends_the_whole_process_group(tmp_path):
    with pytest.raises(SimulatorError, match="longer than --timeout 1 s"):
        Simulator(f"sh -c 'sleep 99 & echo $! > {tmp_path}/pid; wait' {{a}}", ["a"], 1)({"a": 1})
    assert gone(int((tmp_path / "pid").read_text()))


def run(*arguments):
    with pytest.raises(SystemExit) as caught:
        main(["minimize", *map(str, arguments)])
    return caught.value.code or 0


def test_the_command_line_optimises_a_program_and_resumes(tmp_path, capsys):
    arguments = [
        "--command",
        BOWL,
        "--param",
        "width=0:4",
        "--param",
        "x-2 = -5:5",
        "--workers",
        3,
        "--x0",
        "3,4",
    ]
    arguments += ["--checkpoint", tmp_path / "saved", "--json", tmp_path / "out", "--csv", tmp_path / "csv"]
    for budget in (20, 300):
        assert run(*arguments, "--max-evals", budget) == 0
    (result,) = json.loads((tmp_path / "out").read_text())["results"]
    assert result["x"] == pytest.approx({"width": 1, "x-2": -3}, abs=1e-2)
    assert "width=" in capsys.readouterr().out
    assert run(*arguments, "--max-evals", 300, "--command", BOWL.replace("3", "2")) == 2
    assert "the objective was awk" in capsys.readouterr().err


def test_a_program_that_always_fails_ends_the_run(capsys):
    assert run("--command", "echo {a} {b}", "--param", "a=0:1", "--param", "b=0:1") == 1
    assert "is not one number" in capsys.readouterr().err


def test_sigterm_reports_the_best_so_far_and_leaves_no_program_behind(tmp_path):
    script = (
        "if [ -e third ]; then echo $$ > pid; sleep 99; fi; [ -e first ] && touch third; touch first; echo $0"
    )
    command = [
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
    with subprocess.Popen(
        [*command, "--checkpoint", "saved"], cwd=tmp_path, stdout=subprocess.PIPE, text=True, env=environment
    ) as process:
        while process.poll() is None and not ((tmp_path / "pid").exists() and (tmp_path / "pid").read_text()):
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        printed = process.communicate(timeout=60)[0]
    assert process.returncode == 130
    assert "evaluations  2\n" in printed
    assert "best value   1." in printed
    assert gone(int((tmp_path / "pid").read_text()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give an objective"),
        (["sphere", "--param", "a=0:1"], "--command with --param"),
        (["sphere", "--command", "echo {a}"], "not both"),
        (["--command", "echo {a}"], "needs variables"),
        (["--command", "echo {widht}", "--param", "width=0:1"], "did you mean 'width'"),
        (["--command", "echo 1", "--param", "a=0:1"], "--param a has no effect"),
        (["--command", "no-such-solver {a}", "--param", "a=0:1"], "not a program"),
        (["--command", "echo {a} | tail", "--param", "a=0:1"], "without a shell"),
        (["--command", "echo '{a}", "--param", "a=0:1"], "closing quotation"),
        (["--command", "echo {a}", "--param", "a=0,5:1"], "name=lower:upper"),
        (["--command", "echo {a}", "--param", "a=2:1"], "is above upper['a']"),
        (["--command", "echo {a}", "--param", "a=0:1", "--lower", "0"], "--lower does not go"),
    ],
)
def test_mistakes_are_named(arguments, message, capsys):
    assert run(*arguments) == 2
    assert message in capsys.readouterr().err
