"""Islands that differ, and the user's rules of exchange."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_custom import CrossEntropy

import jaxes
from jaxes.strategies import get

RASTRIGIN, SPHERE = jaxes.problems.get("rastrigin", 3), jaxes.problems.get("sphere", 3)
KEY, SHIFT = jax.random.key(0), [1]


def passed_on(populations, key):
    return jax.tree.map(lambda rows: jnp.roll(rows, SHIFT[0], axis=0), populations)


def after_one_generation(strategy, fitness):
    """Its state, and the points that it was told."""
    candidates, state = strategy.ask(
        KEY, strategy.init(KEY, jaxes.Space(start_range=(np.full(3, -50), 50), sigma0=1))
    )
    return jax.jit(strategy.tell)(KEY, state, candidates, fitness).search, candidates.x


@pytest.mark.parametrize(
    ("base", "options"), [("es", {"migrants": 2}), ("es", {"exchange": "move"}), ("cmaes", {})]
)
@pytest.mark.slow
def test_a_list_of_equal_bases_makes_the_runs_of_one_base(base, options):
    same, listed = (
        jaxes.sweep(RASTRIGIN, strategy=get("islands", interval=3, **options, **own), seeds=2, max_evals=1500)
        for own in ({"base": base, "islands": 4}, {"base": [base] * 4})
    )
    np.testing.assert_allclose(listed.x, same.x, atol=1e-8)
    np.testing.assert_allclose(listed.history["sigma"], same.history["sigma"], rtol=1e-6)


def test_options_may_have_a_value_for_each_island():
    strategy = get("islands", base="cmaes", popsize=[6, 10, 6], adaptation=[0, 1, 1], migrants=0)
    assert [(own.popsize, own.adaptation) for own in strategy.base] == [(6, 0), (10, 1), (6, 1)]
    state, x = after_one_generation(strategy, np.arange(22.0))
    assert x.shape == (22, 3)
    assert [(colony.inner.sigma == 1).tolist() for colony in state.colonies] == [[True, False], [False]]


def test_a_migrant_reaches_an_island_of_any_kind():
    bases = [get("plus-es", popsize=6, parents=3), get("cmaes", popsize=6), CrossEntropy(popsize=6)]
    fitness = np.array([5.0, 4, 3, 6, 7, 8] * 3) - np.repeat([0, 1, 2], 6)
    state, x = after_one_generation(get("islands", base=bases, interval=1, exchange=passed_on), fitness)
    with_parents, gaussian, custom = jax.tree.map(lambda leaf: leaf[0], state.colonies)
    np.testing.assert_allclose(with_parents.inner.parents.point, [x[14]] * 3, rtol=1e-6)
    np.testing.assert_array_equal(with_parents.inner.parents.fitness, [1] * 3)
    np.testing.assert_allclose(gaussian.inner.mean, x[2], rtol=1e-6)
    np.testing.assert_allclose(custom.guest.point, x[8], rtol=1e-6)


def test_a_slow_island_catches_up_with_a_quick_one_of_another_kind():
    def worst_gap(migrants):
        strategy = get(
            "islands", base=[CrossEntropy(popsize=8, elites=1), "cmaes"], interval=5, migrants=migrants
        )

        def generation(state, key):
            candidates, state = strategy.ask(key, state)
            fitness = (candidates.x**2).sum(axis=1)
            return strategy.tell(key, state, candidates, fitness), fitness[:8].min()

        first = strategy.init(KEY, jaxes.Space(np.full(3, 1000.0), sigma0=0.01))
        return jax.lax.scan(generation, first, jax.random.split(KEY, 150))[1][-1]

    assert worst_gap(1) < 1e-3 * worst_gap(0)


def test_a_rule_sees_the_users_units_best_first_and_migrants_keep_their_steps():
    seen = []

    def rule(populations, key):
        jax.debug.callback(seen.append, populations)
        x, fitness = passed_on(populations, key)
        return x.at[0, 1].set(jnp.array([7.0, 8, 9])), fitness

    def state_with(**options):
        strategy = get("islands", base="es", islands=2, popsize=4, parents=2, interval=1, **options)
        return after_one_generation(strategy, np.array([3.0, 1, 2, 4, 9, 8, 7, 6]))

    (alone, x), met = state_with(migrants=0), state_with(exchange=rule)[0].colonies[0].inner.parents
    np.testing.assert_allclose(seen[0].x, x[np.array([[1, 2], [7, 6]])], rtol=1e-6)
    np.testing.assert_array_equal(seen[0].fitness, [[1, 2], [6, 7]])
    sigma = alone.inner.parents.traits.sigma
    np.testing.assert_allclose(met.traits.sigma, [[sigma[1, 0], sigma[0, 1]], sigma[0]], rtol=1e-6)
    np.testing.assert_allclose(met.point[0], [x[7], [7, 8, 9]], rtol=1e-6)


def test_a_rule_is_traced_again_when_what_it_reads_has_changed():
    def sweep():
        strategy = get("islands", islands=3, interval=1, exchange=passed_on)
        return jaxes.sweep(SPHERE, strategy=strategy, seeds=1, max_evals=200).fun

    before, SHIFT[0] = sweep(), 0
    try:
        assert sweep() != before
    finally:
        SHIFT[0] = 1


def test_a_grid_reaches_the_options_of_the_bases_and_names_a_rule(tmp_path):
    def sweep(strategy, **grid):
        return jaxes.sweep(SPHERE, strategy=strategy, grid=grid, seeds=2, max_evals=300)

    mixed = get("islands", base=["cmaes", CrossEntropy()])
    runs = sweep(mixed, exchange=[passed_on], smoothing=[0.1, 0.9], **{"base.adaptation": [0.5]})
    bases = [get("cmaes", adaptation=0.5), CrossEntropy(smoothing=0.9)]
    alone = sweep(get("islands", base=bases, exchange=passed_on))
    np.testing.assert_allclose(runs.x[0, 1, 0], alone.x, rtol=1e-9)
    assert not np.allclose(runs.x[0, 0, 0], alone.x)
    runs.save(tmp_path / "runs")
    for result in (runs, jaxes.load(tmp_path / "runs")):
        assert set(result.to_dataframe()["exchange"]) == {"passed_on"}
    with pytest.raises(TypeError, match="no option 'smothing'; did you mean 'smoothing'"):
        sweep(mixed, smothing=[0.1])
    with pytest.raises(ValueError, match=r"popsize of islands would override base\.popsize"):
        sweep(get("islands", popsize=12), **{"base.popsize": [10]})


def test_an_optimizer_is_saved_with_its_islands(tmp_path):
    first = jaxes.Optimizer([1.0, 2.0], strategy=get("islands", base=["cmaes", "es"], popsize=4, interval=1))

    def asked(optimizer, count):
        for _ in range(count):
            trial = optimizer.ask()
            optimizer.tell(trial, trial.x @ trial.x)
        return trial.x

    asked(first, 11)
    first.save(tmp_path / "run")
    np.testing.assert_array_equal(asked(jaxes.Optimizer.load(tmp_path / "run"), 20), asked(first, 20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": ["es", "cmaes"], "islands": 4}, "there are 4 islands, but strategies or options for 2"),
        ({"base": ["es", "cmaes"], "popsize": [10] * 3}, "base has 2 and popsize has 3"),
        ({"base": []}, "base has 0"),
        ({"base": ["es", "cmaes"], "mutation": "rechenberg"}, "'cmaes' has no option 'mutation'"),
        ({"base": ["es", "cmaes"], "migrants": 2}, "exceeds the 1 that an island of cmaes can send"),
        ({"base": ["es", "gp"]}, "gp has no room for a migrant"),
        ({"exchange": lambda populations: populations}, "exchange must take two arguments"),
        ({"exchange": lambda populations, key: None}, "exchange returned NoneType"),
        ({"exchange": lambda own, key: (own.x[0], own.fitness)}, r"exchange returned the shapes \[\(4, 3\)"),
        ({"exchange": lambda own, key: own if own.fitness[0, 0] else None}, "It came from exchange"),
    ],
)
def test_what_cannot_work_is_named_before_any_work(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(pytest.fail, np.ones(3), strategy=get("islands", **options))
