"""What must hold wherever features meet. Each case is drawn from its number, so a failure can be repeated.

A new feature joins `Case` and `Problem`. JAXES_CASES=1000:3000 draws others.
"""

import dataclasses
import os
import random
import re
import shutil
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxes
from jaxes.core.reasons import NAMES
from jaxes.core.trials import Trials
from jaxes.storage.checkpoint import Checkpoint

OPTIONS, BUDGET, NOISE = [2.0, -1.0, 0.5], 90, 0.05
STRATEGY_OPTIONS = {"cmaes": {"mirrored": True}, "lq-cmaes": {"refit": 4}}
COMPILED = ("jit", "sweep", "solve")
# How a combination that cannot work is refused.
REFUSALS = (
    r"cannot (take|search) (constraints|noise=True|a Choice)|solve cannot take both warm_start and has_aux"
    r"|jac cannot go with"
)


def numbers(quick, count):
    first, _, last = os.environ.get("JAXES_CASES", "").partition(":")
    if first:
        return range(int(first), int(last))
    return [
        pytest.param(
            number, marks=[pytest.mark.slow] * (number >= quick // 5) + [pytest.mark.full] * (number >= quick)
        )
        for number in range(count)
    ]


@dataclasses.dataclass
class Case:
    driver: str
    strategy: str | None
    kinds: str
    bounds: str
    constraints: str | None
    noise: bool
    warm_start: str | None
    stop: str | None
    maximize: bool
    target: bool
    has_aux: bool
    seed: int
    options: bool  # Whether the strategy mirrors its draws, or refits rarely.
    many: bool  # Whether a sweep has enough runs for tiles.
    process: bool  # Whether "gp" takes the place of "snes" and "es".
    stopping: str | None
    monitor: bool
    steps: bool  # Whether any declared variable "b" has a step.
    amended: bool  # Whether an `Optimizer` gets a wrong value that is then corrected, and other points.
    gives: str | None  # "residuals", "jac" or "both".

    @classmethod
    def drawn(cls, number):
        pick = random.Random(number).choice
        case = cls(
            pick(
                ["minimize"] * 4 + ["workers", "workers", "optimizer", "optimizer", "vectorized", *COMPILED]
            ),
            pick([None] * 7 + ["cmaes", "ipop-cmaes", "lq-cmaes", "snes", "es", "median", "auto"]),
            pick(["plain", "plain", "log", "integer", "choice", "discrete", "few"]),
            pick(["box", "none", "below", "fixed", "corner"]),
            pick([None, None, None, "function", "count", "undefined"]),
            pick([False] * 5 + [True]),
            pick([None, None, "pair", "trials", "table"]),
            pick([None, "kill", "kill", "budget", "interruption"]),
            *(pick([False, False, True]) for _ in range(3)),
            pick(range(100)),
            *(pick([False, True]) for _ in range(3)),
            pick([None, None, None, "off", "patience"]),
            *(pick([False, False, True]) for _ in range(3)),
            pick([None] * 5 + ["residuals", "residuals", "jac", "both"]),
        )
        if case.gives in ("jac", "both") and case.driver == "optimizer":
            case.gives = "residuals"
        case.maximize &= case.gives in (None, "jac")
        if case.process and case.strategy in ("snes", "es"):
            case.strategy, case.many = "gp", False
        if case.driver == "solve" or (case.noise and case.stop == "budget"):  # That measures twice.
            case.stop = None
        if case.driver in COMPILED and case.stop:  # Their kills have tests of their own.
            case.stop = None if case.noise else "budget"
        if case.constraints == "count" and case.warm_start == "pair":
            case.warm_start = "table"
        return case


class Problem:
    """The objective notes its points. Outside the range it is so low that any such point would win."""

    def __init__(self, case):
        self.case, self.calls, self.sign = case, [], -1 if case.maximize else 1
        real, whole, choice = jaxes.Real(-2, 3, start=1.0), jaxes.Integer(-3, 4), jaxes.Choice(OPTIONS)
        self.stepped = case.steps and case.kinds in ("log", "integer", "choice")
        real = jaxes.Real(-2, 3, start=1.0, step=0.125) if self.stepped else real
        self.x0 = {
            "plain": {"b": 1.0, "a": 1.5, "c": 2.0},
            "log": {"a": jaxes.Real(1e-3, 3, log=True, start=1.5), "b": real, "c": 2.0},
            "integer": {"a": jaxes.Integer(-3, 4, start=2), "b": real, "c": 2.0},
            "choice": {"a": whole, "b": real, "c": choice},
            "discrete": {"a": jaxes.Integer(-9, 9), "b": jaxes.Integer(-9, 9), "c": jaxes.Integer(-3, 4)},
            "few": {"a": jaxes.Integer(0, 2), "b": jaxes.Integer(0, 1), "c": choice},
        }[case.kinds]
        lower, upper = {
            "box": ((-4, -4, -4), (4, 4, 4)),
            "none": ((-np.inf,) * 3, (np.inf,) * 3),
            "below": ((0, -1, -1), (np.inf,) * 3),
            "fixed": ((-4, 1, -4), (4, 1, 4)),
            "corner": ((1, 0, 1), (4, 4, 4)),
        }[case.bounds]
        self.lower, self.upper = (dict(zip("abc", side, strict=True)) for side in (lower, upper))
        self.ends = {
            name: (-1, 2)
            if isinstance(own, jaxes.Choice)
            else (
                max(getattr(own, "lower", -np.inf), self.lower[name]),
                min(getattr(own, "upper", np.inf), self.upper[name]),
            )
            for name, own in self.x0.items()
        }

    def admits(self, x):
        inside = True
        for name, own in self.x0.items():
            inside &= (x[name] >= self.ends[name][0]) & (x[name] <= self.ends[name][1])
            inside &= not isinstance(own, jaxes.Integer) or x[name] % 1 == 0
            inside &= not isinstance(own, jaxes.Choice) or sum(x[name] == each for each in OPTIONS) == 1
        return inside & (not self.stepped or x["b"] % 0.125 == 0)

    def limit(self, x):
        return 2.3 - x["a"] - 0.7 * x["b"]

    def value(self, x, xp=np):
        value = (x["a"] - 0.3) ** 2 + 3 * (x["b"] + 0.2) ** 2 + (x["c"] - 0.4) ** 2 + 0.5 * x["a"] * x["c"]
        value += self.case.gives in ("residuals", "both")  # So that it has a root, with noise too.
        if self.case.constraints == "undefined":
            value = xp.where(self.limit(x) > 0, np.nan, value)
        return self.sign * xp.where(self.admits(x), value, -1e9)

    def returned(self, x, noise=0):
        xp = jnp if isinstance(x["a"], jax.Array) else np
        if xp is np:
            self.calls += zip(*(np.ravel(x[name]).tolist() for name in "abc"), strict=True)
        value = self.value(x, xp) + NOISE * noise
        if self.case.gives:
            value = self.with_derivatives(x, value, xp)
        value = (value, self.limit(x)) if self.case.constraints == "count" else value
        return (value, {"sum": x["a"] + x["c"]}) if self.case.has_aux else value

    def with_derivatives(self, x, value, xp):
        """The residuals are three parts of the value's root."""
        gradient = {
            "a": 2 * x["a"] - 0.6 + x["c"] / 2,
            "b": 6 * x["b"] + 1.2,
            "c": 2 * x["c"] - 0.8 + x["a"] / 2,
        }
        if self.case.gives == "jac":
            return value, {name: self.sign * own for name, own in gradient.items()}
        shares, root = np.array([2, -1, 2]) / 3, xp.sqrt(value)
        residuals = xp.stack([share * root for share in shares], axis=-1)
        jacobian = {
            name: xp.stack([share * own / (2 * root) for share in shares], axis=-1)
            for name, own in gradient.items()
        }
        return residuals if self.case.gives == "residuals" else (residuals, jacobian)

    def objective(self):
        if not self.case.noise:
            return self.returned

        def noisy(x, key):
            if isinstance(x["a"], jax.Array):
                return self.returned(x, jax.random.normal(key))
            generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            return self.returned(x, generator.normal(size=np.shape(x["a"])))

        return jaxes.noisy(noisy)

    def known(self):
        """Points of the space, and first among them x0 where that is one."""
        generator, points = random.Random(self.case.seed), [{"a": 1.5, "b": 1.0, "c": 2.0}]
        for _ in range(40):
            point = {name: float(generator.randint(-1, 3)) for name in "abc"}
            points.append(point | {"c": generator.choice(OPTIONS)})
        return [x for x in points if self.admits(x)][: 7 * bool(self.case.warm_start)]

    def arguments(self):
        case, points = self.case, self.known()
        arguments = {"x0": self.x0, "lower": self.lower, "upper": self.upper, "max_evals": BUDGET}
        arguments |= {"noise": case.noise, "maximize": case.maximize, "has_aux": case.has_aux}
        arguments |= {"target": self.sign * 4.5} if case.target else {}
        arguments |= {"residuals": True} if case.gives in ("residuals", "both") else {}
        arguments |= {"jac": True} if case.gives in ("jac", "both") else {}
        if case.stopping:
            arguments["stopping"] = case.stopping == "patience" and jaxes.Stopping(patience=45)
        if case.strategy:
            options = STRATEGY_OPTIONS.get(case.strategy, {}) if case.options else {}
            arguments["strategy"] = jaxes.strategies.get(case.strategy, **options)
        arguments["constraints"] = 1 if case.constraints == "count" else case.constraints and self.limit
        table = pandas.DataFrame(points, columns=list("cab"), dtype=float)
        table["fun"] = [float(self.value(x)) for x in points]
        table["violation"] = [max(self.limit(x), 0) for x in points]
        if case.warm_start == "trials":
            fields = {
                name: np.full(len(points), text) for name, text in {"status": "ok", "error": ""}.items()
            }
            fields |= {name: table[name].to_numpy() for name in ("fun", "violation")}
            x = {name: table[name].to_numpy() for name in self.x0}
            aux = {"sum": x["a"] + x["c"]} if case.has_aux else None
            return arguments | {"warm_start": Trials(x=x, **fields, duration=fields["fun"] * 0, aux=aux)}
        forms = {"pair": (points, table["fun"].tolist()), "table": table.assign(status="ok"), None: None}
        return arguments | {"warm_start": forms[case.warm_start]}


def by_hand(problem, path, arguments):
    """Three trials are out at a time, and come back in another order."""
    optimizer, noise = jaxes.Optimizer(**arguments), np.random.default_rng(0)
    constraints = {"constraints": problem.limit} if callable(arguments["constraints"]) else {}
    while not optimizer.done:
        while len(optimizer.pending) < 3 and optimizer.ask():
            pass
        if path and len(problem.calls) in (5, 22):
            optimizer.save(path)
            optimizer = jaxes.Optimizer.load(path, **constraints)
        if optimizer.pending:
            trial = optimizer.pending[len(problem.calls) % 2 - 1]
            amends = problem.case.amended and problem.case.kinds == "plain"
            x = trial.x | {"c": 1 + trial.x["c"] % 3} if amends and len(problem.calls) % 7 == 3 else None
            returned = problem.returned(x or trial.x, problem.case.noise * noise.normal())
            mistyped = problem.case.amended and len(problem.calls) == 12
            optimizer.tell(trial, jax.tree.map(lambda own: own + 9, returned) if mistyped else returned, x=x)
            if mistyped:
                optimizer.correct(trial, returned)
    return optimizer.result


def run(problem, path=None, **more):
    case, objective = problem.case, problem.objective()
    arguments = problem.arguments() | more
    if case.driver == "solve":
        with jax.enable_x64():
            solved = jax.jit(lambda key: jaxes.solve(objective, key=key, **arguments))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], solved(jax.random.key(case.seed)))
    if case.monitor and case.driver != "optimizer":
        arguments["monitor"] = lambda x: {"admitted": problem.admits(x) * 1.0, "b": x["b"]}
    if case.driver == "sweep":
        return jaxes.sweep(
            objective,
            seeds=range(case.seed, case.seed + (64 if case.many else 1)),
            checkpoint=path,
            **arguments,
        )[0]
    arguments |= {"seed": case.seed, "record": case.driver != "jit"}
    if case.driver == "optimizer":
        return by_hand(problem, path, arguments)
    with futures.ThreadPoolExecutor(3) as executor:
        ways = {"workers": {"executor": executor}, "vectorized": {"vectorized": True}, "jit": {"jit": True}}
        return jaxes.minimize(objective, checkpoint=path, **arguments, **ways.get(case.driver, {}))


