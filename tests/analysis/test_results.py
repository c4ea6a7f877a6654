import collections
import csv
import dataclasses
import io
import json
import os
import pathlib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA
from scipy import stats

import jaxes
from jaxes.analysis import plot_convergence, summarize, write_csv

pytestmark = pytest.mark.xdist_group("results")
STORED = DATA / "result-v1.npz"


@pytest.fixture(scope="module")
def runs():
    return jaxes.sweep(
        lambda x: jnp.sum(x["w"] ** 2) + x["b"][0] ** 2 + x["b"][1][0] ** 2,
        {"w": np.ones((1, 2)), "b": (1.0, np.ones(1))},
        strategy="one-plus-one",
        grid={"adaptation": [0, 1]},
        seeds=[3, 5, 8],
        max_evals=500,
        target=1e-6,
    )


def invented(fun, hits, nfev, maximize=False):
    """A result with chosen outcomes, and a history of one point."""
    fun, hits, nfev = np.broadcast_arrays(np.asarray(fun, float), np.asarray(hits, float), nfev)
    return jaxes.Result(
        x=fun[:, None],
        mean=fun[:, None],
        fun=fun,
        nfev=nfev,
        success=np.isfinite(hits),
        stop=np.where(np.isfinite(hits), "target", "max_evals"),
        failures=np.zeros_like(nfev),
        evals_to_target=hits,
        time=fun * np.nan,
        utilization=fun * np.nan,
        history={"nfev": nfev[:, None], "fun": fun[:, None]},
        strategy="es",
        seeds=np.arange(len(fun)),
        grid={},
        target=0.0,
        maximize=maximize,
    )


def test_a_saved_result_comes_back_whole(runs, tmp_path):
    single = jaxes.minimize(lambda x: x**2, 1.0, max_evals=20)
    for result in (runs, single):
        result.save(tmp_path / "résultat")
        loaded = jaxes.load(tmp_path / "résultat")
        np.testing.assert_equal(vars(loaded), vars(result))
        assert list(map(type, vars(loaded).values())) == list(map(type, vars(result).values()))
    assert os.listdir(tmp_path) == ["résultat"]


def test_format_1_opens():
    result = jaxes.load(STORED)
    assert (result.strategy, result.grid, result.target) == ("one-plus-one", {"adaptation": [0, 1]}, 1e-6)
    assert result.seeds.tolist() == [3, 5, 8]
    assert result.stop.tolist() == [["max_evals"] * 3, ["target"] * 3]
    w, (first, second) = result.x["w"], result.x["b"]
    np.testing.assert_allclose(np.sum(w**2, axis=(2, 3)) + first**2 + second[..., 0] ** 2, result.fun)
    np.testing.assert_array_equal(result.history["fun"][..., -1], result.fun)


def test_other_containers_are_stored_by_field_name(tmp_path):
    Pair = collections.namedtuple("Pair", "second first")
    x = {"a/b": Pair(np.array([1.0]), np.array([2.0])), "a_b": {3: np.array([3.0])}, "a.b": [np.array([4.0])]}
    dataclasses.replace(invented([0], 1, 1), x=x, mean=x).save(tmp_path / "r")
    np.testing.assert_equal(jaxes.load(tmp_path / "r").x, x | {"a/b": {"second": [1], "first": [2]}})
    assert repr(jaxes.load(tmp_path / "r", like=x).x["a/b"]) == repr(x["a/b"])
    with pytest.raises(ValueError, match="like has the fields"):
        jaxes.load(tmp_path / "r", like={"c": 1.0})


def test_a_cut_or_altered_file_is_refused_or_read_correctly(tmp_path):
    whole, path, original = STORED.read_bytes(), tmp_path / "r", vars(jaxes.load(STORED))
    for end in range(0, len(whole), 97):
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match="damaged"):
            jaxes.load(path)
    outcomes = []
    for at in range(0, len(whole), 23):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            np.testing.assert_equal(vars(jaxes.load(path)), original)
        except ValueError as error:
            outcomes.append("damaged" in str(error))
    assert len(outcomes) > 100
    assert all(outcomes)


@pytest.mark.parametrize("method", [12, 14, 93], ids=["bzip2", "lzma", "zstandard"])
def test_a_damaged_compression_method_is_refused(tmp_path, method):
    whole = bytearray(STORED.read_bytes())
    whole[whole.rindex(b"PK\x01\x02") + 10] = method
    (tmp_path / "r").write_bytes(whole)
    with pytest.raises(ValueError, match=r"damaged.*another method"):
        jaxes.load(tmp_path / "r")


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (json.dumps({"format": "jaxes-result", "version": 99}), "upgrade jaxes"),
        (json.dumps({"format": "other", "version": 1}), "not a jaxes result"),
        (np.array([{}]), "damaged"),  # Needs pickle.
    ],
)
def test_foreign_files_are_refused(header, message, tmp_path):
    np.savez(tmp_path / "r.npz", header=header)
    with pytest.raises(ValueError, match=message):
        jaxes.load(tmp_path / "r.npz")


