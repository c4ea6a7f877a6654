import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxes import problems

TEXTBOOK = {
    "sphere": lambda x: sum(v**2 for v in x),
    "weighted-sphere": lambda x: sum((i + 1) * v**2 for i, v in enumerate(x)),
    "ellipsoid": lambda x: sum(1e6 ** (i / (len(x) - 1)) * v**2 for i, v in enumerate(x)),
    "rosenbrock": scipy.optimize.rosen,
    "schwefel-1.2": lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x))),
    "ackley": lambda x: (
        20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x)))
    ),
    "rastrigin": lambda x: 10 * len(x) + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
    "step": lambda x: np.sum(np.round(x) ** 2),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_values_match_the_textbook_formulas(name):
    x = np.random.default_rng(0).uniform(-5, 5, (20, 7))
    np.testing.assert_allclose(problems.get(name, dim=7)(x), [TEXTBOOK[name](row) for row in x], rtol=1e-13)


def test_kowalik_has_the_published_optimum():
    problem = problems.get("kowalik")
    assert problem([0.1928, 0.1908, 0.1231, 0.1358]) == pytest.approx(3.07485988e-4, rel=1e-4)
    assert problem(problem.x_opt) == pytest.approx(3.07485988e-4, rel=1e-9)


@pytest.mark.parametrize("name", sorted(set(problems.names()) - {"supply-network", "bridge", "lens"}))
@pytest.mark.parametrize("moved", [False, True])
def test_the_stated_optimum_is_one(name, moved):
    problem = problems.get(name, shift=moved, rotate=moved, seed=4)
    low, high = problem.start_range
    assert name == "edge-filter" or ((low < problem.x_opt) & (problem.x_opt < high)).all()
    steps = np.random.default_rng(0).normal(0, 1e-3, (50, problem.dim)) * (np.arange(50) > 0)[:, None]
    optimum, *nearby = problem(problem.x_opt + steps)
    assert optimum == pytest.approx(problem.f_opt, rel=1e-10, abs=1e-25)
    assert min(nearby) >= problem.f_opt


def test_the_seed_decides_shift_and_rotation():
    first, again, other = (problems.get("ellipsoid", shift=True, rotate=True, seed=s) for s in (1, 1, 2))
    assert first(np.ones(10)) == again(np.ones(10)) != other(np.ones(10))
    np.testing.assert_array_equal(first.x_opt, problems.get("ellipsoid", shift=True, seed=1).x_opt)


def test_rotation_keeps_lengths_and_mixes_variables():
    x = np.arange(10.0)
    assert problems.get("sphere", rotate=True)(x) == pytest.approx(x @ x)
    assert problems.get("ellipsoid", rotate=True)(np.eye(10)).min() > 100


def test_numpy_points_are_evaluated_in_float64_and_jax_points_in_their_own_dtype():
    problem = problems.get("rosenbrock", 2)
    assert problem([1, 1 + 2**-40]) == 100 * 2.0**-80
    assert problem(jnp.zeros(2)).dtype == np.float32
    assert jax.grad(problem)(jnp.zeros(2)).tolist() == [-2, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.get("rosenbrok"), "did you mean 'rosenbrock'"),
        (lambda: problems.get("rosenbrock", dim=1), "dim must be a whole number of at least 2"),
        (lambda: problems.get("kowalik", dim=5), "exactly 4 variables"),
        (lambda: problems.get("sphere", rotated=True), "did you mean 'rotate'"),
        (lambda: problems.get("sphere", condition=10), "no option 'condition'"),
        (lambda: problems.get("sphere", shift=3), "shift must be True or False"),
        (lambda: problems.get("sphere", 3)([1, 2]), "has 3 variables"),
        (lambda: problems.get("sphere", 2).draw([1, 2]), "no design to draw"),
        (lambda: problems.get("lens").draw([1, 2]), "one point of 11 variables"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
