"""Models that are updated between fits, and the calls that get them."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.numerics.linalg import solve_with_basis
from jaxes.planning import planner
from jaxes.strategies import get
from jaxes.surrogates import quadratic, running
from jaxes.surrogates.models import RadialBasisNetwork
from jaxes.surrogates.samples import Archive

ELLIPSOID = jaxes.problems.get("ellipsoid", 6, rotate=True)


@pytest.mark.parametrize("size", [5, 25])
def test_the_elimination_gives_the_solution_and_the_inverse_factor(size, x64):
    rows = np.random.default_rng(0).normal(size=(size + 1, 3 * size))
    gram = (rows @ rows.T)[:-1]
    solution, basis = jax.jit(solve_with_basis)(gram)
    np.testing.assert_allclose(solution, np.linalg.solve(gram[:, :-1], gram[:, -1]), atol=1e-12)
    np.testing.assert_allclose(basis, np.linalg.inv(np.linalg.cholesky(gram[:, :-1])), atol=1e-12)


def samples(count):
    x = np.random.default_rng(1).normal(size=(count, 3))
    return x, np.sum(x**2, axis=1) + np.sin(3 * x[:, 0])


def test_updates_give_the_least_squares_fit_of_all_samples_and_skip_failures(x64):
    model, (x, fitness) = RadialBasisNetwork(4, 2.0, jnp.ones(3), linear=True), samples(20)
    fitness[15] = np.inf

    @jax.jit
    def updated(x, fitness):
        archive = Archive.of(12, x[:12], fitness[:12])
        fit = model.running_fit(archive)._replace(samples=jnp.int32(50))
        fit = running.learned(model, fit, archive, x[12:], fitness[12:], 50).fitted
        return model._features(fit, x).T, model.predict(fit, x)

    (features, predicted), kept = updated(x, fitness), np.isfinite(fitness)
    expected = features @ np.linalg.lstsq(features[kept], fitness[kept])[0]
    np.testing.assert_allclose(predicted, expected, rtol=1e-9)


def test_a_running_quadratic_begins_as_the_usual_one_and_heeds_only_good_samples(x64):
    model, (x, fitness) = quadratic.Quadratic(jnp.ones(3)), samples(21)
    archive = Archive.of(20, x[1:], fitness[1:])

    @jax.jit
    def predictions(value):
        first = model.running_fit(archive)
        fits = model.fit(None, *archive), first.fitted, model.added(first, archive, x[0], value).fitted
        return [model.predict(fit, x) for fit in fits]

    usual, first, after_a_bad_one = predictions(1e6)
    np.testing.assert_allclose([first, after_a_bad_one], [usual, usual], rtol=1e-9)
    assert -5 < predictions(-5.0)[2][0] < first[0] - 0.5


class Planned(Exception):
    pass


def refit_of(monkeypatch, driver, strategy, **more):
    def stop(algorithm, *_):
        raise Planned(getattr(algorithm, "base", None) or algorithm)

    monkeypatch.setattr(planner, "budgeted", stop)
    with pytest.raises(Planned) as planned:
        driver(jaxes.problems.get("sphere", 10), strategy=strategy, max_evals=100, **more)
    return planned.value.args[0].refit


@pytest.mark.parametrize(("name", "period"), [("lq-cmaes", 10), ("mass", 25)])
def test_only_sweeps_and_solve_refit_rarely_by_default(monkeypatch, name, period):
    assert refit_of(monkeypatch, jaxes.sweep, name) == period
    assert refit_of(monkeypatch, jaxes.sweep, get("restarts", base=name)) == period
    assert refit_of(monkeypatch, jaxes.solve, name, key=jax.random.key(0)) == period
    assert refit_of(monkeypatch, jaxes.sweep, get(name, refit=1)) == 1
    assert refit_of(monkeypatch, jaxes.sweep, name, simulate=jaxes.SimulatedCluster(workers=2)) is None
    assert refit_of(monkeypatch, jaxes.minimize, name) is None


@pytest.mark.slow
def test_rare_refits_cost_few_evaluations():
    problem, grid = jaxes.problems.get("rosenbrock", 5), {"refit": [1, None]}
    runs = jaxes.sweep(problem, strategy="lq-cmaes", grid=grid, seeds=32, max_evals=1000, target=1e-8)
    careful, rare = np.nanmedian(runs.evals_to_target, axis=1)
    assert (runs.success.mean(axis=1) > 0.7).all()
    assert careful != rare < 1.2 * careful


def test_the_default_network_solves_an_ellipsoid_on_which_the_papers_is_slow():
    grid = {"k_means": [False, True]}
    runs = jaxes.sweep(ELLIPSOID, strategy="mass", grid=grid, seeds=8, max_evals=2500, target=1e-8)
    assert runs.success[0].all()
    assert runs.success[1].sum() <= 2


def test_a_model_of_the_users_cannot_be_updated():
    class Own:
        fit = predict = print

    with pytest.raises(ValueError, match="refit belongs to the built-in models"):
        get("mass", model=Own(), refit=5)


@pytest.mark.parametrize("name", ["lq-cmaes", "mass"])
def test_a_sweep_stored_in_format_2_keeps_its_method(tmp_path, name):
    """The files are of commit b42230a, after 230 evaluations. A state with a running fit would be refused."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / f"models-v2-{name}.sqlite", tmp_path)
    problem = jaxes.problems.get("rosenbrock", 5)
    resumed = jaxes.sweep(problem, strategy=name, seeds=2, max_evals=260, checkpoint=path)
    assert resumed.nfev.tolist() == [260, 260]
    if name == "mass":  # As that commit went on. The course of lq-cmaes depends on rounding.
        np.testing.assert_allclose(resumed.fun, [2.435123, 2.119215], rtol=0.01)
