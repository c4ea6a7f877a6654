"""`stop`, `success` and `message` are true, and no known point is evaluated again."""

import itertools
import time
from concurrent import futures

import numpy as np
import pytest
import scipy.optimize

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
TABLE = [[2, 6, 3], [8, 0, 5], [4, 7, 1]]


@pytest.mark.parametrize("budget", [None, 100])
@pytest.mark.parametrize("seed", range(4, 9))
def test_a_small_space_is_tried_whole(seed, budget):
    space = {"row": jaxes.Choice([0, 1, 2]), "column": jaxes.Choice([0, 1, 2])}
    result = jaxes.minimize(lambda x: TABLE[x["row"]][x["column"]], space, seed=seed, max_evals=budget)
    assert (result.fun, result.nfev, result.stop, result.success) == (0, 9, "exhausted", True)


@pytest.mark.parametrize("strategy", [None, "cmaes", "ipop-cmaes"])
def test_flat_means_that_no_two_values_differed(strategy):
    options = {
        "strategy": strategy
        and jaxes.strategies.get(strategy, **{"max_restarts": 1} if "ipop" in strategy else {})
    }
    hinge = jaxes.minimize(lambda x: max(x[0], 0), [0.0, 0.0], **options)
    level = jaxes.minimize(lambda x: 1.0, [0.0, 0.0], **options)
    assert (hinge.fun, hinge.success, level.stop, level.success) == (0, True, "flat", False)


def test_a_box_of_one_point_is_a_success():
    given = {"fun": scipy.optimize.rosen, "x0": [1.0, 2.0], "bounds": [(1, 1), (2, 2)]}
    result = scipy.optimize.minimize(**given, method=jaxes.scipy_method)
    assert (result.success, result.status, result.nfev, result.fun) == (True, 0, 1, 100)
    runs = jaxes.sweep(lambda x: x @ x, [1.0, 2.0], lower=[1, 2], upper=[1, 2], seeds=2)
    assert runs.stop.tolist() == ["exhausted"] * 2


def test_scipys_cache_for_a_gradient_does_not_stand_in_for_fresh_evaluations():
    generator, calls = np.random.default_rng(0), []

    def objective(x):
        calls.append(x)
        return x @ x + generator.normal(), 2 * x

    options = {"noise": True, "max_evals": 120}
    with pytest.warns(RuntimeWarning, match="does not use jac"):
        result = scipy.optimize.minimize(
            objective, [3.0, 3.0], jac=True, method=jaxes.scipy_method, options=options
        )
    assert result.nfev == len(calls)


def test_workers_never_have_the_same_point():
    calls = []

    def objective(x):
        calls.append(tuple(x))
        time.sleep(0.002)
        return x @ x

    with futures.ThreadPoolExecutor(8) as executor:
        result = jaxes.minimize(objective, jaxes.Integer([0, 0], [5, 5]), executor=executor)
    assert (result.fun, len(set(calls))) == (0, result.nfev)
    assert len(calls) == result.nfev


def test_a_corner_of_the_box_is_evaluated_once():
    result = jaxes.minimize(np.sum, lower=[1, 1], upper=[2, 2], record=True)
    assert (result.fun, result.success) == (2, True)
    assert len(np.unique(result.trials.x, axis=0)) == result.nfev


def test_one_late_result_does_not_hold_up_a_search_with_choices(tmp_path):
    def value(x):
        return x["r"] ** 2 + (x["c"] != "b")

    lab = jaxes.Optimizer({"r": jaxes.Real(-1, 1), "c": jaxes.Choice(list("abc"))}, max_evals=60, record=True)
    late, *others = iter(lab.ask, None)
    while others:
        for trial in others:
            lab.tell(trial, value(trial.x))
        others = list(iter(lab.ask, None))
        lab.save(tmp_path / "lab")
        lab = jaxes.Optimizer.load(tmp_path / "lab")
    assert (lab.result.nfev, lab.done) == (59, False)
    lab.tell(late, -1.0)
    assert (lab.result.nfev, lab.result.fun, lab.result.x, lab.done) == (60, -1, late.x, True)


@pytest.mark.timeout(30)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxes.Choice(range(10**10)), "at most 1,000,000 options"),
        (lambda: jaxes.Choice(itertools.count()), "at most 1,000,000 options"),
        (lambda: jaxes.minimize(sum, [1.0], constraints=10**10), "at most 1,000,000"),
        (lambda: jaxes.minimize(sum, range(10**13)), "GB of memory"),
        (lambda: jaxes.minimize(sum, lower=np.broadcast_to(0.0, 10**13), upper=1), "GB of memory"),
        (lambda: jaxes.minimize(sum, jaxes.Integer(0, np.broadcast_to(9, 10**13))), "GB of memory"),
        (lambda: jaxes.minimize(sum, warm_start=(np.broadcast_to(0.0, (10**12, 2)),) * 2), "GB of memory"),
        (lambda: jaxes.sweep(sum, lambda d: [1.0], data=np.broadcast_to(0.0, 10**12)), "GB of memory"),
        (lambda: jaxes.sweep(sum, [1.0], data=range(10**12)), "GB of memory"),
        (lambda: jaxes.sweep(sum, [1.0], grid={"sigma0": range(1, 10**12)}), "GB of memory"),
    ],
)
def test_an_absurd_size_is_refused_at_once(call, message):
    with pytest.raises(ValueError, match=message):
        call()
