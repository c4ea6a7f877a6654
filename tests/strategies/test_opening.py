import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import NonlinearConstraint, least_squares, rosen

import jaxes
from jaxes.stepwise import steppers


def bowl(x):
    return 1 + np.sum(np.cosh(x - 0.7)) + x[0] * x[1]


def near_repeats(points):
    return np.mean(
        [abs(points[:row] - points[row]).max(axis=1).min() < 1e-6 for row in range(1, len(points))]
    )


@pytest.mark.parametrize(
    "rounded",
    [lambda value: float(f"{value:.6g}"), lambda value: float(f"{value:.6g}") / 3, np.float32],
    ids=["printed", "printed and scaled", "float32"],
)
@pytest.mark.filterwarnings("ignore:.*float32")
def test_few_digits_are_noticed_and_no_evaluation_is_wasted_on_them(rounded):
    result = jaxes.minimize(lambda x: rounded(bowl(x)), [2.0, -1.0, 3.0], max_evals=400, record=True)
    assert "by a trust region" in result.message
    assert result.trials.fun[:50].min() == pytest.approx(
        rounded(jaxes.minimize(bowl, [2, -1, 3]).fun), rel=1e-5
    )
    assert near_repeats(result.trials.x) < 0.05


def test_beyond_the_trust_regions_size_differences_suit_the_digits():
    result = jaxes.minimize(lambda x: float(f"{bowl(x):.6g}"), np.full(40, 2.0), max_evals=400, record=True)
    assert near_repeats(result.trials.x) < 0.01
    assert result.fun < jaxes.minimize(bowl, np.full(40, 2.0), max_evals=400).fun + 0.01


def test_an_exact_objective_with_a_large_budget_meets_no_model():
    history = jaxes.minimize(rosen, np.zeros(3), lower=-2, upper=2, max_evals=400).history
    assert history["process_evals"].max() == history["trust_region_evals"].max() == 0


def test_an_equality_and_a_bound_take_few_evaluations():
    sphere = NonlinearConstraint(lambda x: x @ x, 3, 3)
    result = jaxes.minimize(np.sum, [1.0, 0.5, 2.0], lower=[-0.5, -9, -9], constraints=sphere, record=True)
    assert (result.success, result.violation) == (True, 0)
    assert result.fun == pytest.approx(-0.5 - 2 * (2.75 / 2) ** 0.5, abs=1e-5)
    assert np.argmax((result.trials.fun < result.fun + 1e-5) & (result.trials.violation == 0)) < 40


def test_the_process_is_polished_and_hands_over():
    space = [jaxes.Real(-3, 4), jaxes.Real(0.1, 9, log=True), jaxes.Choice([2, 0, 1])]
    result = jaxes.minimize(lambda x: rosen(x[:2]) + x[2], space, max_evals=300)
    assert (result.fun, result.success) == (pytest.approx(0, abs=1e-12), True)
    phases = result.history["phase"]
    assert (phases[0], phases[-1], 4 in phases) == (5, 0, True)


def test_a_fit_that_is_finished_ends():
    times = np.linspace(0, 10, 12)

    def model(rates):
        return odeint(lambda y, t: [-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]], [1, 0], times)

    data = model([0.8, 0.25]) + 0.02 * np.random.default_rng(0).normal(size=(12, 2))
    peer = least_squares(lambda rates: np.ravel(model(rates) - data), [0.8, 0.25])
    result = jaxes.minimize(lambda rates: np.sum((model(rates) - data) ** 2), [1.4, 0.15], record=True)
    assert (result.stop, result.fun) == ("ftol", pytest.approx(2 * peer.cost, rel=1e-6))
    assert result.nfev < 5 * np.argmax(result.trials.fun < result.fun * 1.001)


def test_descents_that_disagree_leave_the_word_to_cmaes():
    result = jaxes.minimize(lambda x: np.sum(x**2 + 3 * np.sin(3 * x) ** 2), [4.1, 5.2, 3.1], sigma0=2)
    assert result.fun < 5


def test_a_long_run_goes_on_in_compiled_code_and_resumes_there(monkeypatch, tmp_path, compilations):
    monkeypatch.setattr(steppers, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(steppers, "_BEFORE_COMPILING", 100)

    def run(**options):
        return jaxes.minimize(rosen, np.zeros(3), constraints=lambda x: x @ x - 1, record=True, **options)

    with compilations() as compiled:
        whole = run(max_evals=500)
    assert any("_tell" in name for name in compiled)
    run(max_evals=340, checkpoint=tmp_path / "run")
    resumed = run(max_evals=500, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.trials.x, whole.trials.x)
    assert (resumed.success, resumed.message) == (True, whole.message)


def test_after_the_opening_a_generation_is_awaited():
    optimizer = jaxes.Optimizer([2.0, 1.0], constraints=lambda x: 1 - x[0], max_evals=1000, strategy="auto")
    late = optimizer.ask(), optimizer.ask(), optimizer.ask(), optimizer.ask()
    for trial in late[:3]:
        optimizer.tell(trial, trial.x @ trial.x)
    for _ in range(60):
        optimizer.tell(trial := optimizer.ask(), trial.x @ trial.x)
    assert 0 < len(list(iter(optimizer.ask, None))) <= 6
    optimizer.tell(late[3], 0.5)
    assert (optimizer.ask(), optimizer.result.fun) == (None, 0.5)