def test_a_failed_save_leaves_the_old_file(runs, tmp_path):
    (tmp_path / "r").write_text("old")
    with pytest.raises(ValueError, match="pickle"):
        dataclasses.replace(runs, x=np.zeros(1, [("held", object)])).save(tmp_path / "r")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_summary_worked_by_hand():
    summary = summarize(
        invented([0, 0, 1, 2, np.nan], [95, 200, np.nan, np.nan, np.nan], [100, 200, 9, 9, 9])
    )
    (row,) = summary.rows
    assert (row["runs"], row["successes"], row["success_rate"]) == (5, 2, 0.4)
    assert (row["success_low"], row["success_high"]) == pytest.approx((0.1176, 0.7693), abs=1e-4)
    assert (row["fun_q25"], row["fun_median"], row["fun_q75"]) == (0, 1, 2)
    assert row["ert"] == (95 + 200 + 27) / 2
    assert row["ert_high"] == np.inf
    assert row["stops"] == {"max_evals": 3, "target": 2}
    assert "2/5" in str(summary)


def test_a_failed_run_is_the_worst_when_maximising_too():
    (row,) = summarize(invented([1, 2, 3, 4, np.nan], np.nan, 10, maximize=True)).rows
    assert (row["fun_median"], row["fun_max"], row["ert"]) == (2, 4, np.inf)
    assert 10 < row["ert_low"] < np.inf


@pytest.mark.full
def test_the_interval_of_the_expected_running_time_covers_the_truth():
    """Runs take an exponential time with mean 100, so that is the ERT at any budget."""
    generator, covered = np.random.default_rng(0), 0
    for _ in range(200):
        times = generator.exponential(100, 100)
        (row,) = summarize(invented(0, np.where(times < 100, times, np.nan), 100), confidence=0.9).rows
        covered += row["ert_low"] < 100 < row["ert_high"]
    assert stats.binomtest(covered, 200, 0.9).pvalue > 0.01


def test_summaries_have_a_row_per_result_and_cell(runs):
    single = jaxes.minimize(lambda x: x**2, 1.0, target=1e-3)
    rows = summarize({"[a]": runs, "b": single}).rows
    assert [(row["strategy"], row["options"], row["successes"]) for row in rows] == [
        ("[a]", {"adaptation": 0}, 0),
        ("[a]", {"adaptation": 1}, 3),
        ("b", {}, 1),
    ]
    assert "[a]" in str(summarize({"[a]": runs, "b": single}))
    with pytest.raises(TypeError, match="results must be a Result"):
        summarize(runs.fun)
    with pytest.raises(ValueError, match="confidence must lie between 0 and 1"):
        summarize(runs, confidence=95)


def test_csv_holds_every_run_to_the_last_digit(runs, tmp_path):
    write_csv(runs, tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["adaptation"], row["seed"]) for row in rows] == [(a, s) for a in "01" for s in "358"]
    assert [float(row["fun"]) for row in rows] == runs.fun.ravel().tolist()
    assert [float(row["x.w.0.1"]) for row in rows] == runs.x["w"][..., 0, 1].ravel().tolist()
    assert [row["evals_to_target"] for row in rows] == ["", "", "", *map(str, runs.nfev[1])]


def test_the_plot_shows_medians_within_bands(runs, tmp_path):
    ax = plot_convergence(runs, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert ax.get_yscale() == "log"
    assert ax.lines[1].get_label() == "one-plus-one, adaptation=1"
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), np.median(runs.history["fun"][1], axis=0))
    band = ax.collections[3].get_paths()[0].vertices[:, 1]
    assert band.min() == pytest.approx(np.quantile(runs.fun[1], 0.25))


@pytest.mark.parametrize("fun", [[-5, -1, 300], [np.nan] * 3, [0, 0, 0]])
def test_values_without_a_logarithm_are_plotted_on_a_linear_axis(fun, tmp_path):
    assert plot_convergence(invented(fun, np.nan, 10), tmp_path / "plot.svg").get_yscale() == "linear"


@pytest.mark.parametrize("label", ["50% of $a, 10% of $b", "cost $5 vs $10", "_baseline", r"$\nope$", "=1+1"])
def test_a_label_stays_text(label, tmp_path):
    result = jaxes.load(STORED)
    for plot in (jaxes.analysis.plot_convergence, jaxes.analysis.plot_runtimes):
        text = plot({label: result, "other": result}, tmp_path / "plot.png").get_legend().get_texts()[0]
        assert text.get_text().startswith(label.replace("$", r"\$"))
    jaxes.analysis.write_csv({label: result}, tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["strategy"] == "'" * label.startswith("=") + label


@pytest.mark.parametrize(
    ("option", "cell"), [((64, 64), "(64, 64)"), ("a\rb", "a\rb"), (pathlib.PurePath("=1+1"), "'=1+1")]
)
def test_any_option_is_written_as_one_cell_of_text(option, cell):
    result = jaxes.minimize(lambda x: float(x["c"] == "other"), {"c": jaxes.Choice([option, "other"])})
    jaxes.analysis.write_csv(result, text := io.StringIO())
    assert [row[-1] for row in csv.reader(io.StringIO(text.getvalue(), newline=""))] == ["x.c", cell]


def test_the_plot_of_one_run_speaks_of_no_bands():
    ax = jaxes.analysis.plot_convergence(jaxes.minimize(lambda x: x @ x, [1.0], max_evals=9), io.BytesIO())
    assert ax.get_legend().get_title().get_text() == ""
