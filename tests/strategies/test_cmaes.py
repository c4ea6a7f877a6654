import warnings

import jax
import numpy as np
import pytest

import jaxes
from jaxes.numerics.linalg import pivots
from jaxes.operators.gaussian import constants
from jaxes.strategies.cma.cmaes import CMAES, PairedCMAES

with warnings.catch_warnings(action="ignore"):
    import cma


def tutorial_update(c, state, z, fitness):
    """Equations (41) to (47) on the covariance matrix itself, with its inverse factor."""
    n, factor = len(state.mean), state.factor
    y = (z @ factor)[np.argsort(fitness)]
    whiten = np.linalg.inv(factor)
    y_w = np.maximum(c.weights, 0) @ y
    cs, cc, c1, cmu = c.sigma_cumulation, c.path_cumulation, c.rank_one_rate, c.rank_mu_rate
    ps = (1 - cs) * state.sigma_path + np.sqrt(cs * (2 - cs) * c.mu_eff) * y_w @ whiten
    chi = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    sigma = state.sigma * np.exp(cs / c.sigma_damping * (np.linalg.norm(ps) / chi - 1))
    h = ps @ ps / (1 - (1 - cs) ** (2 * (state.generation + 1))) / n < 2 + 4 / (n + 1)
    pc = (1 - cc) * state.path + h * np.sqrt(cc * (2 - cc) * c.mu_eff) * y_w
    w = np.where(c.weights < 0, c.weights * n / np.sum((y @ whiten) ** 2, axis=1), c.weights)
    decay = 1 + c1 * (1 - h) * cc * (2 - cc) - c1 - cmu * c.weights.sum()
    covariance = decay * factor.T @ factor + c1 * np.outer(pc, pc) + cmu * (w * y.T) @ y
    return state.mean + state.sigma * y_w, sigma, ps, pc, covariance


@pytest.mark.parametrize(
    ("dim", "options", "share"), [(10, {}, 0.05), (30, {"active": False}, 0.02), (10, {"popsize": 100}, 0.2)]
)
def test_each_step_follows_the_tutorial(dim, options, share, x64):
    """Exactly, but for the covariance, whose error must be a small share of its change."""
    strategy, problem = (
        jaxes.strategies.get("cmaes", **options),
        jaxes.problems.get("ellipsoid", dim, rotate=True),
    )
    ask, tell = jax.jit(strategy.ask), jax.jit(strategy.tell)
    state = strategy.init(jax.random.key(0), jaxes.Space(np.full(dim, 30.0), sigma0=1))
    for key in jax.random.split(jax.random.key(1), 150):
        before = jax.device_get(state.search)
        candidates, state = ask(key, state)
        fitness = problem(np.asarray(candidates.x))
        state = tell(key, state, candidates, fitness)
        after = jax.device_get(state.search)

        z = np.asarray(candidates.memo.memo.z)
        mean, sigma, ps, pc, covariance = tutorial_update(strategy._constants(dim), before, z, fitness)
        np.testing.assert_allclose([after.mean, after.sigma_path, after.path], [mean, ps, pc], atol=1e-9)
        np.testing.assert_allclose(after.sigma, sigma, rtol=1e-3)  # The tutorial approximates E‖N(0, I)‖.
        whiten = np.linalg.inv(before.factor)
        error = whiten.T @ (after.factor.T @ after.factor - covariance) @ whiten
        change = whiten.T @ covariance @ whiten - np.eye(dim)
        assert np.linalg.norm(error) < share * np.linalg.norm(change)
        white_path = np.linalg.solve(after.factor.T, after.path)
        assert np.linalg.norm(after.white_path - white_path) <= share * np.linalg.norm(white_path)


