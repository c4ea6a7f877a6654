import concurrent.futures
import threading

import jax
import numpy as np
import pytest
from scipy.optimize import rosen

import jaxes
from jaxes.strategies import get


def sphere(x):
    return ((x - 1) ** 2).sum(axis=-1)


def rastrigin(x):
    return np.sum((x - 1.3) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1.3))))


ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


def test_it_is_the_default_and_says_what_it_did():
    result = jaxes.minimize(rosen, np.zeros(4))
    assert (result.strategy, result.success) == ("auto", True)
    assert result.fun == jaxes.minimize(rosen, np.zeros(4), strategy="auto").fun < 1e-12
    assert "2 quasi-Newton descents and 1 run of CMA-ES" in result.message
    assert result.nfev < 1500
    assert jaxes.Optimizer(np.zeros(4)).result.strategy == "auto"


def test_a_budget_is_spent_on_restarts_unless_they_are_limited():
    spent = jaxes.minimize(rosen, np.zeros(3), max_evals=4000)
    assert (spent.nfev, spent.success) == (4000, True)
    assert spent.history["popsize"].max() > 7
    assert (
        jaxes.minimize(rosen, np.zeros(3), max_evals=4000, strategy=get("auto", max_restarts=0)).nfev < 1500
    )


def test_a_smooth_problem_takes_a_fraction_of_the_evaluations_of_cmaes():
    def ellipsoid(x):
        return np.sum((ROTATION @ (x - 1) * np.logspace(0, 3, 5)) ** 2)

    auto, cmaes = (jaxes.minimize(ellipsoid, np.zeros(5), target=1e-8, strategy=s) for s in ("auto", "cmaes"))
    assert auto.success
    assert auto.nfev < cmaes.nfev / 5


def holes(x):
    return np.nan if np.sin(1e6 * x.sum()) > 0.5 else sphere(x)


@pytest.mark.parametrize(
    ("function", "goal"),
    [
        (rastrigin, 1e-6),
        (lambda x: sphere(ROTATION @ x) * (1.5 + np.sin(1e9 * x.sum())), 1e-8),
        (lambda x: np.sum(np.round(10 * (ROTATION @ x - 1)) ** 2), 0),
        (lambda x: np.abs(ROTATION @ x - 1).max(), 1e-6),
        (lambda x: float(np.float32(1 + sphere(x))), 1 + 1e-6),
        (lambda x: 1e-40 * np.sum(((x - 1) * np.logspace(0, 6, 5)) ** 2), 1e-48),
        (holes, 1e-8),
    ],
    ids=["rugged", "rough", "stepped", "kinked", "few digits", "badly scaled", "failing"],
)
@pytest.mark.filterwarnings("ignore:.*float32")
def test_it_stays_sound_where_a_descent_is_useless(function, goal, request):
    # On the rough function, rounding decides between 1,000 evaluations and over 6,000.
    limit = 15_000 if request.node.callspec.id == "rough" else 5000
    for seed in range(2):
        options = {"lower": -5, "upper": 5, "target": goal, "max_evals": limit, "seed": seed}
        assert jaxes.minimize(function, np.full(5, -2.1), **options).success


def test_a_plain_or_a_compiled_objective_waits_for_no_search_to_compile(compilations):
    with compilations() as compiled:
        jaxes.minimize(sphere, np.zeros(7), lower=-3, max_evals=300)
    assert compiled == []
    with compilations() as compiled:
        assert jaxes.minimize(jax.jit(sphere), np.zeros(7), max_evals=300).fun < 1e-12
    assert not any("advance" in name or "_tell" in name for name in compiled)


