"""Programs that get their point in files, and give their outputs by name."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, program

import jaxes
from jaxes.cli.limits import read_limits
from jaxes.cli.printed import Tail
from jaxes.cli.simulators.folders import Template
from jaxes.cli.simulators.outputs import NamedOutputs, Printout
from jaxes.cli.watching.status import read_account
from jaxes.workers.remote import MissingOutputError, SimulatorError

pytestmark = pytest.mark.xdist_group("simulator")
MODEL = """BEGIN { w = {width}; if (w > 1.8) { print "too wide" > "/dev/stderr"; exit 3 }
printf "Mass = %.12g kg\\nsag=%.12g\\n", w * w, 1 / w }"""
CALL = "minimize --command 'awk -f inputs/model.awk' --template inputs/model.awk "
CALL += "--param width=0.5:2 --max-evals 30"


@pytest.fixture
def model(command_line_folder):
    Path("inputs").mkdir()
    Path("inputs/model.awk").write_text(MODEL)


def read(*texts, name="gain"):
    outputs = NamedOutputs([name])
    for text in texts:
        printout = Printout([name])
        with Tail(printout.feed) as tail:
            with open(tail.descriptor, "wb", closefd=False) as pipe:
                pipe.write(text if isinstance(text, bytes) else text.encode())
            tail.ended()
        found = outputs.read(printout, "")[name]
    return found


@pytest.mark.parametrize(
    "text",
    [
        "gain = 4.2e1",
        "gain = 1\r\ngain=42\r\n",
        "GAIN                =  4.200000e+01 at=  1.0e+03\n",
        "dc_gain = 1\ngain: 42 dB\ngain_margin = 3\nloop.gain = 5",
        "phase=1, gain=42, power=3",
        '{"gain": 42.0}',
        "The \x1b[1mgain\x1b[0m = 0.42D+02dB.",
        "gain = 42\nNote that gain\n= 3",
        "gain = 42\n".encode("utf-16"),
        "noise\n" * 30_000 + "gain = 42\n" + "more noise\n" * 90_000,
    ],
    ids=lambda text: str(text)[:30],
)
def test_an_output_is_found_by_its_name(text):
    assert read(text) == 42


@pytest.mark.parametrize(
    "texts",
    [["gain = 4.2k"], ["gain = 4,2"], ["gain = 1.2.3"], ["gain = failed"], ["gain = 1 V", "gain = 950 mV"]],
)
def test_a_number_that_might_be_misread_is_a_failure(texts):
    with pytest.raises(SimulatorError, match="gain") as caught:
        read(*texts)
    assert not isinstance(caught.value, MissingOutputError)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_only_the_fields_of_a_template_change(encoding, tmp_path):
    (path := tmp_path / "in").write_bytes("R1 1 µ {w} {{w}} {2*w} { w } {other} {}\r\n".encode(encoding))
    (folder := tmp_path / "out").mkdir()
    Template(path, ["w"]).write(folder, {"w": r"\1.5"})
    assert (folder / "in").read_bytes() == "R1 1 µ \\1.5 {\\1.5} {2*w} { w } {other} {}\r\n".encode(encoding)


def test_limits_are_read_from_either_side():
    limits = read_limits(["a<=1e-3", "5 ≥ b", "b > -2", "1 <= v(out) <= 2", "9 > c > 3"])
    assert limits == {"a": (-np.inf, 1e-3), "b": (-2, 5), "v(out)": (1, 2), "c": (3, 9)}
    for text in ("a", "a = 1", "a <= 1k", "1 < a > 2", "2 <= a <= 1", "a <= nan"):
        with pytest.raises(ValueError, match="--constraint"):
            read_limits([text])


def test_a_run_keeps_its_outputs_and_the_folders_of_its_failures(model, jaxes_says):
    line = (
        f"{CALL} --value mass --constraint 'sag <= 0.8' --x0 1.9 --workers 2 --save saved --checkpoint going"
    )
    said, result = jaxes_says(line), jaxes.load("saved")
    assert result.x["width"] == pytest.approx(1.25, rel=1e-3)
    assert re.search(r"sag = 0.(8|79+\d*) \(at most 0.8: met\)", said)
    trials = result.trials
    ok, kept = trials.status == "ok", list(Path("evaluations").iterdir())
    np.testing.assert_allclose(trials.aux["sag"][ok], 1 / trials.x["width"][ok], rtol=1e-10)
    assert len(kept) == result.failures == np.sum(trials.x["width"] > 1.8) > 0
    folder = Path(re.search("kept in (.*)", trials.error[~ok][0])[1])
    assert "w = 1.9;" in (folder / "model.awk").read_text()
    assert (folder / "stderr.txt").read_text() == "too wide\n"
    assert "another set-up" in jaxes_says(line.replace("0.8", "0.7"), 2)
    assert "best value" in jaxes_says(
        line.replace("saved", "again").replace("going", "warm --warm-start saved")
    )


def test_a_script_may_be_a_template_use_files_here_and_write_its_outputs(command_line_folder, jaxes_says):
    Path("run.sh").write_text('#!/bin/sh\necho "cost = {n}$(cat "$1")" > out.log')
    Path("run.sh").chmod(0o755)
    Path("decimals").write_text(".5")
    Path("out.log").write_text("cost = -1")
    jaxes_says(
        "minimize --command './run.sh decimals' --template run.sh --read out.log --value cost "
        "--param n=3:9:int:step=2 --workers 2 --save saved"
    )
    assert sorted(jaxes.load("saved").trials.fun) == [3.5, 5.5, 7.5, 9.5]
    assert not Path("evaluations").exists()


def test_an_output_that_is_never_found_ends_the_first_evaluation(model, jaxes_says):
    said = jaxes_says(f"{CALL} --x0 1 --value mass --constraint 'sagg <= 1' --checkpoint going", 1)
    assert re.search(r"no 'sagg = …'.*'sag'.*kept in evaluations", said, re.DOTALL)
    assert len(list(Path("evaluations").iterdir())) == 1
    jaxes_says(f"{CALL} --x0 1 --value mass --constraint 'sag <= 1' --checkpoint going")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            "--param widht=1:2",
            "--param widht has no effect; put {widht} into --command or a file of --template",
        ),
        ("--template missing", "there is no file missing"),
        ("--template inputs/../inputs/model.awk", "the same name"),
        ("--constraint 'sag <= 1'", "--constraint goes with --value"),
        ("--value mass --constraints 1", "constraints have names too"),
        ("--save inputs/model.awk", "would overwrite a file of --template"),
        ("--param n=1:2:step=a", ":step=0.5"),
    ],
)
def test_a_mistake_is_named_before_any_work(more, message, model, jaxes_says):
    assert message in jaxes_says(f"{CALL} {more}", 2)
    assert not Path("evaluations").exists()


@pytest.mark.slow
def test_an_amplifier_is_sized_with_ngspice_and_resumes_after_a_kill(tmp_path):
    program("ngspice")
    command = [ROOT / "examples" / "amplifier" / "size.sh", "--save", "saved"]
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    options, checkpoint = (
        {"cwd": tmp_path, "env": os.environ | {"PATH": path}},
        tmp_path / "amplifier.checkpoint",
    )
    with subprocess.Popen(command, **options, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not (checkpoint.exists() and checkpoint.stat().st_size > 30_000):
            time.sleep(0.1)
        while run.poll() is None and read_account(checkpoint, False).nfev < 30:
            time.sleep(0.05)
        run.kill()
    assert run.returncode == -signal.SIGKILL
    before = read_account(checkpoint, True).trials().fun
    subprocess.run(command, **options, check=True, capture_output=True)
    result = jaxes.load(tmp_path / "saved")
    assert 30 <= len(before) < result.nfev == 200
    np.testing.assert_array_equal(result.trials.fun[: len(before)], before)
    assert (result.aux["gain"] >= 20, result.aux["bandwidth"] >= 5e5, 4 <= result.aux["bias"] <= 6) == (
        True,
    ) * 3
    # To drive 100 pF at 500 kHz takes under 3.2 kΩ, which drops 3 V at 0.94 mA from 9 V.
    assert 8.4e-3 < result.fun < 9.5e-3
