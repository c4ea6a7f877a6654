"""A checkpoint notices another problem, and the same call always resumes."""

import functools
import subprocess
import sys
import types
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest

import jaxes
from jaxes.objectives.fingerprint import fingerprint
from jaxes.run import same_objective
from jaxes.stepwise import witnesses

pytestmark = pytest.mark.xdist_group("checkpoints")
X0, GOAL = [3.0, 2.0], 1.0


@pytest.fixture
def run(tmp_path):
    def run(objective, x0=X0, driver=jaxes.minimize, **options):
        return driver(objective, x0, checkpoint=tmp_path / "run", **{"max_evals": 30} | options)

    return run


def assert_refused(run, tmp_path, *arguments, match="another objective", **options):
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=match):
        run(*arguments, **options)
    assert (tmp_path / "run").read_bytes() == before


def around(goal, calls=None):
    def objective(x):
        if calls is not None:
            calls.append(x)
        return ((x - goal) ** 2).sum()

    return objective


def of_global(x):
    return ((x - GOAL) ** 2).sum()


class Model:
    def __init__(self, goal):
        self.settings = {"goal": np.array([goal])}

    def __call__(self, x):
        return ((x - self.settings["goal"]) ** 2).sum()


@pytest.mark.parametrize(
    ("before", "now"),
    [
        (around(1.0), around(1.001)),
        (lambda x: x @ x, lambda x: 2 * (x @ x)),
        (lambda x: max(x[0], 0), lambda x: max(x[0], 0) ** 2),  # They agree at the best point.
        (Model(1.0), Model(2.0)),
        (functools.partial(np.linalg.norm, ord=1), functools.partial(np.linalg.norm, ord=2)),
    ],
)
def test_another_python_objective_is_refused(before, now, run, tmp_path):
    run(before)
    assert_refused(run, tmp_path, now, max_evals=40)


def test_so_is_another_global_argument_or_constraint(run, tmp_path, monkeypatch):
    def objective(x, model):
        return of_global(x) + model.weight * x[0]

    same = {"args": (types.SimpleNamespace(weight=1),), "constraints": lambda x, _: x[:1] - 5}
    run(objective, **same)
    assert_refused(run, tmp_path, objective, **same | {"args": (types.SimpleNamespace(weight=2),)})
    assert_refused(
        run, tmp_path, objective, **same | {"constraints": lambda x, _: x[:1] - 6}, match="constraint 0"
    )
    monkeypatch.setitem(globals(), "GOAL", 2.0)
    assert_refused(run, tmp_path, objective, **same)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_function_that_reads_a_file_is_checked_at_one_point_and_that_is_said(
    workers, run, tmp_path, caplog
):
    goal, calls = tmp_path / "goal", []

    def objective(x):
        calls.append(x)
        return ((x - np.loadtxt(goal)) ** 2).sum()

    goal.write_text("1")
    with futures.ThreadPoolExecutor(2) as executor:
        options = {"executor": executor} if workers else {}
        for budget in (20, 30):
            result = run(objective, max_evals=budget, **options)
        assert (result.nfev, len(calls)) == (30, 31)
        assert "a stored point is evaluated again" in caplog.text
        goal.write_text("2")
        assert_refused(run, tmp_path, objective, **options)