def stopped_and_resumed(case, path, monkeypatch, kind=Problem):
    """The result, and the points that the runs evaluated, but for those after the kill."""
    first, second, lost = kind(case), kind(case), path.with_suffix(".killed")
    if case.driver == "optimizer":
        return run(first, path), first.calls
    kept, append = [], Checkpoint.append

    def copying(checkpoint, records):
        append(checkpoint, records)
        if len(first.calls) >= 17 and not kept:
            shutil.copy(path, lost)
            kept.extend(first.calls)

    with monkeypatch.context() as patch:
        if case.stop == "kill":
            patch.setattr(Checkpoint, "append", copying)
        stops = {
            "budget": {"max_evals": 41},
            "interruption": {"callback": lambda so_far: bool(so_far.nfev > 20)},
        }
        run(first, path, **stops.get(case.stop, {}))
    return run(second, lost if kept else path), (kept or first.calls) + second.calls


def check_answer(problem, result):
    case, known = problem.case, problem.known()
    x = {name: np.asarray(own)[()] for name, own in result.x.items()}
    assert problem.admits(x)
    if case.noise:
        assert not np.isfinite(result.fun_error) or abs(result.fun - problem.value(x)) < 2 * NOISE
    else:
        np.testing.assert_allclose(result.fun, problem.value(x), rtol=1e-12)
    np.testing.assert_allclose(
        result.violation, max(problem.limit(x), 0) * bool(case.constraints), atol=1e-12
    )
    if case.has_aux and not (np.isnan(result.fun) or x in known or case.noise):
        assert result.aux["sum"] == pytest.approx(x["a"] + x["c"])
    assert (result.x_error is None) == (case.gives not in ("residuals", "both"))
    if case.monitor and case.driver not in ("optimizer", "solve") and np.isfinite(result.fun):
        answer = result.mean["b"] if np.isfinite(result.mean["b"]) else x["b"]
        assert result.history["b"][-1] == pytest.approx(answer)
        assert result.history["admitted"][-1]
    seen = [*known, *(dict(zip("abc", call, strict=True)) for call in problem.calls)]
    values = [problem.sign * problem.value(x) for x in seen if not case.constraints or problem.limit(x) <= 0]
    if values and not case.noise:
        assert result.violation == 0
        assert problem.sign * result.fun <= min(values) + 1e-14 * bool(case.gives)


