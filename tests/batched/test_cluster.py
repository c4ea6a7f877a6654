import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes import SimulatedCluster
from jaxes.batched import cluster
from jaxes.numerics import random
from jaxes.run import step as steps

pytestmark = pytest.mark.xdist_group("cluster")
SPHERE, X0 = jaxes.problems.get("sphere", 3), [1.0, 2.0, 3.0]
MEDIAN = jaxes.strategies.get("median", parents=3, buffer=10, mutation="log-normal")


def duration(x):
    return 0.1 + jnp.sin(1000 * x[0]) ** 2


def seed_keys(seed):
    """The key of each purpose and step, as the drivers derive it."""
    words = jnp.concatenate(random.bits(random.from_words(random.seed_words(seed)), 1))
    return lambda purpose, step: steps._key(words, purpose, step)


def event_loop(strategy, speeds, budget, seed, duration):
    """(best value after each evaluation, the time of each, utilisation)."""
    key, ask, tell = seed_keys(seed), jax.jit(strategy.ask), jax.jit(strategy.tell)
    state = strategy.init(key(steps._INIT, 0), jaxes.Space(X0, sigma0=1))
    first_round = random.fold(key(steps._INIT, 0), cluster._FIRST_ROUND)
    keys = [random.fold(first_round, worker) for worker in range(len(speeds) - 1)]
    keys += [key(steps._ASK, step) for step in range(budget - len(keys))]
    events, idle, now, busy, values, times = [], list(range(len(speeds))), 0.0, 0.0, [], []
    while len(values) < budget:
        while idle and keys:
            worker = idle.pop(0)
            candidates, state = ask(keys.pop(0), state)
            taken = float(duration(candidates.x[0])) / speeds[worker]
            heapq.heappush(events, (now + taken, worker, candidates))
            busy += taken
        now, worker, candidates = heapq.heappop(events)
        values.append(SPHERE(np.asarray(candidates.x[0])))
        state = tell(key(steps._TELL, len(times)), state, candidates, np.array(values[-1:]))
        times.append(now)
        idle.append(worker)
    return np.minimum.accumulate(values), np.array(times), busy / now / len(speeds)


@pytest.mark.parametrize(("speeds", "durations"), [([1, 2, 0.5, 1, 3], duration), ([1] * 5, "constant")])
def test_the_cluster_matches_a_heapq_event_loop(speeds, durations, x64):
    simulate = SimulatedCluster(5, durations, speeds=speeds)
    runs = jaxes.sweep(SPHERE, X0, sigma0=1, strategy=MEDIAN, simulate=simulate, seeds=[4], max_evals=120)
    best, times, utilization = event_loop(
        MEDIAN, speeds, 120, 4, durations if callable(durations) else lambda _: 1
    )
    assert runs.history["nfev"][0].tolist() == list(range(1, 121))
    np.testing.assert_allclose(runs.history["fun"][0], best, rtol=1e-9)
    np.testing.assert_allclose(runs.history["time"][0], times, rtol=1e-9)
    assert (runs.time[0], runs.utilization[0]) == pytest.approx((times[-1], utilization))


@pytest.mark.parametrize(
    "strategy",
    [
        pytest.param(MEDIAN, marks=pytest.mark.optimized),
        pytest.param(jaxes.strategies.get("mass", refit=1), marks=pytest.mark.full),
        "cmaes",
    ],
)
def test_one_worker_is_the_sequential_run(strategy):
    common = {"strategy": strategy, "seeds": 4, "max_evals": 60}
    sequential = jaxes.sweep(SPHERE, **common)
    simulate = SimulatedCluster(durations="exponential")
    runs = jaxes.sweep(SPHERE, simulate=simulate, grid={"workers": [1, 3]}, **common)
    np.testing.assert_allclose(
        runs.history["fun"][0], sequential.history["fun"], rtol=1e-9 if strategy is MEDIAN else 1e-6
    )
    np.testing.assert_allclose(runs.utilization[0], 1)
    assert np.allclose(runs.fun[1], sequential.fun) == (strategy == "cmaes")
    assert (runs.nfev == 60).all()
    assert np.isnan(sequential.time).all()