@pytest.mark.parametrize(("dim", "popsize"), [(2, 6), (10, 10), (40, 15), (10, 200)])
def test_constants_match_pycma(dim, popsize):
    theirs = cma.CMAEvolutionStrategy(np.zeros(dim), 1, {"popsize": popsize, "verbose": -9}).sp
    ours = constants(dim, popsize, popsize // 2, active=True)
    np.testing.assert_allclose(ours.weights, list(theirs.weights), atol=1e-12)
    np.testing.assert_allclose(
        [ours.mu_eff, ours.rank_one_rate, ours.rank_mu_rate, ours.path_cumulation],
        [theirs.weights.mueff, theirs.c1, theirs.cmu, theirs.cc],
    )


def pycma_evaluations(problem, seed):
    strategy = cma.CMAEvolutionStrategy([3.0] * 10, 1, {"seed": seed + 1, "verbose": -9})
    while strategy.best.f > 1e-8:
        x = strategy.ask()
        strategy.tell(x, problem(np.array(x)).tolist())
    return strategy.countevals


def test_it_needs_no_more_evaluations_than_pycma():
    problem = jaxes.problems.get("ellipsoid", 10, rotate=True)
    runs = jaxes.sweep(problem, 3.0, sigma0=1, seeds=31, target=1e-8)
    assert runs.success.all()
    assert np.median(runs.nfev) <= 1.1 * np.median([pycma_evaluations(problem, seed) for seed in range(11)])


def test_it_learns_a_condition_beyond_that_of_a_float64_covariance():
    problem = jaxes.problems.get("ellipsoid", 10, rotate=True, condition=1e20)
    assert jaxes.sweep(problem, 3.0, sigma0=1, seeds=31, target=1e-8).success.all()


def test_only_the_order_of_the_values_matters():
    problem = jaxes.problems.get("rosenbrock", 4)
    first, second = (
        jaxes.minimize(f, np.zeros(4), max_evals=400, strategy="cmaes")
        for f in (problem.__call__, lambda x: np.log(problem(x)))
    )
    np.testing.assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("options", [{"popsize": 2}, {"popsize": 3}, {"parents": 1}, {"popsize": 300}])
def test_unusual_population_sizes_converge_in_one_dimension(options):
    strategy = jaxes.strategies.get("cmaes", **options)
    assert jaxes.minimize(lambda x: (x - 3) ** 2, 0.0, strategy=strategy, target=1e-12).success


def test_pivots_are_the_diagonal_of_the_cholesky_factor(x64):
    factor = np.random.default_rng(0).normal(size=(6, 6))
    np.testing.assert_allclose(pivots(factor), np.diag(np.linalg.cholesky(factor.T @ factor)))


@pytest.mark.parametrize("popsize", [6, 7])
@pytest.mark.parametrize(("name", "mirrored"), [("cmaes", True), ("ipop-cmaes", "always")])
def test_mirrored_candidates_come_in_opposed_pairs(name, mirrored, popsize, x64):
    strategy, key = jaxes.strategies.get(name, popsize=popsize, mirrored=mirrored), jax.random.key(0)
    state = strategy.init(key, jaxes.Space([1.0, 2.0, 3.0], sigma0=0.5))
    steps = np.asarray(jax.jit(strategy.ask)(key, state)[0].x) - [[1, 2, 3]]
    np.testing.assert_allclose(steps[:3], -steps[-3:], atol=1e-12)
    assert np.linalg.matrix_rank(steps) == 3


def test_mirroring_saves_evaluations_on_an_ellipsoid():
    problem = jaxes.problems.get("ellipsoid", 6, rotate=True)
    runs = jaxes.sweep(problem, grid={"mirrored": [False, True]}, seeds=32, target=1e-8)
    plain, mirrored = np.median(runs.evals_to_target, axis=1)
    assert runs.success.all()
    assert mirrored < 0.97 * plain


@pytest.mark.parametrize("popsize", [6, 7])
def test_pairs_that_share_their_products_give_the_same_update(popsize, x64):
    key, space = jax.random.key(0), jaxes.Space([1.0, 2.0, 3.0], sigma0=0.5)

    def searched(strategy):
        def generation(state, key):
            candidates, state = strategy.ask(key, state)
            return strategy.tell(
                key, state, candidates, (candidates.x**2 * np.array([[1, 9, 81]])).sum(1)
            ), None

        return jax.lax.scan(generation, strategy.init(key, space), jax.random.split(key, 8))[0].search

    states = [jax.jit(searched)(kind(popsize=popsize, mirrored=True)) for kind in (CMAES, PairedCMAES)]
    for usual, paired in zip(*states, strict=True):
        np.testing.assert_allclose(paired, usual, atol=1e-12)


def test_mirrored_trials_may_be_told_in_any_order():
    means = []
    for order in (1, -1):
        optimizer = jaxes.Optimizer([1.0, 2.0, 3.0], strategy=CMAES(popsize=6, mirrored=True), seed=0)
        for _ in range(3):
            for trial in [optimizer.ask() for _ in range(6)][::order]:
                optimizer.tell(trial, float(np.sum(trial.x**2)))
        means.append(optimizer.result.mean)
    np.testing.assert_array_equal(*means)
