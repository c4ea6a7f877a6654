import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

import jaxes
from jaxes.numerics.linalg import least_squares
from jaxes.strategies import get
from jaxes.strategies.classic.assisted import Archive
from jaxes.surrogates.models import RadialBasisNetwork

KEY, SPHERE = jax.random.key(0), jaxes.problems.get("sphere", 10)


@dataclasses.dataclass(frozen=True)
class Oracle:
    """Predicts sign·f(x) + offset, or noise if sign is 0."""

    sign: float
    offset: float = 0.0

    def fit(self, key, x, fitness, valid):
        return key

    def predict(self, key, x):
        return self.sign * SPHERE(x) + self.offset if self.sign else jax.random.normal(key, x.shape[:1])


@jax.jit(static_argnums=(4, 5))
def fit_and_predict(x, fitness, valid, where, farthest=False, linear=False):
    network = RadialBasisNetwork(5, 2.0, jnp.ones(3), farthest, linear, clustered=True)
    return network.predict(network.fit(KEY, x, fitness, valid), where)


@pytest.mark.parametrize(("farthest", "linear"), [(False, False), (True, False), (False, True)])
def test_the_network_matches_a_transcription_of_the_paper(x64, farthest, linear):
    generator = np.random.default_rng(0)
    x, where = generator.normal(size=(20, 3)), generator.normal(size=(8, 3))
    fitness = np.sum(x**2, axis=1) + np.sin(x[:, 0])
    centers = kmeans2(x, x[::4], iter=3, minit="matrix")[0]
    width = 2 * (cdist(x, x).max() if farthest else np.sort(cdist(x, x), axis=1)[:, 1].mean())

    def design(points):
        kernels = np.exp(-(cdist(points, centers) ** 2) / (2 * width**2))
        return np.column_stack([np.ones(len(points)), kernels, *[points] * linear])

    expected = design(where) @ np.linalg.lstsq(design(x), fitness)[0]
    padded = np.vstack([x, np.zeros((6, 3))]), np.append(fitness, np.zeros(6)), np.arange(26) < 20
    for samples in ((x, fitness, np.ones(20, bool)), padded):
        np.testing.assert_allclose(fit_and_predict(*samples, where, farthest, linear), expected, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "case", ["none", "one", "three", "duplicates", "identical", "flat", "converged", "vast"]
)
def test_awkward_data_does_not_break_the_fit(case, dtype):
    generator = np.random.default_rng(1)
    x, fitness = generator.normal(size=(20, 3)).astype(dtype), generator.normal(size=20).astype(dtype)
    valid = np.arange(20) < {"none": 0, "one": 1, "three": 3}.get(case, 20)
    if case in ("duplicates", "identical"):
        rows = np.arange(20) % (2 if case == "duplicates" else 1)
        x, fitness = x[rows], fitness[rows]
    x = 1 + x * np.finfo(dtype).eps if case == "converged" else x
    fitness = {"flat": fitness * 0 + 3, "vast": fitness * (np.finfo(dtype).max / 100)}.get(case, fitness)
    with jax.enable_x64(dtype == np.float64):
        predicted = np.asarray(fit_and_predict(x * valid[:, None], fitness * valid, valid, x))
    assert np.isfinite(predicted).all()
    if case not in ("converged", "vast"):
        np.testing.assert_allclose(predicted[valid], fitness[valid], rtol=1e-3)


def test_least_squares_copes_with_dependent_features(x64):
    generator = np.random.default_rng(0)
    features, targets = generator.normal(size=(4, 12)), generator.normal(size=12)
    features = np.vstack([features[:2], features[0] - features[1], np.zeros(12), features[2:]])
    expected = np.linalg.lstsq(features.T, targets)[0] @ features
    np.testing.assert_allclose(least_squares(features, targets)[0] @ features, expected, atol=1e-12)


def test_the_archive_keeps_the_newest_successes():
    archive = Archive(jnp.zeros((3, 1)), jnp.zeros(3), jnp.zeros(3, bool))
    for values, kept in [
        ([np.inf], []),
        ([1, np.inf, 2], [2, 1]),
        ([3], [3, 2, 1]),
        ([4, 5, 6, 7], [7, 6, 5]),
    ]:
        archive = archive.add(jnp.array(values, float)[:, None], jnp.array(values, float))
        assert archive.fitness.tolist() == archive.x[:, 0].tolist() == kept + [0] * (3 - len(kept))
        assert archive.valid.sum() == len(kept)


