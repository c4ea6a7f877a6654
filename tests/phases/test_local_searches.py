"""The local searches of `auto`, driven by hand in NumPy."""

import numpy as np
import pytest
import scipy.optimize

import jaxes
from jaxes.core.outcome import Outcome
from jaxes.numerics.arrays import on_host
from jaxes.phases.descent import Descent
from jaxes.phases.line_search import Line, parabola
from jaxes.phases.scan import Scan
from jaxes.space.space import region_of


@pytest.fixture(autouse=True)
def _in_numpy():
    with on_host():
        yield


def descended(function, x0):
    region = region_of(jaxes.Space(x0, dtype="float64"))
    descent, count = Descent.at(np.array(x0, float), np.ones(len(x0)), brief=False), 0
    while not descent.ended:
        values = np.full(2 * len(x0), np.inf)
        values[: descent.size] = [
            function(point) for point in descent.propose(region, len(values))[: descent.size]
        ]
        descent, count = descent.update(region, Outcome(values), np.inf), count + descent.size
    return descent, count


def scanned(function, center):
    ends = np.full(len(center), -5.0), np.full(len(center), 5.0)
    scan, count = Scan.through(center, np.float64(function(center)), ends, np.int32(0), eager=False), 0
    while not scan.ended:
        scan, count = (
            scan.update(None, Outcome(np.array([function(scan.propose(None, 1)[0])])), np.inf),
            count + 1,
        )
    return scan, count


def test_a_parabola_has_its_vertex_and_depth():
    places = np.array([0.0, 1.0, 5.0])
    assert parabola(places, 3 * (places - 2) ** 2) == pytest.approx((2, 3))
    assert np.isnan(parabola(places, -(places**2))).all()


@pytest.mark.parametrize("first", [1e-3, 0.7, 1e3])
def test_a_line_search_finds_the_minimum_from_any_first_trial(first):
    line = Line.start(np.float64(4), np.float64(-4), np.float64(first))
    while not line.ended:
        line = line.after((line.trial - 2) ** 2)
    assert line.values[1] < 0.1


def test_a_descent_learns_the_inverse_hessian_of_a_quadratic():
    root = np.random.default_rng(0).normal(size=(4, 4)) * np.logspace(0, 2, 4)[None]
    descent, _ = descended(lambda x: 1 + np.sum((root @ (x - 1)) ** 2) / 2, np.zeros(4))
    np.testing.assert_allclose(descent.point, 1, atol=1e-5)
    assert np.linalg.cond(root @ descent.factor.T) < 0.05 * np.linalg.cond(root)


def test_a_descent_is_about_as_quick_as_scipys_bfgs():
    descent, count = descended(scipy.optimize.rosen, np.zeros(6))
    assert descent.value < 1e-10
    assert count < 1.5 * scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(6), tol=1e-12).nfev


@pytest.mark.parametrize("function", [lambda x: 1.0, lambda x: np.inf, lambda x: np.floor(x + 0.5).sum()])
def test_a_descent_gives_up_at_once_where_there_is_no_slope(function):
    descent, count = descended(function, np.zeros(5))
    assert not descent.stationary
    assert count <= 16


def test_a_scan_finds_the_best_of_many_optima_in_each_variable():
    def waves(x):
        return np.sum((x - 1.3) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1.3))))

    scan, _ = scanned(waves, np.array([-2.7, 4.3, 0.3]))
    assert scan.helped
    np.testing.assert_allclose(scan.center, 1.3, atol=0.1)


def test_a_scan_ends_after_three_points_where_the_variables_interact():
    scan, count = scanned(lambda x: np.sum(x) ** 2, np.zeros(4))
    assert (count, scan.helped) == (3, False)