def test_a_callback_is_called_about_once_a_generation():
    counts = []
    jaxes.minimize(rosen, np.zeros(4), max_evals=400, callback=lambda so_far: counts.append(so_far.nfev))
    assert counts[-1] == 400
    assert len({count // 8 for count in counts}) == len(counts) > 25


def test_it_keeps_more_workers_busy_than_its_population():
    barrier = threading.Barrier(24, timeout=20)

    def objective(x):
        barrier.wait()
        return sphere(x)

    with concurrent.futures.ThreadPoolExecutor(24) as executor:
        result = jaxes.minimize(objective, np.zeros(3), executor=executor, max_evals=240)
    assert (result.failures, result.nfev) == (0, 240)


@pytest.mark.xdist_group("auto")
@pytest.mark.slow
def test_uneven_simulated_workers_are_busy_and_solve_rosenbrock():
    cluster = jaxes.SimulatedCluster(32, "log-normal")
    problem = jaxes.problems.get("rosenbrock", 3)
    runs = jaxes.sweep(problem, 0, sigma0=1, strategy="auto", simulate=cluster, seeds=4, target=1e-8)
    assert runs.success.all()
    assert runs.utilization.min() > 0.9


@pytest.mark.parametrize(
    ("x0", "options", "described"),
    [
        (np.zeros(3), {"noise": True}, "lra-cmaes"),
        (np.zeros(3), {"constraints": 1}, "cmaes"),
        (np.zeros(3), {"constraints": 1, "max_evals": 99}, "ipop-cmaes"),
        ([0.5, jaxes.Choice(["a", "b", "c"])], {}, "cmaes"),
        (np.zeros(5000), {}, "vkd-cmaes"),
        (np.zeros(400), {"max_evals": 99}, "restarts(base=vkd-cmaes)"),
        (jaxes.Integer(np.zeros(400), 9), {}, "sep-cmaes"),
    ],
)
def test_it_turns_to_what_suits_the_problem(x0, options, described):
    assert jaxes.Optimizer(x0, **options).result.strategy == f"auto: {described}"


def test_many_variables_start_from_x0_too():
    result = jaxes.minimize(sphere, np.ones(400), max_evals=99)
    assert result.fun == 0


def test_generations_fill_the_workers_and_a_checkpoint_keeps_their_size(tmp_path):
    def run(workers, max_evals):
        with concurrent.futures.ThreadPoolExecutor(workers) as executor:
            options = {"constraints": lambda x: x[0], "checkpoint": tmp_path / "run", "max_evals": max_evals}
            return jaxes.minimize(sphere, np.zeros(2), executor=executor, **options)

    assert run(12, 240).strategy == run(2, 300).strategy == "auto: ipop-cmaes(popsize=12)"


def test_a_program_that_asks_until_none_still_works_in_generations(tmp_path):
    optimizer, sizes = jaxes.Optimizer(np.zeros(4), max_evals=2000), []
    while not optimizer.done:
        trials = list(iter(optimizer.ask, None))
        if len(sizes) < 3:
            optimizer.save(tmp_path / "saved")
            optimizer = jaxes.Optimizer.load(tmp_path / "saved")
        for trial in trials:
            optimizer.tell(trial, rosen(trial.x))
        sizes.append(len(trials))
    assert sizes[:3] == [128, 8, 8]
    assert optimizer.result.fun < 1e-8
    named = jaxes.Optimizer(np.zeros(4), max_evals=2000, strategy="auto")
    assert all(named.ask() for _ in range(300))


def test_a_saved_optimizer_without_a_budget_still_ends_on_convergence(tmp_path):
    jaxes.Optimizer(np.zeros(2)).save(tmp_path / "saved")
    optimizer = jaxes.Optimizer.load(tmp_path / "saved")
    while trial := optimizer.ask():
        optimizer.tell(trial, sphere(trial.x))
    assert optimizer.result.success
    assert optimizer.result.nfev < 1000


def test_a_trial_that_never_comes_back_does_not_hold_up_the_search():
    optimizer = jaxes.Optimizer(np.zeros(3), target=1e-10, max_evals=3000)
    while trial := optimizer.ask():
        if trial.id != 2:
            optimizer.tell(trial, sphere(trial.x))
    assert optimizer.result.success


def test_a_resumed_run_is_the_uninterrupted_one(tmp_path):
    whole = jaxes.minimize(rastrigin, np.zeros(3), max_evals=900)
    for budget in (125, 331, 900):
        resumed = jaxes.minimize(rastrigin, np.zeros(3), max_evals=budget, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.message == whole.message


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "reals"), [(20, 0), (60, 1)])
def test_it_spends_its_budget_though_a_scan_of_integers_meets_only_known_points(bits, reals):
    weights = np.random.default_rng(0).normal(size=bits)
    space = [jaxes.Integer(np.zeros(bits, int), np.ones(bits, int)), *[jaxes.Real(-1, 1)] * reals]
    result = jaxes.minimize(lambda x: weights @ x[0] + sum(np.square(x[1:])), space, max_evals=400)
    assert (result.stop, result.nfev) == ("max_evals", 400)
