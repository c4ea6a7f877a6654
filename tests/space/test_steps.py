"""Variables with a `step`."""

import jax
import numpy as np
import pytest

import jaxes

SPACE = {
    "a": jaxes.Real(0.1, 2.05, step=0.1),
    "b": jaxes.Integer(3, 100, step=7, start=24),
    "c": jaxes.Real(0.01, 50, step=0.25, log=True),
    "d": jaxes.Real(-1, 1),
}
BEST = {"a": 0.3, "b": 45, "c": 1.26}


def cost(x):
    return (x["a"] - 0.32) ** 2 + (x["b"] / 43 - 1) ** 2 + (x["c"] - 1.3) ** 2 + x["d"] ** 2


@pytest.mark.parametrize("strategy", [None, "cmaes", "gp"])
def test_every_point_is_one_that_could_be_typed(strategy):
    result = jaxes.minimize(
        cost, SPACE, strategy=strategy, max_evals=80 if strategy == "gp" else 800, record=True
    )
    x = result.trials.x
    assert set(x["a"]) <= {round(0.1 * k, 1) for k in range(1, 21)}
    assert set(x["b"]) <= set(range(3, 101, 7))
    assert set(x["c"]) <= {round(0.01 + 0.25 * k, 2) for k in range(200)}
    assert strategy == "gp" or {name: result.x[name] for name in BEST} == BEST
    assert result.fun < 0.1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_compiled_runs_keep_to_the_steps(dtype):
    runs = jaxes.sweep(cost, SPACE, seeds=4, max_evals=1500, dtype=dtype)
    for name, value in BEST.items():
        np.testing.assert_allclose(runs.x[name], value, rtol=np.finfo(dtype).eps)


def test_the_ends_may_be_traced():
    def best(lower):
        space = jaxes.Real(lower, 5.0, step=0.5)
        return jaxes.solve(lambda x: (x - 2) ** 2, space, key=jax.random.key(0), max_evals=200).x

    assert jax.jit(best)(0.1) == pytest.approx(2.1)


def test_a_finite_space_is_exhausted_within_the_bounds_of_the_call():
    space = [jaxes.Real(0, 1, step=0.1), jaxes.Choice([0, 1, 2]), jaxes.Integer(1, 9, step=4)]
    result = jaxes.minimize(sum, space, lower=[0.25, 0, 0], upper=[0.7, 9, 8], max_evals=99, record=True)
    assert (result.stop, result.nfev, result.x) == ("exhausted", 5 * 3 * 2, [0.3, 0, 1])
    assert set(result.trials.x[0]) == {0.3, 0.4, 0.5, 0.6, 0.7}


def test_a_checkpoint_and_a_warm_start_know_the_steps(tmp_path):
    def run(step, **more):
        return jaxes.minimize(abs, jaxes.Real(-1, 1, step=step), max_evals=5, **more)

    run(0.25, checkpoint=tmp_path / "saved")
    with pytest.raises(ValueError, match="another set-up"):
        run(0.5, checkpoint=tmp_path / "saved")
    with pytest.warns(UserWarning, match="between two steps of 0.25"):
        assert run(0.25, warm_start=([0.1, 0.5], [-2.0, -1.0])).x == 0.5


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: jaxes.Real(0, 1, step=0), "positive"),
        (lambda: jaxes.Real(0, 1, step=2), "longer than the range"),
        (lambda: jaxes.Real(-np.inf, 1, start=0, step=2), "count from lower"),
        (lambda: jaxes.Real(0, 1, start=0.33, step=0.1), "give 0.3"),
        (lambda: jaxes.Integer(0, 9, step=1.5), "whole number"),
    ],
)
def test_steps_that_cannot_be_are_refused(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()
