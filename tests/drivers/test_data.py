"""`sweep(data=…)`."""

import io
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxes
from jaxes.batched import blocks

pytestmark = pytest.mark.xdist_group("data")
CENTERS = np.random.default_rng(0).normal(size=(5, 2))
OPTIONS = {"x0": [0.0, 0.0], "target": 1e-10}


def distance(x, center):
    return jnp.sum((x - center) ** 2)


@pytest.fixture(autouse=True)
def _one_block_size(monkeypatch):
    plan = blocks.block_size
    monkeypatch.setattr(blocks, "block_size", lambda _, *rest: plan(4, *rest))


@pytest.fixture
def runs():
    return jaxes.sweep(distance, data=CENTERS, seeds=[7, 8, 9], grid={"adaptation": [1, 0.5]}, **OPTIONS)


def test_the_axes_are_grid_data_and_seeds(runs):
    assert runs.fun.shape == (2, 5, 3)
    np.testing.assert_allclose(runs.x, np.broadcast_to(CENTERS[None, :, None], runs.x.shape), atol=1e-4)
    assert jaxes.sweep(distance, data=CENTERS, **OPTIONS).fun.shape == (5, 1)
    assert jaxes.sweep(distance, data=CENTERS[:1], seeds=100, **OPTIONS).fun.shape == (1, 100)


def test_the_objective_gets_key_data_set_and_args_with_dicts_in_order():
    @jaxes.noisy
    def objective(x, key, data_set, shift, name):
        weight, center = data_set.values()
        assert (name, key.shape) == ("text", ())
        return weight * distance(x, center + shift)

    data = {"weight": [1, 2, 3, 4, 5], "center": pandas.DataFrame(CENTERS)}
    found = jaxes.sweep(objective, data=data, args=(1.0, "text"), **OPTIONS).best().x
    np.testing.assert_allclose(found, CENTERS + 1, atol=1e-4)


def test_a_data_set_does_not_depend_on_the_others_and_fails_alone():
    usual = jaxes.sweep(distance, data=CENTERS, **OPTIONS)
    other = jaxes.sweep(
        distance, data=np.stack([CENTERS[0] * np.nan, CENTERS[3], CENTERS[1] * 1e9]), **OPTIONS
    )
    assert other.stop[0, 0] == "all_failed"
    np.testing.assert_equal(vars(other[1, 0])["x"], usual[3, 0].x)


def test_x0_may_be_a_function_of_the_data_set_which_sets_its_steps_too(tmp_path):
    sizes = np.array([[1e-9, 1e3], [np.nan, 1], [1e6, 1e-4], [2, 30]])

    def sweep(guess, **options):
        return jaxes.sweep(
            lambda x, size: jnp.sum((x / size - 1) ** 2), guess, data=sizes, upper=1.5e6, **options
        )

    runs = sweep(lambda size: 2 * size, checkpoint=tmp_path / "saved", max_evals=1000).best()
    np.testing.assert_allclose(runs.x[[0, 2, 3]], sizes[[0, 2, 3]], rtol=1e-5)
    assert (runs.stop[1], runs.nfev[1]) == ("all_failed", 0)
    with pytest.raises(ValueError, match="what x0 gives"):
        sweep(lambda size: size * (2 + (size[0] == 2)), checkpoint=tmp_path / "saved", max_evals=1000)


def test_new_values_do_not_compile_again(compilations):
    def objective(x, center, table, weight, power):
        return weight * distance(x, center + table[0]) ** power

    jaxes.sweep(objective, data=CENTERS, args=(np.zeros(3), 1.0, 1), **OPTIONS)
    with compilations() as names:
        runs = jaxes.sweep(objective, data=2 * CENTERS, args=(np.ones(3), 2.0, 2), **OPTIONS)
    assert names == []
    np.testing.assert_allclose(runs.best().x, 2 * CENTERS + 1, atol=1e-2)


def test_a_checkpoint_resumes_and_refuses_changed_data(tmp_path):
    options = {"checkpoint": tmp_path / "saved", **OPTIONS}
    for budget in (50, 200):
        resumed = jaxes.sweep(distance, data=CENTERS, max_evals=budget, **options)
    np.testing.assert_array_equal(resumed.x, jaxes.sweep(distance, data=CENTERS, max_evals=200, **OPTIONS).x)
    changed = CENTERS.copy()
    changed[-1, -1] += 1e-12
    with pytest.raises(ValueError, match="data was 5 data sets with the checksum"):
        jaxes.sweep(distance, data=changed, max_evals=200, **options)


@pytest.mark.parametrize(
    "options", [{"devices": 2}, {"devices": 2, "split": True}, {"simulate": jaxes.SimulatedCluster(2)}]
)
@pytest.mark.slow
def test_on_devices_split_and_on_a_simulated_cluster(options):
    runs = jaxes.sweep(distance, lambda center: center + 1, data=CENTERS, target=1e-10, **options)
    np.testing.assert_allclose(runs.best().x, CENTERS, atol=1e-4)


