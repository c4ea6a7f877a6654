"""`args`, `vectorized`, `max_time` and `record`."""

import concurrent.futures
import io
import multiprocessing
import pickle
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
X0, PROBLEM = [1.0, 2.0], jaxes.problems.get("rosenbrock", 2)


def sphere(x):
    return x @ x


def shifted(x, center, count=2):
    return ((x - center)[:count] ** 2).sum()


@pytest.mark.parametrize("options", [{}, {"jit": True}, {"workers": 1}])
def test_args_reach_the_objective(options):
    result = jaxes.minimize(shifted, X0, args=(np.array([3.0, 4.0]),), target=1e-8, **options)
    np.testing.assert_allclose(result.x, [3, 4], atol=1e-3)


@pytest.mark.slow
def test_compiled_args_are_traced_unless_they_decide_a_shape(compilations):
    def run(center, count):
        return jaxes.minimize(shifted, X0, args=(center, count), jit=True, target=1e-8).x

    run(3.0, 2)
    with compilations() as names:
        np.testing.assert_allclose(run(5.0, 2), 5, atol=1e-3)
    assert names == []
    assert abs(run(5.0, 1)[1] - 5) > 1e-2


def test_a_checkpoint_refuses_other_args(tmp_path):
    jaxes.minimize(shifted, X0, args=(np.ones(2),), max_evals=6, checkpoint=tmp_path / "saved")
    for args in ((np.zeros(2),), ()):
        with pytest.raises(ValueError, match="args was"):
            jaxes.minimize(pytest.fail, X0, args=args, max_evals=6, checkpoint=tmp_path / "saved")


class Measuring(concurrent.futures.ProcessPoolExecutor):
    sizes = ()

    def submit(self, *arguments):
        self.sizes += (len(pickle.dumps(arguments)),)
        return super().submit(*arguments)


def test_large_args_go_to_each_worker_once():
    with Measuring(1, multiprocessing.get_context("spawn")) as executor:

        def displace(so_far):  # Another run uses the worker, which then needs the objective again.
            if so_far.nfev // 6 == 2:
                jaxes.minimize(sum, X0, executor=executor, max_evals=1)

        options = {"args": (np.ones(10**5),), "max_evals": 30}
        result = jaxes.minimize(
            lambda x, table: x @ x + table[-1], X0, executor=executor, callback=displace, **options
        )
    assert sum(size > 10**5 for size in executor.sizes) == 2
    assert result.fun == jaxes.minimize(lambda x, table: x @ x + table[-1], X0, **options).fun


def test_a_vectorized_objective_is_called_once_for_each_generation(tmp_path):
    shapes = []

    def objective(x, shift):
        shapes.append(x["a"].shape)
        return x["a"] ** 2 + (x["b"] - shift) ** 2

    options = {"x0": {"a": 1.0, "b": 2.0}, "args": (1,), "max_evals": 20}
    result = jaxes.minimize(objective, vectorized=True, checkpoint=tmp_path / "saved", **options)
    assert shapes == [(6,), (6,), (6,), (2,)]
    assert jaxes.minimize(objective, vectorized=True, jit=True, **options).fun == pytest.approx(result.fun)
    named = [
        jaxes.minimize(objective, vectorized=each, strategy="cmaes", **options) for each in (True, False)
    ]
    assert named[0].fun == named[1].fun


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(("objective", "shape"), [(np.sum, r"\(\)"), (np.negative, r"\(6, 2\)")])
def test_a_wrong_shape_is_refused_with_both_shapes(objective, shape, jit):
    with pytest.raises(ValueError, match=rf"must return shape \(6,\).*returned shape {shape}"):
        jaxes.minimize(objective if objective is np.sum else lambda x: -x, X0, vectorized=True, jit=jit)


