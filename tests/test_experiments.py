import runpy
import subprocess
import sys
from math import inf

import pytest
from helpers import ROOT

FOLDER = ROOT / "experiments"


@pytest.mark.parametrize(
    ("paper", "figures"),
    [
        ("median_selection", 2),
        ("model_assisted", 3),
        ("selection_event", 3),
        ("parallel_populations", 4),
        ("dynamic_neighborhoods", 1),
    ],
)
@pytest.mark.slow
def test_the_quick_version_runs_and_resumes(paper, figures, tmp_path, monkeypatch, capsys):
    line = [str(FOLDER / f"{paper}.py"), "--quick", "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", line)
    monkeypatch.syspath_prepend(FOLDER)
    runpy.run_path(line[0], run_name="__main__")
    first = capsys.readouterr()
    assert "| Agrees if |" in first.out
    assert len(list(tmp_path.glob("*.png"))) == figures
    assert "evaluations in" in first.err
    if paper == "median_selection":  # All resume through the same code.
        again = subprocess.run([sys.executable, *line], check=True, capture_output=True, encoding="utf-8")
        assert again.stdout == first.out
        assert "evaluations in" not in again.stderr


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [
        (1.1, 1.9, "reproduced"),
        (0.9, 1.5, "inconclusive"),
        (-inf, inf, "inconclusive"),
        (2.1, 3, "not reproduced"),
        (1, 1, "not reproduced"),  # A tie bears no claim out.
        (0, 0.9, "not reproduced"),
    ],
)
def test_verdicts_follow_from_the_interval(low, high, verdict):
    claim = runpy.run_path(str(FOLDER / "claims.py"))["Claim"]
    assert claim("", "", (1.5, low, high), (1, 2)).verdict == verdict
