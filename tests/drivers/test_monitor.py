import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

X0 = {"w": np.array([1.0, 2.0]), "b": 3.0}
CMAES = jaxes.strategies.get("cmaes", popsize=10)


def loss(x):
    return (x["w"] ** 2).sum() + x["b"] ** 2


def scores(x):
    return {"loss": loss(x), "success": x["b"] < 0.5}


@pytest.fixture(scope="module")
def runs():
    grid = {"adaptation": [1.0, 0.5]}
    return jaxes.sweep(loss, X0, strategy=CMAES, grid=grid, seeds=3, max_evals=300, monitor=scores)


def test_each_moment_has_the_numbers_of_the_mean_at_that_moment(runs):
    options = {"strategy": CMAES, "grid": runs.grid, "seeds": 3}
    plain, short = (jaxes.sweep(loss, X0, max_evals=budget, **options) for budget in (300, 70))
    np.testing.assert_equal((runs.x, runs.nfev), (plain.x, plain.nfev))
    np.testing.assert_equal({name: runs.history[name] for name in plain.history}, plain.history)
    assert runs.history["nfev"][0, 0, 6] == 70
    for moment, own in ((6, short), (-1, plain)):
        expected = (own.mean["w"] ** 2).sum(axis=-1) + own.mean["b"] ** 2
        np.testing.assert_allclose(runs.history["loss"][..., moment], expected, rtol=1e-12)
        np.testing.assert_array_equal(runs.history["success"][..., moment], own.mean["b"] < 0.5)


def test_the_numbers_are_in_tables_plots_and_files(runs, tmp_path):
    runs.save(tmp_path / "runs")
    loaded, last = jaxes.load(tmp_path / "runs"), runs.history["loss"][..., -1]
    table, curves = loaded.to_dataframe(), loaded[1].to_dataframe(history=True)
    np.testing.assert_array_equal(table["loss"], last.ravel())
    assert table["monitor.success"].all()
    assert not table["success"].any()
    np.testing.assert_array_equal(curves[curves.seed == 2]["loss"], runs.history["loss"][1, 2])
    jaxes.analysis.write_csv(loaded, text := io.StringIO())
    assert [
        float(row["loss"]) for row in csv.DictReader(text.getvalue().splitlines())
    ] == last.ravel().tolist()
    summary = jaxes.analysis.summarize(loaded)
    assert summary.rows[1]["monitor"]["loss"][1] == np.median(last[1])
    assert "loss [quartiles]" in repr(summary)

    ax = jaxes.analysis.plot_convergence(loaded, io.BytesIO(), measure="loss")
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), np.median(runs.history["loss"][1], axis=0))
    assert (ax.get_ylabel(), len(ax.collections)) == ("loss", 4)
    with pytest.raises(ValueError, match="did you mean 'loss'"):
        jaxes.analysis.plot_convergence(runs, io.BytesIO(), measure="los")


@pytest.mark.parametrize("jit", [False, True])
def test_without_a_mean_it_gets_the_best_point_and_need_not_be_traceable(jit):
    seen = []

    def monitor(x):
        value = float(loss(x))
        seen.append(value)
        return {"loss": value}

    result = jaxes.minimize(loss, X0, strategy="plus-es", max_evals=203, jit=jit, monitor=monitor)
    np.testing.assert_allclose(result.history["loss"], result.history["fun"], rtol=1e-12)
    assert result.nfev == 203
    assert len(seen) <= 1 + len(set(result.history["loss"]))


def test_a_python_run_calls_it_as_it_goes_and_resumes_with_another(tmp_path):
    events = []

    def run(budget, factor):
        def monitor(x):
            events.append("monitor")
            return {"b": factor * x["b"]}

        options = {"strategy": CMAES, "checkpoint": tmp_path / "run", "max_evals": budget}
        return jaxes.minimize(loss, X0, monitor=factor and monitor, **options)

    first = jaxes.minimize(
        lambda x: events.append("objective") or loss(x),
        X0,
        strategy=CMAES,
        max_evals=50,
        monitor=lambda x: events.append("monitor") or {"b": x["b"]},
    )
    assert "objective" in events[events.index("monitor", 1) :]
    run(30, 1.0)
    np.testing.assert_allclose(run(50, 2.0).history["b"], 2 * first.history["b"], rtol=1e-12)
    with pytest.raises(ValueError, match="whether there is a monitor"):
        run(60, None)


