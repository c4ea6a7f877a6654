import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.strategies import Custom

SPHERE = jaxes.problems.get("sphere", 3)


class CrossEntropy(Custom):
    elites: int = 5
    smoothing: float = 0.5

    def start(self, key, point):
        return {"mean": point, "sigma": 1.0}

    def propose(self, key, state, count):
        return state["mean"][None] + state["sigma"] * jax.random.normal(key, (count, state["mean"].size))

    def update(self, key, state, points, fitness):
        best = points[jnp.argsort(fitness)[: self.elites]]
        sigma = jnp.sqrt(jnp.mean((best - state["mean"][None]) ** 2))
        return {"mean": best.mean(axis=0), "sigma": sigma + self.smoothing * (state["sigma"] - sigma)}


def test_it_gets_bounds_failures_and_stopping_from_the_driver():
    seen = []

    def objective(x):
        seen.append(x)
        return np.nan if x[1] > 2.5 else x @ x

    result = jaxes.minimize(objective, [2.0, 2.0], sigma0=1, lower=[1, -3], strategy=CrossEntropy(popsize=20))
    assert (result.nfev, result.failures) == (len(seen), sum(x[1] > 2.5 for x in seen))
    assert result.failures > 0
    assert np.min(seen, axis=0)[0] >= 1
    assert result.success
    assert result.strategy == "CrossEntropy(popsize=20)"
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)


def test_float_options_are_swept_without_compiling_again(compilations):
    def sweep(values):
        options = {"seeds": 2, "max_evals": 700, "dtype": "float32"}
        return jaxes.sweep(SPHERE, strategy=CrossEntropy(), grid={"smoothing": values}, **options)

    sweep([0.1, 0.2])
    with compilations() as names:
        runs = sweep([0.3, 1])
    assert names == []
    assert runs.fun[0].max() < 1e-6 < runs.fun[1].min()


@pytest.mark.parametrize(
    "wrapper", ["restarts", "islands", pytest.param("nested", marks=pytest.mark.full), "model-assisted"]
)
def test_it_can_be_a_base(wrapper):
    strategy = jaxes.strategies.get(wrapper, base=CrossEntropy())
    runs = jaxes.sweep(SPHERE, strategy=strategy, seeds=2, max_evals=8000, target=1e-8)
    assert runs.strategy == f"{wrapper}(base=CrossEntropy)"
    assert runs.success.all()


def test_other_options_are_static():
    assert jax.tree.leaves(CrossEntropy(elites=2, popsize=8)) == [0.5]


