import collections

import numpy as np
import pytest
from helpers import DATA

import jaxes
from jaxes.strategies import get, saving

pytestmark = pytest.mark.xdist_group("minimize")
X0 = [1.0, 2.0]


def sphere(x):
    return x @ x


def finish(optimizer, objective=sphere):
    while not optimizer.done:
        for trial in reversed([*optimizer.pending, *iter(optimizer.ask, None)]):
            optimizer.tell(trial, objective(trial.x))
    return optimizer.result


def test_told_backwards_it_is_the_run_of_minimize():
    ours, theirs = (
        finish(jaxes.Optimizer(X0, seed=3, max_evals=100, strategy="ipop-cmaes")),
        jaxes.minimize(sphere, X0, seed=3, max_evals=100, strategy="ipop-cmaes"),
    )
    np.testing.assert_equal(vars(ours), vars(theirs))


def test_a_generation_must_come_back_before_the_next_and_counts_at_once():
    optimizer = jaxes.Optimizer(X0, maximize=True, strategy="cmaes")
    trials = list(iter(optimizer.ask, None))
    assert [trial.id for trial in optimizer.pending] == list(range(6))
    assert (optimizer.result.nfev, optimizer.result.stop, optimizer.done) == (0, "running", False)
    optimizer.tell(trials[4], 7)
    optimizer.tell(np.int64(1), np.nan)
    result = optimizer.result
    assert (result.fun, result.nfev, result.failures, result.history["fun"][-1]) == (7, 2, 1, 7)
    np.testing.assert_array_equal(result.x, trials[4].x)
    assert optimizer.ask() is None


def test_abandoned_trials_free_their_budget_and_do_not_count():
    optimizer = jaxes.Optimizer(X0, max_evals=20, target=0.5)
    for trial in list(iter(optimizer.ask, None)):
        optimizer.abandon(trial)
    for trial, value in zip(list(iter(optimizer.ask, None)), [None, 3, None, 0.25, 0, 9], strict=True):
        optimizer.abandon(trial) if value is None else optimizer.tell(trial, value)
    result = optimizer.result
    assert (result.nfev, result.failures, result.evals_to_target, result.fun, optimizer.done) == (
        4,
        0,
        2,
        0,
        True,
    )


def test_steady_state_takes_any_number_pending_and_counts_those_that_come_late():
    optimizer, generator = jaxes.Optimizer(X0, strategy="median", target=1e-4), np.random.default_rng(0)
    pending, values = [optimizer.ask() for _ in range(9)], []
    while pending:
        trial = pending.pop(generator.integers(len(pending)))
        values.append(sphere(trial.x))
        optimizer.tell(trial, values[-1])
        pending += filter(None, [optimizer.ask()])
    result = optimizer.result
    assert (result.stop, result.nfev, result.fun) == ("target", len(values), min(values))
    assert result.evals_to_target == len(values) - 8


def test_a_wrong_tell_is_refused_and_changes_nothing():
    optimizer, other = jaxes.Optimizer(X0), jaxes.Optimizer(X0, seed=1)
    first, second = optimizer.ask(), optimizer.ask()
    optimizer.tell(first, 1.0)
    other.ask()
    for trial, value, message in [
        (first, 0, "already been told"),
        (2, 0, "has not handed out a trial 2"),
        (-1, 0, "has not handed out"),
        (second.x, 0, "must come from ask"),
        (second, "0", "value must be one real number"),
        (other.ask(), 0, "another optimizer's"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            optimizer.tell(trial, value)
    assert (optimizer.result.fun, [trial.id for trial in optimizer.pending]) == (1, [1])


def test_it_goes_on_from_a_file_as_if_never_stopped(tmp_path):
    optimizer = jaxes.Optimizer(X0, max_evals=40, strategy="cmaes")
    finish(optimizer)
    optimizer.save(tmp_path / "spent")
    assert jaxes.Optimizer.load(tmp_path / "spent").done
    optimizer = jaxes.Optimizer.load(tmp_path / "spent", max_evals=100)
    trial = optimizer.ask()
    optimizer.save(tmp_path / "pending")
    loaded = jaxes.Optimizer.load(tmp_path / "pending")
    np.testing.assert_equal(loaded.pending, [trial])
    assert finish(loaded).fun == jaxes.minimize(sphere, X0, max_evals=100, strategy="cmaes").fun
    with pytest.raises(ValueError, match="can only grow"):
        jaxes.Optimizer.load(tmp_path / "pending", max_evals=50)
    with pytest.raises(ValueError, match="is a jaxes-result file"):
        jaxes.Optimizer.load(DATA / "result-v1.npz")


def test_containers_of_ones_own_need_like(tmp_path):
    point = collections.namedtuple("Point", "width depth")(1.0, 20.0)
    optimizer = jaxes.Optimizer(point, sigma0=0.1)
    optimizer.save(tmp_path / "file")
    with pytest.raises(ValueError, match="like=x0"):
        jaxes.Optimizer.load(tmp_path / "file")
    assert jaxes.Optimizer.load(tmp_path / "file", like=point).ask() == optimizer.ask()


@pytest.mark.parametrize(
    "strategy",
    [
        *map(get, jaxes.strategies.names()),
        get("islands", base=get("lattice", topology=[[1], [], [0, 1]]), popsize=3),
    ],
    ids=lambda strategy: strategy.name,
)
def test_every_strategy_can_be_stored(strategy):
    assert repr(saving.decode(saving.encode(strategy), None)) == repr(strategy)
