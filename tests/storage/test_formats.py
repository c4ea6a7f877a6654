"""Files of every stored format, which each release must go on from.

`PYTHONPATH=tests python tests/storage/test_formats.py` writes those that the current format lacks.
Never replace one that has been released. They were written under JAX 0.10.
"""

import functools
import json
import shutil

import jax
import numpy as np
import pytest
from helpers import DATA, task_and_job

import jaxes
from jaxes.core.strategy import algorithm_of
from jaxes.run import step
from jaxes.storage import states
from jaxes.storage.archive import VERSION

pytestmark = pytest.mark.xdist_group("minimize")
X0, PROBLEM = [1.0, 2.0], jaxes.problems.get("rosenbrock", 2)
MIXED = [2.0, 1e-3]
CALLS = {
    "python": lambda **options: jaxes.minimize(lambda x: x @ x, X0, **options),
    "compiled": lambda **options: jaxes.minimize(PROBLEM, **options),
    "sweep": lambda **options: jaxes.sweep(PROBLEM, seeds=2, **options),
    "compiled-from-x0": lambda **options: jaxes.minimize(PROBLEM, MIXED, lower=-1e6, upper=1e6, **options),
    "sweep-from-x0": lambda **options: jaxes.sweep(lambda x: x @ x, MIXED, seeds=2, **options),
}
# What the defaults of format version 1 came to.
FIRST_DEFAULTS = {
    "python": {"sigma0": 0.5, "strategy": "ipop-cmaes"},
    "compiled": {"strategy": "ipop-cmaes"},
    "compiled-from-x0": {"sigma0": 5e5, "strategy": "ipop-cmaes"},
    "sweep-from-x0": {"sigma0": 0.5},
}
VERSIONS = pytest.mark.parametrize("version", range(1, VERSION + 1))


def layout(name):
    _, job, algorithm = task_and_job(sum, X0, float, strategy=name)
    if name == "auto":  # Its opening cannot be traced. The stored runs pin that.
        algorithm = algorithm_of(jaxes.strategies.get(name))
    with job.precision():
        run = step.begin.eval_shape(job, algorithm, np.zeros(2, np.uint32))
    leaves = states._named(run if name == "cmaes" else run.search)
    return " ".join(
        f"{field}:{leaf.dtype}{list(leaf.shape)}".replace(" ", "") for field, leaf in leaves.items()
    )


def pinned_layouts():
    """Each version's file has the strategies that were new in it."""
    return {
        name: text
        for path in DATA.glob("states-v*.json")
        for name, text in json.loads(path.read_text()).items()
    }


def with_every_feature(**options):
    space = [jaxes.Integer(-9, 9), jaxes.Real(0.1, 9, log=True), jaxes.Choice([2, 1, 3])]
    return jaxes.minimize(
        sum, space, constraints=lambda x: 1 - x[1], noise=True, record=True, max_evals=300, **options
    )


def with_descents(**options):
    return jaxes.minimize(lambda x: x @ x, X0, constraints=lambda x: 1 - x, max_evals=100, **options)


def with_residuals(**options):
    return jaxes.minimize(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1], X0, residuals=True, **options)


def with_a_gradient(**options):
    return jaxes.minimize(lambda x: (1 + np.sum(x**4), 4 * x**3), X0, jac=True, **options)


def with_a_front(**options):
    return jaxes.minimize(lambda x: (1 + x @ x, x[0]), X0, objectives=2, max_evals=40, **options)


SINCE_FORMAT_3 = {"front": with_a_front, "residuals": with_residuals, "gradient": with_a_gradient}