def test_a_generation_waits_for_its_slowest_worker():
    """Generations of 7 on 3 workers take 3 rounds, and the last 2 evaluations take one."""
    runs = jaxes.sweep(SPHERE, simulate=SimulatedCluster(3, 2.5), seeds=2, max_evals=7 * 4 + 2)
    np.testing.assert_allclose(runs.time, 13 * 2.5)
    np.testing.assert_allclose(runs.utilization, 30 / 39)


def test_the_barrier_costs_the_expected_maximum():
    """The longest of 7 exponential times has the 7th harmonic number as its mean."""
    runs = jaxes.sweep(SPHERE, simulate=SimulatedCluster(8, "exponential"), seeds=200, max_evals=7 * 50)
    assert runs.time.mean() / 50 == pytest.approx(sum(1 / k for k in range(1, 8)), rel=0.02)
    row = jaxes.analysis.summarize(runs).rows[0]
    assert row["utilization_median"] == pytest.approx(7 / 8 / 2.593, rel=0.03)


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"durations": "uniform", "spread": 0.25}, ("uniform", (1.5, 1))),
        ({"durations": "exponential"}, ("expon", (0, 2))),
        ({"durations": "log-normal", "spread": 0.7}, ("lognorm", (0.7, 0, 2))),
        ({"durations": jaxes.noisy(lambda x, key: jax.random.uniform(key))}, ("uniform", (0, 2))),
    ],
)
def test_durations_follow_their_laws(options, law):
    simulate = SimulatedCluster(1, scale=2, **options)
    runs = jaxes.sweep(SPHERE, strategy="one-plus-one", simulate=simulate, seeds=50, max_evals=100)
    assert stats.kstest(np.diff(runs.history["time"]).ravel(), *law).pvalue > 1e-3


def test_fewer_evaluations_than_workers():
    runs = jaxes.sweep(SPHERE, X0, strategy=MEDIAN, simulate=SimulatedCluster(8), seeds=[4], max_evals=2)
    assert (runs.nfev[0], runs.time[0], runs.utilization[0]) == (2, 1, 0.25)


def test_a_senseless_duration_makes_the_time_nan_and_spares_the_search():
    runs = jaxes.sweep(
        SPHERE, strategy=MEDIAN, simulate=SimulatedCluster(2, lambda x: x[0]), seeds=2, target=1e-9
    )
    assert runs.success.all()
    assert np.isnan(runs.time).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SimulatedCluster(0), "workers must be a whole number"),
        (lambda: SimulatedCluster(2, "lognormal"), "did you mean 'log-normal'"),
        (lambda: SimulatedCluster(2, -1), "durations must be above zero"),
        (lambda: SimulatedCluster(2, spread=1), "spread applies to"),
        (lambda: SimulatedCluster(2, "uniform", spread=2), "spread must be"),
        (lambda: SimulatedCluster(2, speeds=[1]), "each of the 2 workers"),
        (lambda: SimulatedCluster(2, speeds=[1, 0]), "each of speeds"),
        (lambda: jaxes.sweep(SPHERE, simulate=8), "simulate must be"),
        (lambda: jaxes.sweep(SPHERE, grid={"workers": [2]}), "needs a cluster"),
        (lambda: jaxes.sweep(SPHERE, simulate=SimulatedCluster(), grid={"workers": [0]}), "workers must be"),
        (
            lambda: jaxes.sweep(SPHERE, simulate=SimulatedCluster(1, speeds=[1]), grid={"workers": [2]}),
            "speeds",
        ),
        (lambda: jaxes.sweep(SPHERE, simulate=SimulatedCluster(2, lambda x: x)), "durations must return one"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