@pytest.mark.slow
def test_without_preselection_it_is_the_strategy_it_wraps():
    base = get("cmaes")
    plain, wrapped = (
        jaxes.sweep(SPHERE, strategy=strategy, seeds=4, max_evals=200)
        for strategy in (base, get("model-assisted", base=base, preselect=10))
    )
    np.testing.assert_allclose(wrapped.fun, plain.fun, rtol=1e-9)


def test_fixed_preselection_evaluates_the_best_of_the_pool():
    """On a slope with a perfect model, a (1, 1) strategy gains the mean of the best of 10 normals."""

    class Slope:
        def fit(self, key, x, fitness, valid):
            return None

        def predict(self, fitted, x):
            return x[:, 0] + 2

    options = {"popsize": 1, "parents": 1, "mutation": "log-normal", "adaptation": 0}
    strategy = get("model-assisted", preselect=10, control="fixed", model=Slope(), **options)
    runs = jaxes.sweep(lambda x: x[0], [0.0], sigma0=1, strategy=strategy, seeds=64, max_evals=1005)
    assert -runs.fun.mean() / 1000 == pytest.approx(1.5388, rel=0.01)
    np.testing.assert_allclose(runs.history["model_error"][:, -1], 4)
    np.testing.assert_array_equal(runs.fun, runs.x[:, 0])


@pytest.mark.parametrize("name", [pytest.param("sphere", marks=pytest.mark.full), "weighted-sphere"])
def test_mass_ends_far_below_median(name, pytestconfig):
    problem = jaxes.problems.get(name, 10, shift=True, rotate=True)
    seeds = 32 if pytestconfig.getoption("full") else 8
    assisted, plain = (
        np.median(jaxes.sweep(problem, strategy=strategy, seeds=seeds, max_evals=1000).fun)
        for strategy in ("mass", get("median", parents=1))
    )
    assert assisted <= plain / 1000


@pytest.mark.parametrize("sign", [pytest.param(0, marks=pytest.mark.full), -1])
@pytest.mark.xdist_group("useless")
def test_a_useless_or_lying_model_costs_little(sign):
    plain, assisted = (
        jaxes.sweep(SPHERE, strategy=strategy, seeds=32, target=1e-10)
        for strategy in (get("median", parents=1), get("mass", model=Oracle(sign)))
    )
    assert assisted.success.all()
    assert np.median(assisted.nfev) <= 1.5 * np.median(plain.nfev)


def test_without_control_a_lying_model_ruins_the_run():
    strategy = get("mass", model=Oracle(-1), control="fixed")
    runs = jaxes.sweep(SPHERE, strategy=strategy, seeds=8, target=1e-10, max_evals=5000)
    assert not runs.success.any()
    assert (runs.history["model_agreement"][:, -1] < -0.5).all()


def test_a_model_sees_no_failed_evaluation():
    seen = []

    class Spy(Oracle):
        def fit(self, key, x, fitness, valid):
            jax.debug.callback(lambda *data: seen.append(data), x, fitness, valid)

    strategy = get("mass", model=Spy(1))
    result = jaxes.minimize(
        lambda x: np.nan if x[0] < 0.5 else x @ x, np.ones(10), strategy=strategy, max_evals=200
    )
    jax.effects_barrier()
    assert result.failures > 10
    for x, fitness, valid in map(jax.device_get, seen):
        assert (x[valid, 0] >= 0.5).all()
        np.testing.assert_allclose(np.sum(x**2, axis=1), fitness, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Oracle}, "model must be an object"),
        ({"model": Oracle(1), "centers": 3}, "centers belongs to the built-in network"),
        ({"base": get("cmaes"), "parents": 3}, "parents belongs to the built-in strategy"),
        ({"centers": 9, "samples": 5}, "centers = 9 exceeds samples = 5"),
        ({"preselect": 4}, "preselect = 4 is below popsize = 8"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(pytest.fail, [0.0], strategy=get("model-assisted", **options))
