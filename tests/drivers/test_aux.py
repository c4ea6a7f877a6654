"""`has_aux`: what an objective returns beside its value stays with its point."""

import concurrent.futures
import io
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("aux")
X0 = np.array([1.0, 2.0])


class Readings(NamedTuple):
    at: Any
    positive: Any


def measured(x):
    return (x * x).sum(-1), {"twice": 2 * x, "readings": Readings(x[..., 0], (x > 0).sum(-1))}


def assert_belongs(aux, x):
    np.testing.assert_array_equal(aux["twice"], 2 * x)
    readings = aux["readings"]
    readings = Readings(**readings) if isinstance(readings, dict) else readings
    np.testing.assert_array_equal(readings.at, x[..., 0])
    np.testing.assert_array_equal(readings.positive, (x > 0).sum(-1))
    assert np.asarray(readings.positive).dtype.kind == "i"


WAYS = {
    "in NumPy": {"record": True},
    "compiled steps": {"strategy": "cmaes", "record": True},
    "compiled batches": {"strategy": "cmaes", "jit": True, "record": True},
    "one loop": {"strategy": "cmaes", "jit": True},
    "vectorized": {"strategy": "cmaes", "vectorized": True, "record": True},
    "vectorized loop": {"strategy": "cmaes", "vectorized": True, "jit": True},
    "processes": {"workers": 2, "record": True},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_it_belongs_to_the_point_in_every_way_of_minimize_and_through_a_checkpoint(way, tmp_path):
    def run(budget):
        options = {"max_evals": budget, "checkpoint": tmp_path / "run", **WAYS[way]}
        return jaxes.minimize(lambda x: measured(x), X0, has_aux=True, **options)

    for budget in (70, 70, 151):  # The second call evaluates nothing.
        result = run(budget)
        assert_belongs(result.aux, result.x)
        if result.trials is not None:
            assert len(result.trials) == budget
            assert_belongs(result.trials.aux, result.trials.x)
    assert isinstance(result.aux["readings"], Readings)


def test_it_changes_nothing_of_the_search():
    plain = jaxes.minimize(lambda x: measured(x)[0], X0, max_evals=200)
    np.testing.assert_array_equal(jaxes.minimize(measured, X0, has_aux=True, max_evals=200).x, plain.x)
    assert plain.aux is None


@pytest.mark.parametrize(
    "options", [{}, {"devices": 2, "split": True}, {"simulate": jaxes.SimulatedCluster(3)}]
)
def test_a_sweep_has_it_for_each_run(options, tmp_path):
    for budget in (40, 80):
        runs = jaxes.sweep(
            measured,
            X0,
            has_aux=True,
            seeds=3,
            grid={"sigma0": [0.1, 1]},
            max_evals=budget,
            checkpoint=tmp_path / "runs",
            **options,
        )
        assert_belongs(runs.aux, runs.x)
    for part in (runs[1], runs[0, 2], runs.best()):
        assert_belongs(part.aux, part.x)
    table = runs.to_dataframe()
    np.testing.assert_array_equal(table["aux.twice.1"], 2 * table["x.1"])
    jaxes.analysis.write_csv(runs, text := io.StringIO())
    assert "aux.readings.at" in text.getvalue()
    runs.save(tmp_path / "saved")
    assert_belongs(jaxes.load(tmp_path / "saved").aux, runs.x)


@pytest.mark.parametrize("jit", [False, True])
def test_with_constraints_it_is_that_of_the_feasible_answer(jit):
    def objective(x):
        value, aux = measured(x)
        return (value, 1 - x[:1]), aux

    result = jaxes.minimize(
        objective, X0, constraints=1, has_aux=True, strategy="cmaes", max_evals=200, jit=jit
    )
    assert result.x[0] >= 1
    assert_belongs(result.aux, result.x)


@pytest.mark.parametrize("jit", [False, True])
def test_with_noise_it_is_that_of_an_evaluation_at_the_recommendation(jit):
    def objective(x, key):
        return x @ x + jax.random.normal(key), measured(x)[1]

    result = jaxes.minimize(
        jaxes.noisy(objective), X0, noise=True, has_aux=True, max_evals=200, jit=jit, dtype="float32"
    )
    assert_belongs(result.aux, result.x)


def test_an_optimizer_takes_it_in_any_order_and_saves_it():
    optimizer = jaxes.Optimizer(X0, has_aux=True, record=True, max_evals=60)
    while not optimizer.done:
        for trial in [trial for _ in range(3) if (trial := optimizer.ask())][::-1]:
            optimizer.tell(trial, measured(trial.x))
        optimizer.save(file := io.BytesIO())
        optimizer = jaxes.Optimizer.load(io.BytesIO(file.getvalue()))
        assert_belongs(optimizer.result.aux, optimizer.result.x)
    assert_belongs(optimizer.result.trials.aux, optimizer.result.trials.x)


def test_an_optimizer_refuses_another_structure_and_keeps_the_trial_pending():
    optimizer = jaxes.Optimizer(X0, has_aux=True)
    optimizer.tell(optimizer.ask(), (1.0, {"a": 1}))
    trial = optimizer.ask()
    with pytest.raises(ValueError, match=r"it had aux\.a, and now has aux\.b\[2\]"):
        optimizer.tell(trial, (0.5, {"b": np.ones(2)}))
    with pytest.raises(TypeError, match=r"a pair \(value, aux\)"):
        optimizer.tell(trial, 0.5)
    optimizer.tell(trial, (0.5, {"a": 2}))
    assert optimizer.result.aux == {"a": 2}


@pytest.mark.parametrize("threads", [0, 3])
def test_a_change_of_structure_is_an_error_and_nothing_is_lost(threads, tmp_path):
    calls, broken = itertools.count(1), True

    def objective(x):
        return x @ x, {"x": x, "more": 1} if next(calls) > 10 and broken else {"x": x}

    with concurrent.futures.ThreadPoolExecutor(max(threads, 1)) as pool:
        options = {
            "max_evals": 30,
            "record": True,
            "checkpoint": tmp_path / "run",
            "executor": pool if threads else None,
        }
        with pytest.raises(ValueError, match="aux changed its structure") as raised:
            jaxes.minimize(objective, X0, has_aux=True, **options)
        made, calls, broken = next(calls) - 1, itertools.count(1), False
        assert raised.value.result.nfev == made >= 11
        result = jaxes.minimize(objective, X0, has_aux=True, **options)
    assert next(calls) - 1 == 30 - made + 2  # Two show that the mended function is the same.
    known = ~np.isnan(result.trials.aux["x"][:, 0])
    assert known.sum() == 30 - (made - 10)
    np.testing.assert_array_equal(result.trials.aux["x"][known], result.trials.x[known])


def test_a_compiled_run_does_not_resume_with_another_structure(tmp_path):
    options = {"has_aux": True, "seeds": 2, "max_evals": 12, "checkpoint": tmp_path / "runs"}
    jaxes.sweep(measured, X0, **options)
    with pytest.raises(ValueError, match="the structure of aux was"):
        jaxes.sweep(lambda x: (x @ x, x), X0, **options)


def test_text_objects_reused_arrays_and_failures(tmp_path):
    buffer = np.zeros(2)

    def objective(x):
        buffer[:] = x
        return np.nan if x[0] < 0 else (x @ x, {"x": buffer, "note": f"at {x[0]}", "model": slice(x[0])})

    result = jaxes.minimize(objective, X0, has_aux=True, record=True, max_evals=100)
    trials, failed = result.trials, result.trials.status == "failed"
    assert result.aux["note"] == f"at {result.x[0]}"
    assert result.aux["model"].stop == result.x[0]
    assert failed.any()
    np.testing.assert_array_equal(trials.aux["x"], np.where(failed[:, None], np.nan, trials.x))
    assert list(trials.aux["note"]) == [None if x[0] < 0 else f"at {x[0]}" for x in trials.x]
    assert result.to_dataframe()["aux.note"][0] == result.aux["note"]
    with pytest.warns(UserWarning, match="aux.model is a slice"):
        result.save(tmp_path / "saved")
    assert list(jaxes.load(tmp_path / "saved").trials.aux["note"]) == list(trials.aux["note"])


def test_the_answer_of_a_warm_start_has_its_own_or_none():
    earlier = jaxes.minimize(measured, X0, has_aux=True, record=True, max_evals=100).trials
    options = {"has_aux": True, "max_evals": 6, "sigma0": 1, "strategy": "cmaes"}
    for driver, more in ((jaxes.minimize, {}), (jaxes.minimize, {"jit": True}), (jaxes.sweep, {"seeds": 2})):
        result = driver(measured, warm_start=earlier, **options, **more)
        assert np.all(result.fun == earlier.fun.min())
        assert_belongs(result.aux, result.x)
        unknown = driver(measured, warm_start=earlier.to_dataframe(), **options, **more)
        assert np.isnan(unknown.aux["readings"].positive).all() if "seeds" in more else unknown.aux is None


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x: x @ x, {}, r"a pair \(value, aux\)"),
        (measured, {"has_aux": False}, "pass has_aux=True"),
        (measured, {"has_aux": 1}, "has_aux must be True or False"),
        (lambda x: (x @ x, "text"), {"jit": True}, "aux must hold numbers only"),
        (lambda x: (x.sum(1), 1.0), {"vectorized": True}, "one for each point"),
        (lambda x: (x.sum(1), jnp.ones(())), {"vectorized": True, "jit": True}, "one for each point"),
        (jaxes.problems.get("sphere", 2), {}, "returns no aux"),
    ],
)
def test_mistakes_are_named(objective, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(objective, X0, **{"has_aux": True} | options)