def check_verdict(problem, result):
    case, stop = problem.case, result.stop
    stop = stop if isinstance(stop, str) else NAMES[int(stop)]
    assert result.nfev <= BUDGET
    assert stop not in ("running", "interrupted", "callback", "diverged")
    assert case.stopping != "off" or stop in ("max_evals", "target", "exhausted", "all_failed")
    assert stop != "max_evals" or result.nfev == BUDGET
    assert stop != "all_failed" or result.failures == result.nfev
    assert not (result.success and result.violation)
    assert ("No feasible" in str(result.message)) == bool(result.violation > 0)
    if case.target and not case.noise:
        assert (
            result.success
            == (stop == "target")
            == (problem.sign * result.fun <= 4.5 and not result.violation)
        )
    values = {float(problem.value(dict(zip("abc", call, strict=True)))) for call in problem.calls}
    assert stop != "flat" or len({value for value in values if value == value}) <= 1
    if stop == "exhausted":
        grid = [
            {"a": a, "b": b, "c": c}
            for a in range(-9, 10)
            for b in np.arange(-9, 10, 0.125 if problem.stepped else 1).tolist()
            for c in {*range(-3, 5), 0.5}
        ]
        seen = {*problem.calls, *((x["a"], x["b"], x["c"]) for x in problem.known())}
        assert seen >= {(x["a"], x["b"], x["c"]) for x in grid if problem.admits(x)}


