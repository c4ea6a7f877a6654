import math

import jax
import numpy as np
import pytest

import jaxes
from jaxes import Stopping

X0 = [3.0, -2.0]


def bowl(x):
    return 5 + (x[0] - 1) ** 2 + 10 * x[1] ** 2


def by_hand(**options):
    optimizer = jaxes.Optimizer(X0, **options)
    while trial := optimizer.ask():
        optimizer.tell(trial, bowl(trial.x))
    return optimizer.result


DRIVERS = {
    "minimize": lambda **options: jaxes.minimize(bowl, X0, **options),
    "Optimizer": by_hand,
    "sweep": lambda **options: jaxes.sweep(bowl, X0, seeds=1, **options)[0],
    "solve": lambda **options: jaxes.solve(bowl, X0, key=jax.random.key(0), **options),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_false_runs_to_the_budget_and_patience_ends_sooner(driver):
    options = {"strategy": "cmaes", "max_evals": 3000}
    endless = DRIVERS[driver](stopping=False, **options)
    assert (endless.nfev, endless.fun) == (3000, pytest.approx(5))
    brief = DRIVERS[driver](stopping=Stopping(ftol=1e-2, patience=40), **options)
    assert (brief.nfev < 300, bool(brief.success), brief.fun) == (True, True, pytest.approx(5, abs=0.1))


def test_false_holds_for_the_default_and_for_a_flat_or_failing_function():
    for function in (bowl, lambda x: 1.0, lambda x: math.nan):
        result = jaxes.minimize(function, X0, stopping=False, callback=lambda so_far: bool(so_far.nfev > 300))
        assert result.nfev > 300


def test_false_leaves_the_target_and_divergence():
    options = {"strategy": "cmaes", "stopping": False}
    assert jaxes.minimize(bowl, X0, target=5.1, **options).stop == "target"
    assert jaxes.minimize(sum, X0, **options).stop == "diverged"


def test_each_tolerance_ends_a_run_by_its_name_and_zero_turns_it_off():
    def run(**tolerances):
        return jaxes.minimize(bowl, X0, strategy="cmaes", stopping=Stopping(**tolerances))

    usual, coarse, short = run(), run(ftol=1.0), run(xtol=1e-2)
    assert (usual.stop, coarse.stop, short.stop) == ("ftol", "ftol", "xtol")
    assert max(coarse.nfev, short.nfev) < usual.nfev
    assert run(ftol=0).stop != "ftol"


def test_a_tolerance_ends_a_run_that_would_restart():
    assert jaxes.minimize(bowl, X0, max_evals=9000, stopping=Stopping(ftol=1e-6)).nfev < 1000
    result = jaxes.minimize(bowl, X0, max_evals=9000, stopping=Stopping(patience=70), record=True)
    assert result.stop == "stagnation"
    assert 70 <= result.nfev - 1 - result.trials.fun.argmin() < 100


def test_it_is_saved_and_is_part_of_the_call(tmp_path):
    jaxes.Optimizer(X0, stopping=Stopping(patience=5), max_evals=999).save(tmp_path / "saved")
    optimizer = jaxes.Optimizer.load(tmp_path / "saved")
    while trial := optimizer.ask():
        optimizer.tell(trial, 1.0)
    assert (optimizer.result.stop, optimizer.result.nfev) == ("stagnation", 6)
    jaxes.minimize(bowl, X0, max_evals=9, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="stopping"):
        jaxes.minimize(bowl, X0, max_evals=9, checkpoint=tmp_path / "run", stopping=False)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Stopping(ftol=-1), ValueError, "ftol"),
        (lambda: Stopping(xtol=np.nan), ValueError, "xtol"),
        (lambda: Stopping(patience=0), ValueError, "patience"),
        (lambda: jaxes.minimize(bowl, X0, stopping=1e-6), TypeError, "jaxes.Stopping"),
        (lambda: jaxes.minimize(bowl, X0, tol=1e-6), TypeError, "jaxes.Stopping"),
        (lambda: jaxes.minimize(bowl, X0, noise=True, stopping=Stopping(ftol=1)), ValueError, "noise=True"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