def test_vectorized_on_workers_is_refused():
    with pytest.raises(ValueError, match=r"vectorized=True.*workers"):
        jaxes.minimize(pytest.fail, X0, vectorized=True, workers=2)


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: jaxes.minimize(sphere, X0, **options),
        lambda **options: jaxes.minimize(PROBLEM, **options),
        lambda **options: jaxes.sweep(PROBLEM, seeds=2, **options),
    ],
)
def test_max_time_returns_the_best_so_far_and_a_checkpoint_goes_on(call, tmp_path):
    options = {"checkpoint": tmp_path / "saved", "max_evals": 400}
    for part in (call(max_time=1e-9, max_evals=400), call(max_time=1e-9, **options)):
        assert np.all(part.stop == "max_time")
        assert 0 < np.max(part.nfev) < 400
        assert np.isfinite(part.fun).any()
    np.testing.assert_array_equal(call(max_time=1e6, **options).x, call(max_evals=400).x)


def test_max_time_does_not_wait_for_a_worker(tmp_path):
    def objective(x):
        time.sleep(0 if x.tolist() == X0 else 10**4)
        return x @ x

    result = jaxes.minimize(objective, X0, workers=2, max_time=0.5)
    assert (result.stop, result.nfev, result.fun) == ("max_time", 1, 5)


def test_record_keeps_every_evaluation_through_a_checkpoint_and_a_file(tmp_path):
    seen = []

    def objective(x):
        seen.append(x["a"])
        time.sleep(0.02 * (len(seen) == 3))
        return np.inf if len(seen) == 2 else x["a"] ** 2 + x["b"] ** 2

    for budget in (70, 150):
        result = jaxes.minimize(
            objective, {"b": 1.0, "a": 2.0}, max_evals=budget, record=True, checkpoint=tmp_path / "c"
        )
    result.save(file := io.BytesIO())
    for trials in (result.trials, jaxes.load(io.BytesIO(file.getvalue())).trials):
        table = trials.to_dataframe()
        assert list(table) == ["fun", "status", "error", "duration", "b", "a"]
        assert (table["a"].tolist(), table["fun"].min(), len(trials)) == (seen, result.fun, 150)
        assert table["status"][:3].tolist() == ["ok", "failed", "ok"]
        assert table["duration"][2] >= 0.02
    assert jaxes.minimize(sphere, X0, max_evals=6).trials is None


@pytest.mark.slow
def test_errors_and_time_outs_on_workers_are_recorded(tmp_path):
    def objective(x):
        count = len(list(tmp_path.glob("call*")))
        (tmp_path / f"call{count}").touch()
        time.sleep(99 * (count == 2))
        return {}["depth"] if count == 1 else x @ x

    for _ in range(2):
        trials = jaxes.minimize(
            objective, X0, timeout=2, max_evals=4, record=True, checkpoint=tmp_path / "saved"
        ).trials
        assert trials.status.tolist() == ["ok", "error", "timeout", "ok"]
        assert "KeyError: 'depth'" in trials.error[1]
        assert trials.duration[2] >= 2


def test_a_compiled_run_and_an_optimizer_record_too():
    trials = jaxes.minimize(lambda x: jnp.sum(x * x), X0, jit=True, max_evals=20, record=True).trials
    np.testing.assert_allclose(trials.fun, np.sum(trials.x**2, axis=1))
    assert len(trials) == 20

    optimizer = jaxes.Optimizer(X0, record=True)
    first, second = optimizer.ask(), optimizer.ask()
    optimizer.abandon(second)
    optimizer.save(file := io.BytesIO())
    optimizer = jaxes.Optimizer.load(io.BytesIO(file.getvalue()))
    optimizer.tell(first, 5)
    trials = optimizer.result.trials
    assert (trials.status.tolist(), trials.x[1].tolist(), trials.fun[1]) == (["abandoned", "ok"], X0, 5)
    assert trials.duration[1] > 0


@pytest.mark.parametrize("x0", [X0, {"b": 1.0, "a": 2.0}])
@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.to_dataframe(), lambda t: (t.x, t.fun)])
def test_trials_feed_a_warm_start(form, x0):
    def hill(x):
        return -sum(value**2 for value in (x.values() if isinstance(x, dict) else x))

    earlier = jaxes.minimize(hill, x0, max_evals=40, record=True, maximize=True)
    later = jaxes.Optimizer(warm_start=form(earlier.trials), maximize=True).result
    np.testing.assert_equal((later.x, later.fun), (earlier.x, earlier.fun))