def test_a_costly_evaluation_is_not_spent_on_unchanged_code(run, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(witnesses, "_COSTLY", 0)
    calls = []
    for budget in (20, 30):
        run(lambda x: calls.append(tmp_path.exists()) or x @ x, max_evals=budget)
    assert len(calls) == 30
    assert "is not checked, since an evaluation takes" in caplog.text


def test_a_function_that_can_read_nothing_else_costs_no_evaluation(run, caplog):
    calls, others = [], []
    for budget, own in ((10, calls), (20, calls), (30, others)):
        run(around(1.0, own), max_evals=budget)
    assert (len(calls), len(others), caplog.text) == (20, 10, "")


def test_a_mended_function_goes_on_if_its_values_stand(run):
    calls = []
    with pytest.raises(ZeroDivisionError):
        run(lambda x: calls.append(x) or x @ x + 0 / (20 - len(calls)))
    assert run(lambda x: x @ x).fun == jaxes.minimize(lambda x: x @ x, X0, max_evals=30).fun


def noisy(goal, file=None):
    generator = np.random.default_rng(1)
    if file is None:
        return lambda x: ((x - goal) ** 2).sum() + 0.01 * generator.normal()
    return lambda x: ((x - goal) ** 2).sum() + 0.01 * generator.normal() * file.exists()


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("reads", [False, True])
def test_noise_is_not_taken_for_a_change_and_hides_no_large_one(declared, reads, run, tmp_path):
    file, options = tmp_path if reads else None, {"noise": declared, "strategy": "cmaes"}
    for budget in (40, 60):
        assert run(noisy(1.0, file), max_evals=budget, **options).nfev == budget
    assert_refused(run, tmp_path, noisy(2.0, file), max_evals=60, **options)
    with pytest.warns(UserWarning, match="noise may hide"):
        run(noisy(1.00001, file), max_evals=60, **options)


def test_a_keyed_objective_is_checked_with_its_key(run, tmp_path):
    def keyed(goal, offset):
        return jaxes.noisy(lambda x, key: around(goal + offset)(x) + float(jax.random.uniform(key)) / 3)

    run(keyed(1.0, 0.0))
    assert run(keyed(0.5, 0.5), max_evals=40).nfev == 40
    assert_refused(run, tmp_path, keyed(1.0, 1e-4), max_evals=40)


PROGRAM = """
import functools, numpy as np, jax, jax.numpy as jnp, optax, pandas, scipy.special
from jaxes.objectives.fingerprint import fingerprint
TABLE, NAMES, CALLS = pandas.DataFrame({"a": [1.0], "b": ["x"]}), {"p", "q", "r"}, []
class Model:
    scale = np.arange(3)
    def __init__(self): self.generator = np.random.default_rng()
    def __call__(self, x): return self.generator.normal() + self.scale @ x
def objective(x, model=Model(), slope=jax.grad(jnp.sin), quick=jax.jit(lambda x: 2 * x)):
    return model(x) + TABLE["a"][0] + ("p" in NAMES) + (x in {"u", "v"}) + scipy.special.erf(x) + len(CALLS)
optimizer = optax.adamw(optax.cosine_decay_schedule(1, 9))
print(fingerprint(objective, functools.partial(np.sum, axis=0), optimizer))
"""


def test_a_fingerprint_is_the_same_in_every_process():
    printed = {subprocess.check_output([sys.executable, "-c", PROGRAM]) for _ in range(2)}
    assert len(printed) == 1


@pytest.mark.parametrize(
    ("function", "is_complete"),
    [
        (around(np.ones(2), []), True),
        (Model(1.0), True),
        (noisy(1.0), True),
        (lambda x: jnp.sum(x) + np.linalg.norm(x), True),
        (lambda x: np.load("goal.npy"), False),
        (lambda x, read=np.loadtxt: read("goal"), False),
        (lambda x: subprocess.call("true"), False),
        (lambda x: pandas.read_csv("goal"), False),
        (lambda x: __import__("os").getpid(), False),
    ],
)
def test_a_fingerprint_knows_what_it_cannot_see(function, is_complete):
    assert fingerprint(function).is_complete == is_complete


def rosenbrock(goal, weight=100.0):
    return lambda x: jnp.sum(weight * (x[1:] - x[:-1] ** 2) ** 2 + (goal - x[:-1]) ** 2)


SWEEP = {"driver": jaxes.sweep, "seeds": 1, "x0": [50.0, 50.0]}


@pytest.mark.parametrize(
    "how", [SWEEP, {"x0": [50.0, 50.0], "jit": True, "record": True, "dtype": "float64"}]
)
def test_another_compiled_objective_is_refused_however_little_it_differs(how, run, tmp_path):
    goal = np.array([1.0])
    first = run(rosenbrock(goal), **how)
    assert_refused(run, tmp_path, rosenbrock(goal + 1e-9), **how)
    assert_refused(run, tmp_path, lambda x: rosenbrock(goal)(x) + jnp.maximum(x[0] - 1e3, 0), **how)
    assert run(rosenbrock(np.nextafter(goal, 2)), **how).fun == first.fun  # As another machine may round it.


def test_after_an_upgrade_a_compiled_objective_is_checked_at_its_best_point(run, tmp_path, monkeypatch):
    first = run(rosenbrock(1.0), **SWEEP)
    monkeypatch.setattr(same_objective, "_versions", lambda: "later")
    assert run(lambda x: rosenbrock(1.0)(x) + 0 * x[0], **SWEEP).fun == first.fun
    assert_refused(run, tmp_path, rosenbrock(3.0), **SWEEP, match="at its best point")


def test_a_warm_start_with_rounded_values_resumes(run):
    options = {"warm_start": ([[0.333, 0.333]], [0.14286]), "x0": None, "strategy": "cmaes", "max_evals": 12}
    for objective in (lambda x: jnp.sum((x - 1 / 3) ** 2) + 1 / 7,) * 2:
        assert run(objective, jit=True, **options).fun == 0.14286


def choosing(*options, **more):
    return {"x0": {"f": jaxes.Choice(options, **more), "r": jaxes.Real(-1, 1)}}


def with_adam(rate):
    return {"strategy": jaxes.strategies.get("open-es", popsize=6, optimizer=optax.adam(rate))}


@pytest.mark.parametrize(
    ("before", "now", "named"),
    [
        (choosing(np.sin, np.cos), choosing(np.cos, np.sin), "among the options"),
        (choosing(1, 2, 3, start=1), choosing(1, 2, 3, start=2), "start of each Choice"),
        ({"x0": {"a": 1.0, "b": 1.0}}, {"x0": {"b": 1.0, "a": 1.0}}, "order of the keys"),
        (*({"x0": pandas.Series(1.0, list(labels))} for labels in ("ab", "ba")), "labels of x0"),
        (
            *({"args": (pandas.DataFrame([[1, 5]], columns=list(own)),)} for own in ("ab", "ba")),
            "columns of args",
        ),
        (with_adam(0.1), with_adam(0.2), "the strategy has other code or settings"),
        ({}, {"record": True}, "began without record=True or --trials"),
    ],
)
def test_other_options_and_arguments_are_refused_by_name(before, now, named, run, tmp_path):
    for _ in range(2):
        run(lambda *_: 1.0, max_evals=6, **before)
    assert_refused(run, tmp_path, pytest.fail, max_evals=6, **now, match=named)


def test_options_that_are_lambdas_are_told_apart_by_their_values(run, tmp_path):
    first, second = (lambda r: r * r), (lambda r: r * r + 1)
    run(lambda x: x["f"](x["r"]), **choosing(first, second))
    assert_refused(run, tmp_path, lambda x: x["f"](x["r"]), **choosing(second, first))


def test_a_checkpoint_and_a_result_are_not_called_damaged_in_each_others_place(run, tmp_path):
    run(around(1.0)).save(tmp_path / "result")
    with pytest.raises(ValueError, match="is a checkpoint, not a jaxes result"):
        jaxes.load(tmp_path / "run")
    with pytest.raises(ValueError, match="is a saved result"):
        jaxes.minimize(pytest.fail, X0, checkpoint=tmp_path / "result")


def test_an_attribute_of_the_function_and_a_decorated_function_count_too():
    def objective(x):
        return x - objective.goal

    digests = set()
    for objective.goal in (1, 2):
        digests |= {
            fingerprint(each).digest for each in (objective, functools.cache(objective), jax.vmap(objective))
        }
    assert len(digests) == 6


def test_an_object_that_cannot_be_looked_at_only_leaves_doubt():
    deleted = jnp.ones(2)
    deleted.delete()
    assert not fingerprint(lambda x: deleted).is_complete


def test_a_saved_optimizer_notices_other_constraints(tmp_path):
    lab = jaxes.Optimizer([1.0, 1.0], constraints=lambda x: x[0] - 2)
    lab.tell(lab.ask(), 1.0)
    lab.save(tmp_path / "lab")
    assert jaxes.Optimizer.load(tmp_path / "lab", constraints=lambda x: x[0] - 2).result.violation == 0
    with pytest.raises(ValueError, match="had other constraints"):
        jaxes.Optimizer.load(tmp_path / "lab", constraints=lambda x: x[0] - 0.5)
