import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.operators.mutation import MUTATIONS, Traits


@pytest.mark.parametrize(("parents", "coefficient"), [(1, 1.5388), (3, 1.0654)])
def test_progress_on_a_slope_is_the_mean_of_the_best_normal_order_statistics(parents, coefficient):
    strategy = jaxes.strategies.get("es", popsize=10, parents=parents, adaptation=0)
    runs = jaxes.sweep(lambda x: x[0], [0.0, 0.0], sigma0=1, strategy=strategy, seeds=64, max_evals=10_000)
    assert -runs.fun.mean() / 1000 == pytest.approx(coefficient, rel=0.01)


def test_one_plus_one_is_near_the_optimal_progress_on_the_sphere():
    """With the best step size, ln(distance) falls by 0.202 / n per evaluation."""
    runs = jaxes.sweep(
        jaxes.problems.get("sphere", 40), 1.0, sigma0=0.2, strategy="one-plus-one", seeds=32, max_evals=4000
    )
    assert 0.17 < -np.log(runs.fun / 40).mean() / 2 / 4000 * 40 < 0.21


@pytest.mark.parametrize("mutation", sorted(MUTATIONS.keys() - {"additive"}))
@pytest.mark.slow
def test_every_step_control_converges_on_the_sphere(mutation):
    strategy = jaxes.strategies.get("es", mutation=mutation, parents=3, popsize=30, mates=2)
    runs = jaxes.sweep(jaxes.problems.get("sphere", 6, shift=True), strategy=strategy, seeds=16, target=1e-20)
    assert runs.success.all()


@pytest.mark.full
@pytest.mark.parametrize(
    ("mutation", "rotate", "solves"),
    [
        ("log-normal", False, False),
        ("log-normal-n", False, True),
        ("derandomized", False, True),
        ("covariance", True, True),
    ],
)
def test_which_step_controls_learn_an_ellipsoid(mutation, rotate, solves):
    mates = 1 if mutation == "covariance" else 5
    strategy = jaxes.strategies.get("es", mutation=mutation, parents=5, popsize=35, mates=mates)
    problem = jaxes.problems.get("ellipsoid", 6, rotate=rotate)
    runs = jaxes.sweep(problem, strategy=strategy, seeds=16, target=1e-10, max_evals=40_000)
    assert (runs.success == solves).all()


@pytest.mark.parametrize(("name", "kept"), [("es", [5, 6]), ("plus-es", [1, 2])])
def test_only_plus_selection_keeps_better_parents(name, kept):
    strategy, key = jaxes.strategies.get(name, parents=2, popsize=4), jax.random.key(0)
    state = strategy.init(key, jaxes.Space([0.0]))
    for fitness in ([4, 2, 3, 1], [6, jnp.nan, 5, 7]):
        candidates, state = strategy.ask(key, state)
        state = strategy.tell(key, state, candidates, fitness)
    assert state.search.parents.fitness.tolist() == kept


def test_variables_and_step_sizes_recombine_separately():
    options = {"recombination": "discrete", "step_recombination": "intermediate", "adaptation": 0}
    strategy, key = jaxes.strategies.get("es", parents=2, **options), jax.random.key(0)
    state = strategy.init(key, jaxes.Space(np.zeros(50)))
    parents = state.search.parents
    traits = parents.traits._replace(sigma=jnp.array([[1e-4], [3e-4]]))
    search = state.search._replace(parents=parents._replace(point=parents.point.at[1].set(1), traits=traits))
    candidates, _ = strategy.ask(key, state._replace(search=search))
    np.testing.assert_allclose(candidates.memo.memo.traits.sigma, 2e-4, rtol=1e-6)
    assert set(np.round(candidates.x[1].tolist(), 2)) == {0, 1}


@pytest.mark.parametrize(("scatter", "starts"), [(False, 1), (True, 5)])
def test_scattered_parents_start_apart(scatter, starts):
    strategy = jaxes.strategies.get("es", parents=5, scatter=scatter)
    state = jax.jit(strategy.init)(jax.random.key(0), jaxes.Space(lower=[0, 0], upper=1))
    assert len(np.unique(state.search.parents.point, axis=0)) == starts


@pytest.mark.parametrize(
    ("mutation", "sigma"),
    [("log-normal-each", 2 * np.exp([-30, 1, 0, 0.5])), ("additive", [1, 2.1, 2, 2.05])],
)
def test_rules_that_mutate_each_step_size_alone(mutation, sigma):
    noise, traits = np.array([[-30, 1, 0, 0.5]], np.float32), Traits(jnp.full((1, 4), 2.0), ())
    step, traits = MUTATIONS[mutation].vary(traits, jnp.full((1, 4), 3.0), noise, 2.0)
    np.testing.assert_allclose([traits.sigma[0], step[0] / 3], [sigma, sigma], rtol=1e-5)


@pytest.mark.parametrize("name", ["es", "plus-es", "one-plus-one"])
def test_x0_is_evaluated_first(name):
    assert jaxes.minimize(np.sum, [1.0, 2.0], strategy=name, max_evals=1).x.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parents": 5, "popsize": 4}, "parents = 5 exceeds popsize = 4"),
        ({"mates": 5, "popsize": 4}, "mates = 5 exceeds popsize = 4"),
        ({"parents": 2, "mates": 3}, "mates = 3 exceeds parents = 2"),
        ({"mutation": "lognormal"}, "did you mean 'log-normal'"),
    ],
)
def test_options_that_do_not_fit_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxes.strategies.get("es", **options)


def test_parents_in_different_mirror_images_of_the_box_still_recombine_well():
    problem = jaxes.problems.get("sphere", 3)
    assert jaxes.sweep(problem, 0.5, sigma0=0.5, lower=-0.25, strategy="plus-es", target=1e-10).success.all()


def test_one_step_size_can_slide_along_a_bound_reached_from_afar():
    problem, lower = jaxes.problems.get("sphere", 8), [1, -2] * 4
    runs = jaxes.sweep(
        problem, 2.0, sigma0=1e-4, lower=lower, strategy="es", target=4 + 1e-10, max_evals=20_000
    )
    assert runs.success.all()