def test_a_memory_mapped_array_is_read_a_block_at_a_time(tmp_path):
    data = np.lib.format.open_memmap(tmp_path / "large.npy", "w+", ">f8", (200, 10**5))
    data[:, :2] = np.arange(200)[:, None] / 100

    def objective(x, row):
        return distance(x, row[:2])

    jaxes.sweep(objective, data=data[:4], **OPTIONS)
    tracemalloc.start()
    try:
        runs = jaxes.sweep(objective, data=data, **OPTIONS)
        assert tracemalloc.get_traced_memory()[1] < data.nbytes / 8
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(runs.best().x, data[:, :2], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"data": {"t": np.ones((3, 4)), "y": np.ones((2, 4))}},
            r"data\['y'\] has length 2, but data\['t'\] has 3",
        ),
        ({"data": [np.ones(3), np.ones(4)]}, "pad them.*mask"),
        ({"data": {"y": [[1, 2], [3]]}}, r"data\['y'\] has data sets of unequal length; pad"),
        ({"data": {"y": np.ones((2, 2)), "scale": 2.0}}, r"data\['scale'\] has no leading axis.*args"),
        ({"data": np.array(["a"])}, "must hold numbers"),
        ({"data": np.ma.masked_invalid([[1.0, np.nan]])}, "masked array"),
        ({"data": np.ones((0, 2))}, "data is empty"),
        ({"data": CENTERS, "warm_start": ([[0, 0]], [1])}, "warm_start cannot go with data"),
        ({"args": np.ones(2)}, r"write args=\(value,\)"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.sweep(pytest.fail, **OPTIONS | arguments)


@pytest.mark.parametrize(
    "index",
    [
        1,
        -1,
        (0, 4, 2),
        (..., 1),
        (slice(None), [3, 0]),
        (1, slice(1, 3)),
        (0, slice(None), [2, 0]),
        ([0, 1], [2, 3]),
    ],
)
def test_a_result_is_indexed_as_its_values_are(index, runs):
    part, whole = runs[index], runs.to_dataframe()
    np.testing.assert_array_equal(part.fun, runs.fun[index])
    rows = np.arange(30).reshape(2, 5, 3)[index]
    assert part.history["fun"].shape[:-1] == part.x.shape[:-1] == np.shape(rows)
    pandas.testing.assert_frame_equal(part.to_dataframe(), whole.iloc[np.ravel(rows)].reset_index(drop=True))
    assert sum(row["runs"] for row in jaxes.analysis.summarize(part).rows) == np.size(rows)
    assert f"{np.min(part.fun):.6g}" in repr(part)
    assert "<table>" in part._repr_html_()


def test_a_mask_selects_runs_and_a_single_run_has_no_index(runs):
    assert len(runs[runs.nfev > np.median(runs.nfev)].to_dataframe()) == np.sum(
        runs.nfev > np.median(runs.nfev)
    )
    assert "shape=(0,)" in repr(runs[runs.nfev < 0])
    assert (runs[1, 2, 0].seeds, runs[1, 2, 0].strategy) == (7, "cmaes, adaptation=0.5")
    with pytest.raises(IndexError, match="axes"):
        runs[2]
    with pytest.raises(TypeError, match="single run"):
        runs[0, 0, 0][0]


def test_best_reduces_over_seeds_and_survives_saving(runs):
    runs.best().save(file := io.BytesIO())
    best = jaxes.load(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(best.fun, runs.fun.min(axis=-1))
    np.testing.assert_array_equal(best.seeds, 7 + runs.fun.argmin(axis=-1))
    assert best.best().fun.shape == (2, 5)
    assert list(best.to_dataframe())[:4] == ["adaptation", "data", "seed", "fun"]


def test_best_follows_the_sign_and_passes_over_failures():
    def hill(x):
        return jnp.where(x[0] > 0, -x[0], jnp.nan)

    runs = jaxes.sweep(hill, lower=[-9], upper=9, sigma0=1e-3, maximize=True, seeds=8, max_evals=4)
    assert np.isnan(runs.fun).any()
    assert runs.best().fun == np.nanmax(runs.fun)


def test_summaries_plots_and_tables_know_the_data_axis(runs):
    assert [(row["data_sets"], row["runs"]) for row in jaxes.analysis.summarize(runs).rows] == [(5, 15)] * 2
    legend = jaxes.analysis.plot_convergence(runs, picture := io.BytesIO()).get_legend()
    assert (len(legend.get_texts()), "5 data sets" in legend.get_title().get_text()) == (3, True)
    assert picture.getvalue().startswith(b"\x89PNG")
    jaxes.analysis.write_csv(runs, text := io.StringIO())
    table = pandas.read_csv(io.StringIO(text.getvalue()))
    assert table[["data", "seed"]].values.tolist() == runs.to_dataframe()[["data", "seed"]].values.tolist()


def test_without_a_target_nothing_is_said_of_success():
    runs = jaxes.sweep(distance, [0.0, 0.0], data=CENTERS, max_evals=12)
    for text in (repr(runs), runs._repr_html_(), repr(jaxes.analysis.summarize(runs))):
        assert "max_evals" in text
        assert "succe" not in text


def test_a_table_has_a_column_for_each_named_variable():
    def columns(x0):
        runs = jaxes.sweep(lambda x: sum(map(jnp.sum, jax.tree.leaves(x))), x0, seeds=1, max_evals=6)
        return list(runs.to_dataframe())[6:]

    assert columns({"width": 1.0, "fun": 2.0, "a": [1.0]}) == ["width", "x.fun", "a.0"]
    assert columns(pandas.Series({"b": 1.0, "a": 2.0})) == ["b", "a"]


def test_a_good_first_guess_is_not_lost():
    def narrow(x, center):
        return 1 - jnp.exp(-distance(x, center))

    centers = 500 + 10 * CENTERS
    assert jaxes.sweep(narrow, lambda center: center + 0.5, data=centers).fun.max() < 1e-9