def check_points(problem, result, calls, spare=0):
    """So many may have been evaluated twice: those under way at a kill, and one to know the objective."""
    case = problem.case
    assert all(problem.admits(dict(zip("abc", call, strict=True))) for call in calls)
    assert 0 <= len(calls) - result.nfev <= spare
    trials = result.trials
    counted = trials.status != "abandoned"
    assert counted.sum() == result.nfev
    if not case.noise:
        known = {(x["a"], x["b"], x["c"]) for x in problem.known()}
        whole_generations = case.driver == "vectorized" and case.kinds not in ("discrete", "few")
        whole_generations &= not (problem.stepped and case.kinds == "choice")
        may_repeat = whole_generations or case.stopping == "off" or case.gives
        may_repeat = may_repeat or (case.amended and case.driver == "optimizer")
        assert may_repeat or len(calls) - len(set(calls) - known) <= spare
        assert not (whole_generations and calls and calls[0] in known)
        np.testing.assert_allclose(trials.fun[counted], problem.value(trials.x)[counted], rtol=1e-12)


@pytest.mark.parametrize("number", numbers(quick=70, count=400))
def test_a_drawn_combination_is_right_or_is_refused_at_once(number, tmp_path, monkeypatch, caplog):
    problem = Problem(case := Case.drawn(number))
    print(case)
    try:
        whole = run(problem)
    except ValueError as error:
        if problem.calls or not re.search(REFUSALS, str(error)):
            raise
        return
    check_answer(problem, whole)
    check_verdict(problem, whole)
    if case.driver not in COMPILED:
        check_points(problem, whole, problem.calls)
    if case.stop:
        resumed, problem.calls = stopped_and_resumed(case, tmp_path / "run", monkeypatch)
        check_answer(problem, resumed)
        check_verdict(problem, resumed)
        if case.driver not in COMPILED:
            in_flight = 2 * (case.driver == "workers" and case.stop == "kill")
            check_points(problem, resumed, problem.calls, in_flight + ("evaluated again" in caplog.text))
        # A target may be reached in a generation that the stop has cut short.
        if case.driver != "workers" and not (case.target and case.stop == "budget"):
            assert (resumed.nfev, resumed.stop, resumed.success) == (whole.nfev, whole.stop, whole.success)
            np.testing.assert_allclose(
                [resumed.fun, *resumed.x.values()], [whole.fun, *whole.x.values()], rtol=1e-9
            )
