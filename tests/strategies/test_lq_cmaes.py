import jax
import numpy as np
import pytest

import jaxes
from jaxes.numerics.linalg import solve_symmetric, whitening
from jaxes.operators import gaussian
from jaxes.strategies import get
from jaxes.surrogates import quadratic
from jaxes.surrogates.model_step import model_step

pytestmark = pytest.mark.xdist_group("lq-cmaes")
DIM, SIZE = 4, quadratic.sample_count(4)
fit = jax.jit(quadratic.fit)


def predictions(x, fitness, count, at):
    valid = np.arange(SIZE) < count
    model = fit(x * valid[:, None], fitness * valid, valid, np.ones(DIM))
    return np.asarray(quadratic.Quadratic(None).predict(model, at))


@pytest.mark.parametrize(("count", "terms"), [(9, 5), (16, 9), (SIZE, 15)])
def test_the_fit_is_the_papers_weighted_least_squares(count, terms, x64):
    generator = np.random.default_rng(0)
    x, at = generator.normal(size=(SIZE, DIM)), generator.normal(size=(6, DIM))
    fitness = np.sin(x).sum(axis=1) + np.exp(x[:, 0] * x[:, 1] / 3)

    def features(x):
        first, second = np.triu_indices(DIM, 1)
        return np.column_stack([np.ones(len(x)), x, x**2, x[:, first] * x[:, second]])[:, :terms]

    kept = np.argsort(fitness[:count])[: max(terms + 2, int(0.75 * (count + 1)))]
    weights = np.linspace(20, 1, len(kept))
    found = np.linalg.lstsq(weights[:, None] * features(x[kept]), weights * fitness[kept])[0]
    np.testing.assert_allclose(predictions(x, fitness, count, at), features(at) @ found, atol=1e-7)


def test_a_thin_cloud_far_from_zero_is_fitted_as_well_as_a_round_one(x64):
    generator = np.random.default_rng(1)
    z, turn = generator.normal(size=(SIZE + 6, DIM)), np.linalg.qr(generator.normal(size=(DIM, DIM)))[0]
    x, fitness = 1 + z * np.geomspace(1e-2, 1e-9, DIM) @ turn, ((z - 0.3) ** 2).sum(axis=1)
    np.testing.assert_allclose(
        predictions(x[:SIZE], fitness[:SIZE], SIZE, x[SIZE:]), fitness[SIZE:], rtol=1e-4
    )


@pytest.mark.parametrize(("lower", "upper"), [(None, None), (-np.inf, 0.35), (-3, 0.25)])
def test_the_step_goes_to_the_optimum_within_the_bounds(lower, upper, x64):
    space = jaxes.Space(np.zeros(DIM), sigma0=1, lower=lower, upper=upper)
    region, x = space._region, np.random.default_rng(2).normal(size=(SIZE, DIM))
    model = fit(x, (x - 0.3) ** 2 @ np.arange(1.0, DIM + 1), np.ones(SIZE, bool), np.ones(DIM))
    own = gaussian.start(jax.random.key(0), region)
    reached = region.decode(own.points(jax.jit(model_step)(model, own, region)[None]))
    np.testing.assert_allclose(reached, min(0.3, upper or 1), atol=1e-8 if lower is None else 2e-3)


def test_the_linear_algebra_agrees_with_numpy(x64):
    rows = np.random.default_rng(3).normal(size=(9, 5))
    matrix, white = rows.T @ rows, rows @ whitening(rows)
    np.testing.assert_allclose(white.T @ white, np.eye(5), atol=1e-12)
    solution, definite = solve_symmetric(np.column_stack([matrix, rows[0]]))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rows[0]))
    assert definite
    assert not solve_symmetric(np.column_stack([matrix - 9 * np.eye(5), rows[0]]))[1]


def landscape(x, key):
    """A fixed variable chooses Rosenbrock, pure noise or a rotated ellipsoid, which then share their code."""
    ellipsoid, v = jaxes.problems.get("ellipsoid", DIM, rotate=True, shift=True), x["v"]
    values = [jaxes.problems.get("rosenbrock", DIM)(v), jax.random.uniform(key), ellipsoid(v)]
    return jax.numpy.stack(values)[x["kind"].astype(int)]


def simulated(kind, strategy, seeds=16, **options):
    x0, lower, upper = ({"v": np.full(DIM, v), "kind": kind} for v in (0, -np.inf, np.inf))
    cluster = jaxes.SimulatedCluster(16, "log-normal")
    arguments = {"lower": lower, "upper": upper, "strategy": strategy, "seeds": seeds, "simulate": cluster}
    return jaxes.sweep(jaxes.noisy(landscape), x0, sigma0=1, **arguments, **options)


@pytest.mark.full
@pytest.mark.parametrize(("kind", "share"), [(0, 1 / 3), (2, 1 / 20)])
def test_it_beats_generations_on_one_worker_and_on_sixteen(kind, share):
    options = {"target": 1e-8, "max_evals": 8000, "grid": {"workers": [1, 16]}}
    ours, plain = simulated(kind, "lq-cmaes", **options), simulated(kind, get("cmaes", popsize=16), **options)
    assert ours.success.mean(axis=-1).min() > 0.8
    assert (np.median(ours.time, axis=-1) < share * np.median(plain.time, axis=-1)).all()
    assert np.median(ours.utilization[1]) > 0.95


@pytest.mark.optimized
@pytest.mark.slow
def test_the_step_size_does_not_drift_under_random_fitness():
    """Over 100 generations, by less than a factor of 1.8; a single run's varies by a factor of 4."""
    runs = simulated(1, "lq-cmaes", seeds=128, max_evals=800, grid={"workers": [1, 16]})
    decades = np.log10(runs.history["sigma"][..., -1])
    assert (runs.nfev == 800).all()
    assert decades.std(axis=-1).min() > 0.3
    assert np.abs(decades.mean(axis=-1)).max() < 0.25


def test_a_result_that_is_too_late_only_trains_the_model():
    optimizer = jaxes.Optimizer([1.0, 2.0], strategy=get("lq-cmaes", trust=2, lookahead=1))
    late = optimizer.ask()
    while (
        state := optimizer._ledger._stepper.run().search
    ).gaussian.generation < 3 or state.results.held != 1:
        trial = optimizer.ask()
        optimizer.tell(trial, trial.x @ trial.x)
    optimizer.tell(late, -7.0)
    state = optimizer._ledger._stepper.run().search
    assert (state.results.held, state.archive.fitness[0], optimizer.result.fun) == (1, -7, -7)


def test_it_finds_an_optimum_beside_failures_that_hide_the_models_own():
    def cliff(x):
        return np.nan if x[0] < 0.5 else x @ x

    assert jaxes.minimize(cliff, [1.0, 2.0], strategy="lq-cmaes", max_evals=1500).fun < 0.2501


def test_mass_can_use_the_model():
    problem = jaxes.problems.get("ellipsoid", DIM, rotate=True, condition=100)
    runs = jaxes.sweep(problem, strategy=get("mass", model="quadratic"), seeds=4, max_evals=200)
    assert runs.history["model_agreement"][:, -1].min() > 0.9
    assert np.median(runs.fun) < 1e-3
    with pytest.raises(ValueError, match="centers belongs to the built-in network"):
        get("mass", model="quadratic", centers=3)