@pytest.mark.parametrize("kind", SINCE_FORMAT_3)
def test_a_stored_run_of_the_later_kinds_resumes(kind, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-v3-{kind}.sqlite", tmp_path)
    resumed, whole = SINCE_FORMAT_3[kind](checkpoint=path), SINCE_FORMAT_3[kind]()
    np.testing.assert_allclose(resumed.fun, whole.fun, rtol=1e-3)
    assert resumed.nfev == pytest.approx(whole.nfev, rel=0.2)


FEATURES = {"features": with_every_feature, "descents": with_descents}
ENDS_IN_FORMAT_2 = {"features": -6.8404, "descents": 2.0}  # As that release resumes them.


@pytest.mark.parametrize("version", range(2, VERSION + 1))
@pytest.mark.parametrize("kind", FEATURES)
def test_a_checkpoint_with_constraints_resumes(kind, version, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-v{version}-{kind}.sqlite", tmp_path)
    expected = ENDS_IN_FORMAT_2[kind] if version == 2 else FEATURES[kind]().fun
    assert FEATURES[kind](checkpoint=path).fun == pytest.approx(expected, rel=1e-2 if version == 2 else 5e-2)


def test_a_compiled_run_that_was_stored_before_its_end_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v2-out-of-time.sqlite", tmp_path)
    run = functools.partial(jaxes.minimize, jaxes.problems.get("rosenbrock", 3), strategy="cmaes")
    assert (
        run(max_evals=400, max_time=1e-9, checkpoint=path).nfev == 2 * run(max_evals=400, max_time=1e-9).nfev
    )
    for budget in (400, 400, 420):
        assert run(max_evals=budget, checkpoint=path).fun == pytest.approx(
            run(max_evals=budget).fun, rel=1e-2
        )


class Climber(jaxes.strategies.Custom):
    """Format 2 gave its `mean` and `metrics` no meaning."""

    def start(self, key, point):
        return point

    def propose(self, key, state, count):
        return state[None] + 0.3 * jax.random.normal(key, (count, state.size))

    def update(self, key, state, points, fitness):
        return points[fitness.argmin()]

    def mean(self, state):
        return state

    def metrics(self, state):
        return {"first": state[0]}


def own_and_keyed(**options):
    objective = jaxes.noisy(lambda x, key: x @ x + 0.01 * jax.random.uniform(key))
    return jaxes.sweep(objective, X0, strategy=Climber(popsize=4), seeds=2, **options)


def test_a_strategy_of_the_users_resumes_on_a_random_objective(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v2-own-and-keyed.sqlite", tmp_path)
    resumed = own_and_keyed(checkpoint=path, max_evals=80)
    np.testing.assert_allclose(resumed.fun, own_and_keyed(max_evals=80).fun, rtol=1e-3)
    assert set(resumed.history) == {"nfev", "fun", "sigma"}


def uninterrupted(kind, version, **options):
    return CALLS[kind](**options, **FIRST_DEFAULTS.get(kind, {}) if version == 1 else {})


def unbudgeted(**options):
    return jaxes.minimize(lambda x: x @ x, MIXED, **options)


@VERSIONS
@pytest.mark.parametrize("kind", CALLS)
def test_a_stored_checkpoint_resumes(kind, version, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-v{version}-{kind}.sqlite", tmp_path)
    assert np.all(CALLS[kind](checkpoint=path, max_evals=100).nfev == 100)
    for budget in (115, 130):  # The second time, the file has been written by today's jaxes.
        resumed = CALLS[kind](checkpoint=path, max_evals=budget)
    whole = uninterrupted(kind, version, max_evals=130)
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(resumed.fun, whole.fun, rtol=1e-2, atol=1e-15)


@VERSIONS
def test_so_does_one_without_a_budget(version, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-v{version}-unbudgeted.sqlite", tmp_path)
    first = {"sigma0": 0.5, "strategy": "cmaes"} if version == 1 else {}
    resumed, whole = (
        unbudgeted(callback=lambda so_far: bool(so_far.nfev >= 90), **options)
        for options in ({"checkpoint": path}, first)
    )
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-3, atol=1e-9)


@VERSIONS
def test_a_stored_optimizer_resumes(version, tmp_path):
    jaxes.Optimizer.load(DATA / f"optimizer-v{version}.npz").save(tmp_path / "again")
    optimizer = jaxes.Optimizer.load(tmp_path / "again")
    assert (optimizer.result.nfev, [trial.id for trial in optimizer.pending]) == (8, [8])
    while not optimizer.done:
        trial = (optimizer.pending or [optimizer.ask()])[0]
        optimizer.tell(trial, trial.x @ trial.x)
    assert optimizer.result.fun == pytest.approx(uninterrupted("python", version, max_evals=30).fun, rel=1e-3)


@pytest.mark.parametrize("name", jaxes.strategies.names())
def test_the_stored_state_of_each_strategy_is_unchanged(name):
    assert sorted(layout(name).split()) == sorted(pinned_layouts()[name].split())


if __name__ == "__main__":
    for kind, call in CALLS.items():
        if not (path := DATA / f"checkpoint-v{VERSION}-{kind}.sqlite").exists():
            call(checkpoint=path, max_evals=100)
    if not (path := DATA / f"checkpoint-v{VERSION}-unbudgeted.sqlite").exists():
        unbudgeted(checkpoint=path, callback=lambda so_far: bool(so_far.nfev >= 30))
    if not (path := DATA / f"optimizer-v{VERSION}.npz").exists():
        optimizer = jaxes.Optimizer(X0, max_evals=30)
        for trial in (optimizer.ask() for _ in range(8)):
            optimizer.tell(trial, trial.x @ trial.x)
        optimizer.ask()
        optimizer.save(path)
    for kind, call in (FEATURES | SINCE_FORMAT_3).items():
        if not (path := DATA / f"checkpoint-v{VERSION}-{kind}.sqlite").exists():
            call(checkpoint=path, callback=lambda so_far: bool(so_far.nfev >= 10))
    if new := {name: layout(name) for name in jaxes.strategies.names() if name not in pinned_layouts()}:
        path = DATA / f"states-v{VERSION}.json"
        path.write_text(
            json.dumps((json.loads(path.read_text()) if path.exists() else {}) | new, indent=1) + "\n"
        )