def test_an_optimizer_needs_it_again_to_load(tmp_path):
    optimizer = jaxes.Optimizer([1.0, 2.0], strategy=CrossEntropy())
    trial = optimizer.ask()
    optimizer.save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="CrossEntropy holds code"):
        jaxes.Optimizer.load(tmp_path / "run.npz")
    (pending,) = jaxes.Optimizer.load(tmp_path / "run.npz", strategy=CrossEntropy()).pending
    np.testing.assert_array_equal(pending.x, trial.x)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"propose": lambda self, key, state, count: state["mean"]}, r"Odd.propose returned shape \(3,\)"),
        ({"propose": lambda self, key, state, count: (1, 2)}, r"returned tuple; .* shape \(14, 3\)"),
        ({"update": lambda self, key, state, points, fitness: None}, "Odd.update returned None"),
        ({"update": lambda self, key, state, points, fitness: state | {"sigma": fitness}}, r"float64\[14\]"),
        ({"mean": lambda self, state: state}, r"Odd.mean returned dict; return shape \(3,\)"),
        ({"metrics": lambda self, state: state}, r"Odd.metrics returned shape \(3,\) for 'mean'"),
        ({"metrics": lambda self, state: {"fun": 1}}, "Odd.metrics returned 'fun', which the history has"),
        ({"population_size": lambda self, dim: 0}, "Odd.population_size"),
        ({"update": lambda self, key, state, points, fitness, memo: state}, "Odd.propose returned no memo"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.sweep(SPHERE, strategy=type("Odd", (CrossEntropy,), method)())


def test_bad_options_are_refused():
    with pytest.raises(TypeError, match="smoothing must be a number"):
        CrossEntropy(smoothing="high")
    with pytest.raises(TypeError, match="elites must be hashable"):
        CrossEntropy(elites=[1])
    with pytest.raises(TypeError, match="option called 'mean'"):
        type("Odd", (CrossEntropy,), {"__annotations__": {"mean": float}})
    with pytest.raises(TypeError, match=r"pass CrossEntropy\(\)"):
        jaxes.sweep(SPHERE, strategy=CrossEntropy)


class Natural(Custom):
    """It needs its draws again, and a number that is no row."""

    def population_size(self, dim):
        return 4 * dim

    def start(self, key, point):
        return {"mean": point, "sigma": 1.0, "size": self.popsize}

    def propose(self, key, state, count):
        z = jax.random.normal(key, (count, state["mean"].size))
        return state["mean"][None] + state["sigma"] * z, {"z": z, "sigma": state["sigma"], "key": key}

    def update(self, key, state, points, fitness, memo):
        best = memo["z"][jnp.argsort(fitness)[: self.popsize // 3]].mean(axis=0)
        growth = jnp.exp(0.2 * (jnp.mean(best**2) * (self.popsize // 3) - 1))
        return state | {"mean": state["mean"] + memo["sigma"] * best, "sigma": memo["sigma"] * growth}

    def mean(self, state):
        return state["mean"]

    def metrics(self, state):
        return {"sigma": state["sigma"], "size": state["size"], "first": self.mean(state)[0]}


def test_it_may_keep_a_memo_and_report_a_size_a_mean_and_metrics():
    runs = jaxes.sweep(lambda x: x @ x, [6.0] * 3, sigma0=2, strategy=Natural(), seeds=2, max_evals=1200)
    assert (runs.fun < 1e-4).all()
    assert (runs.history["size"] == 12).all()
    assert runs.history["nfev"][0, 0] == 12
    np.testing.assert_allclose(runs.mean[:, 0], 2 * runs.history["first"][:, -1], rtol=1e-12)
    np.testing.assert_allclose(runs.mean, 0, atol=1e-2)


def test_its_mean_is_in_the_users_units_in_their_own_loop():
    strategy = Natural(popsize=6)
    state = strategy.init(jax.random.key(0), jaxes.Space([6.0, 4.0], sigma0=2))
    np.testing.assert_allclose(strategy.mean(state), [6, 4])
    assert strategy.ask(jax.random.key(1), state)[0].x.shape == (6, 2)


@pytest.mark.parametrize("wrapper", ["restarts", "islands"])
def test_it_keeps_all_that_as_a_base(wrapper):
    runs = jaxes.sweep(SPHERE, strategy=jaxes.strategies.get(wrapper, base=Natural()), seeds=2, target=1e-8)
    assert runs.success.all()
    assert (runs.history["size"] == 12).all()


def test_a_mean_lets_it_take_noise_and_its_memo_survives_a_checkpoint(tmp_path):
    def objective(x, key):
        return x @ x + 0.1 * np.random.default_rng(np.asarray(jax.random.key_data(key))).normal()

    def run(**more):
        return jaxes.minimize(
            jaxes.noisy(objective), [3.0, 3.0], strategy=Natural(), noise=True, max_evals=400, **more
        )

    run(checkpoint=tmp_path / "run", callback=lambda so_far: bool(so_far.nfev > 50))
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.x, run().x)
    assert resumed.x @ resumed.x < 0.2


def test_methods_of_those_names_with_other_signatures_are_its_own_affair():
    methods = {"mean": lambda self, rows, axis: rows.mean(axis), "metrics": lambda self: None}
    runs = jaxes.sweep(SPHERE, strategy=type("Odd", (CrossEntropy,), methods)(), seeds=1, max_evals=50)
    assert np.isnan(runs.mean).all()