def test_it_gets_the_data_set_and_args_if_it_takes_them():
    data = np.arange(6.0).reshape(3, 2)
    runs = jaxes.sweep(
        lambda x, own, power: ((x - own) ** 2).sum(),
        [1.0, 1.0],
        data=data,
        args=(3.0,),
        seeds=2,
        max_evals=60,
        monitor=lambda x, own, factor: {"gap": factor * (x - own)[0]},
    )
    np.testing.assert_allclose(
        runs.history["gap"][..., -1], 3 * (runs.mean[..., 0] - data[:, :1]), atol=1e-12
    )


@pytest.mark.parametrize("driver", [jaxes.minimize, jaxes.sweep])
@pytest.mark.parametrize(
    ("monitor", "message"),
    [
        (loss, "monitor must return a dict of numbers by name, not an array"),
        (lambda x: {"w": x["w"]}, r"monitor returned shape \(2,\) for 'w'"),
        (lambda x: {"name": "text"}, "monitor returned str for 'name'"),
        (lambda x: {"sigma": 1.0}, "monitor returned 'sigma', which the history has"),
        (lambda x: {"fun": 1.0}, "monitor returned 'fun', which the history has"),
        (lambda x, key: {"a": 1.0}, "monitor must take a point"),
        (jaxes.noisy(lambda x, key: {"a": 1.0}), "monitor takes no key"),
        ({"loss": loss}, "monitor must be a function"),
    ],
)
def test_a_wrong_monitor_is_named_before_any_work(driver, monitor, message, tmp_path):
    def objective(x):
        assert isinstance(x["b"], jax.core.Tracer)
        return loss(x)

    with pytest.raises((TypeError, ValueError), match=message):
        driver(objective, X0, strategy=CMAES, monitor=monitor, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_a_sweep_needs_one_that_can_be_traced():
    with pytest.raises(TypeError, match="monitor cannot be traced"):
        jaxes.sweep(loss, X0, monitor=lambda x: {"loss": float(loss(x))})


def start(key):
    return {"w": jax.random.normal(key, (2,)), "b": 3.0}


def test_each_seed_starts_where_its_key_says():
    options = {"strategy": CMAES, "max_evals": 50, "lower": -4}
    runs = jaxes.sweep(loss, start, seeds=[7, 2], grid={"sigma0": [None, 0.01]}, **options)
    for place, seed in enumerate([7, 2]):
        for cell, sigma0 in enumerate([None, 0.01]):
            alone = jaxes.minimize(loss, start(jax.random.key(seed)), sigma0=sigma0, seed=seed, **options)
            # The start is in float32, whose last digit depends on how it is compiled.
            np.testing.assert_allclose(runs.x["w"][cell, place], alone.x["w"], rtol=1e-5)
            np.testing.assert_allclose(runs.history["sigma"][cell, place], alone.history["sigma"], rtol=1e-5)


def test_the_problems_of_a_suite_share_the_start_of_a_seed():
    suite = jaxes.problems.suite("bbob", 2, functions=[1], instances=[1, 2])
    options = {"sigma0": 1e-9, "seeds": 3, "max_evals": 6, "monitor": lambda x: {"first": x[0]}}
    runs = jaxes.sweep(suite, lambda key: jax.random.normal(key, (2,)), **options)
    wanted = [jax.random.normal(jax.random.key(seed), (2,))[0] for seed in range(3)]
    np.testing.assert_allclose(runs.history["first"][..., -1], [wanted, wanted], atol=1e-7)


def test_a_checkpoint_knows_other_starts(tmp_path):
    options = {"strategy": CMAES, "seeds": 2, "max_evals": 20, "checkpoint": tmp_path / "run"}
    jaxes.sweep(loss, start, **options)
    with pytest.raises(ValueError, match="x0"):
        jaxes.sweep(loss, lambda key: start(key) | {"b": 3.0 + int(jax.random.key_data(key)[1])}, **options)


def _seed(key):
    return int(jax.random.key_data(key)[1])


@pytest.mark.parametrize(
    ("x0", "more", "message"),
    [
        (lambda: X0, {}, "x0 must take one argument, a key"),
        (lambda key: None, {}, "x0 returned None for seed 0"),
        (lambda key: jnp.ones(1 + _seed(key)), {}, r"x0 gave the shapes \(\(2,\),\) for seed 1"),
        (lambda key: jnp.ones(2) / (_seed(key) - 2), {}, "x0 gave NaN or infinity for seed 2"),
        (start, {"warm_start": ([X0], [14.0])}, "warm_start cannot go with a function x0"),
    ],
)
def test_a_wrong_start_is_named(x0, more, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.sweep(loss, x0, seeds=3, **more)
