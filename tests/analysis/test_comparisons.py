import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from helpers import DATA

import jaxes
from jaxes.analysis import compare, plot_grid, plot_runtimes
from jaxes.cli.app import main

STORED = jaxes.load(DATA / "result-v1.npz")
MARKS = np.array([10, 20, 40, 80])


def made(name, curves, target=None, marks=MARKS, **more):
    """A result from each run's best values at the marks."""
    curves = np.array(curves, float)
    hit = curves <= (-np.inf if target is None else target)
    reached, shape = hit.any(axis=-1), curves.shape[:-1]
    nfev = np.where(reached, marks[hit.argmax(axis=-1)], marks[-1])
    fields = {
        "fun": curves[..., -1],
        "nfev": nfev,
        "success": reached,
        "stop": np.where(reached, "target", "max_evals"),
        "evals_to_target": np.where(reached, nfev - 1, np.nan),
        "history": {"nfev": np.broadcast_to(marks, curves.shape), "fun": curves},
        "seeds": np.arange(shape[-1]),
        "failures": np.zeros(shape, int),
        "violation": np.zeros(shape),
    } | dict.fromkeys(("time", "utilization", "fun_error"), np.full(shape, np.nan))
    return dataclasses.replace(
        STORED, **fields | {"strategy": name, "target": target, "maximize": False, "grid": {}} | more
    )


FAST, SLOW = [[9, 0, 0, 0]] * 4 + [[9, 5, 0, 0]] * 2, [[9, 8, 7, 0]] * 3 + [[9, 8, 7, 6]] * 3


def test_a_shared_target_compares_evaluations_with_misses_last():
    (row,) = compare([made("slow", SLOW, 1), made("fast", FAST, 1)]).rows
    expected = scipy.stats.mannwhitneyu([19] * 4 + [39] * 2, [79] * 3 + [np.inf] * 3).pvalue
    assert (row["better"], row["better_median"], row["superiority"]) == ("fast", 19, 1)
    assert (row["p_value"], row["significant"]) == (pytest.approx(expected), True)


def test_unequal_budgets_are_compared_at_the_smaller():
    short = made("short", np.array(SLOW)[:, :2] - 1, marks=MARKS[:2])
    comparison = compare([made("long", SLOW), short])
    assert "within 20 evaluations" in comparison.measure
    assert [comparison.rows[0][key] for key in ("better", "better_median", "worse_median")] == ["short", 7, 8]


def test_maximised_results_are_compared_upwards_and_namesakes_kept_apart():
    (row,) = compare([made("es", FAST, maximize=True), made("es", SLOW, maximize=True)]).rows
    assert (row["better"], row["significant"]) == ("es #2", False)


@pytest.mark.parametrize(
    ("others", "options", "message"),
    [
        ([], {}, "nothing to compare"),
        ([made("b", FAST[:1])], {}, "b is a single run"),
        ([made("b", FAST, maximize=True)], {}, "some of the results maximise"),
        ([made("b", FAST, 2)], {"measure": "evals"}, "the same target"),
        ([made("b", FAST, 1)], {"measure": "time"}, "simulated cluster"),
    ],
)
def test_what_cannot_be_compared_is_refused(others, options, message):
    with pytest.raises(ValueError, match=message):
        compare([made("a", SLOW, 1), *others], **options)


def test_runtime_distributions_count_runs_and_targets(tmp_path):
    def shares(at, **options):
        x, y = plot_runtimes(made("slow", SLOW, 1), tmp_path / "a.png", **options).lines[0].get_data()
        return [y[np.searchsorted(x, n, "right") - 1] for n in at]

    assert shares([78, 79, 80]) == [0, 0.5, 0.5]
    assert shares([19, 20, 80], targets=[8, 1]) == [0, 0.5, 0.75]


GRID = made(
    "es", [[FAST, SLOW, FAST], [SLOW, FAST, FAST]], 1, grid={"parents": [1, 2], "popsize": [4, 8, 16]}
)


def test_a_heat_map_holds_each_cells_median(tmp_path):
    ax = plot_grid(GRID, tmp_path / "a.png", measure="fun")
    np.testing.assert_array_equal(ax.images[0].get_array(), [[0, 3, 0], [3, 0, 0]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["es, parents=1", "es, parents=2"]
    with pytest.raises(ValueError, match="sweep with a grid"):
        plot_grid(made("es", FAST))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, result in {"grid": GRID, "fast": made("es", FAST, 1), "slow": made("es", SLOW, 1)}.items():
        result.save(f"{name}.npz")

    def run(text):
        with pytest.raises(SystemExit) as ended:
            main(text.split())
        return ended.value.code or 0, "".join(capsys.readouterr())

    return run


def test_the_commands_read_saved_results(command):
    for text in ("fast.npz slow.npz", "slow.npz --kind ecdf --targets 8,1", "grid.npz --kind heatmap"):
        assert command(f"plot {text} -o out.svg") == (0, "Wrote out.svg\n")
        assert "evaluations" in Path("out.svg").read_text()
    status, text = command("compare slow.npz fast.npz --json out.json")
    assert (status, "By evaluations to the target" in text) == (0, True)
    assert json.loads(Path("out.json").read_text())["tests"][0]["better"] == "fast.npz"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plot none.npz -o a.png", "no file none.npz"),
        ("plot fast.npz -o a.doc", "--output suffix"),
        ("plot fast.npz -o a.png --targets 1", "--kind ecdf only"),
        ("plot fast.npz -o a.png --kind heat", "did you mean 'heatmap'"),
        ("compare fast.npz slow.npz --json fast.npz", "would overwrite the result"),
        ("compare fast.npz fast.npz", "named twice"),
    ],
)
def test_their_mistakes_take_one_line(command, text, message):
    status, printed = command(text)
    assert (status, printed.count("\n")) == (2, 1)
    assert message in printed
