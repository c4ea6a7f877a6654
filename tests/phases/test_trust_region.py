import numpy as np
import pytest
from scipy.optimize import rosen

from jaxes.numerics.arrays import on_host
from jaxes.phases.trust import quadratics, resolution
from jaxes.phases.trust.quadratics import Quadratics
from jaxes.phases.trust.search import Purpose, TrustRegion
from jaxes.phases.trust.subproblem import Walls, best_step

GENERATOR = np.random.default_rng(0)


def searched(function, x0, lower=-np.inf, upper=np.inf):
    """The last state, and the points."""
    points, sides = [np.array(x0, float)], (np.full(len(x0), lower), np.full(len(x0), upper))
    with on_host():
        first = np.ravel(function(points[0]))
        search = TrustRegion.at(points[0], len(first) - 1).told(points[0], first, True)
        while not search.ended:
            for point in [search.offer(row, sides, None) for row in range(search.size)]:
                search = search.told(point, np.ravel(function(point)), True)
                points.append(point)
            search = search.advanced(sides)
    return search, np.array(points)


@pytest.mark.parametrize(
    ("rounded", "grid"),
    [
        (lambda value: float(f"{value:.6g}"), 1e-4),
        (lambda value: 36 - round(value, 3), 1e-3),
        (lambda value: float(np.float32(value)), 2.0**-19),
        (float, 0),
    ],
)
def test_the_spacing_of_the_values_is_found(rounded, grid):
    values = np.array([rounded(value) for value in 20 + np.logspace(-2, 3, 12) / np.pi])
    assert resolution.spacing(values, values[0]) == pytest.approx(grid)


def test_exact_values_near_a_round_one_are_not_taken_for_rounded():
    assert resolution.spacing(1 + np.logspace(-12, -6, 7) / np.pi, 1 + 1e-12 / np.pi) == 0


def test_the_models_of_a_quadratic_are_exact():
    slope, half, steps = (
        GENERATOR.normal(size=3),
        GENERATOR.normal(size=(3, 3)),
        GENERATOR.normal(size=(45, 3)),
    )
    values = steps @ slope + np.sum((steps @ half) ** 2, axis=1) / 2
    blank = Quadratics(np.zeros(1), np.zeros((1, 3)), np.zeros((1, 3, 3)))
    models, _ = quadratics.fitted(blank, steps, values[:, None], np.zeros(1), np.ones(1))
    np.testing.assert_allclose(models.slopes[0], slope, atol=1e-4)
    np.testing.assert_allclose(models.curvatures[0], half @ half.T, atol=1e-4)


def test_a_step_ends_on_a_constraint_and_a_bound_with_the_right_multiplier():
    models = Quadratics(np.array([0, -0.3]), np.array([[-2.0, -1.0], [1.0, 0.0]]), np.zeros((2, 2, 2)))
    step, multipliers, restores = best_step(models, Walls.of(np.eye(2), np.ones(2), np.array([5, 0.4])))
    np.testing.assert_allclose([*step, *multipliers], [0.3, 0.4, 2], atol=1e-6)
    assert not restores


def test_it_settles_on_a_curved_constraint_from_outside():
    search, points = searched(lambda x: [x.sum(), x @ x - 3], [4, -1, 2])
    assert search.move.purpose == Purpose.SETTLED
    assert search.samples.here[1] <= 0
    np.testing.assert_allclose(search.samples.point, -1, atol=1e-4)
    assert len(points) < 50


def test_on_six_digits_it_takes_no_step_below_them():
    search, points = searched(lambda x: float(f"{1 + rosen(x):.6g}"), [-1.2, 1, 0.5], -2, 2)
    assert (search.move.purpose, search.precision) == (Purpose.SETTLED, pytest.approx(5e-6, rel=0.5))
    assert search.samples.here[0] < 1 + 1e-4
    assert min(abs(points[:row] - points[row]).max(axis=1).min() for row in range(1, len(points))) > 1e-5
    assert abs(points).max() <= 2


@pytest.mark.parametrize(
    "function",
    [lambda x: 3 + x @ x + GENERATOR.normal(), lambda x: 0.0, lambda x: np.nan, lambda x: x.sum()],
    ids=["noisy", "flat", "failing", "unbounded"],
)
def test_it_soon_gives_up_where_there_is_nothing_to_settle_on(function):
    search, points = searched(function, [1, 2, 3])
    assert search.move.purpose == Purpose.GIVEN_UP
    assert len(points) < 80


def test_a_wild_value_does_not_spoil_the_models():
    search, points = searched(lambda x: 1e12 if x[0] < 0.9 else np.sum(np.cosh(x - 1)) - 1, [9, 3])
    assert points[:, 0].min() < 0.9
    assert search.samples.here[0] == pytest.approx(1)
