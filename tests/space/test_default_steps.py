"""The first step of each variable, without `sigma0`."""

import numpy as np
import pytest

from jaxes import Space


def steps(x0=None, **arguments):
    return Space(x0, **arguments, dtype=float)._region.scale


@pytest.mark.parametrize(
    "x0",
    [[30, 2e-5, 2e-11], [-4e5, 0.03], [1, 4, 0.1], [2.71828e-9, -3.14159e6, 1.41421], [500] * 9 + [1e-7]],
)
def test_variables_of_different_sizes_each_get_a_quarter_of_their_own(x0):
    np.testing.assert_allclose(steps(x0), np.abs(x0) / 4)


@pytest.mark.parametrize("dim", [10, 40, 1000])
@pytest.mark.parametrize("draw", ["standard_normal", "random"])
def test_entries_that_are_small_by_chance_get_the_step_of_the_rest(draw, dim):
    generator = np.random.default_rng(0)
    starts = [getattr(generator, draw)(dim) for _ in range(100)]
    assert np.mean([np.allclose(steps(x0), np.abs(x0).max() / 4) for x0 in starts]) >= 0.8


def test_a_networks_zero_biases_move_as_its_weights_do():
    weights = np.random.default_rng(0).normal(0, 0.3, (4, 8))
    np.testing.assert_allclose(steps({"b": np.zeros(8), "w": weights}), np.abs(weights).max() / 4)


def test_weights_keep_one_step_beside_a_variable_in_other_units():
    weights = np.random.default_rng(0).normal(0, 0.3, 30)
    found = steps({"rate": 1e-9, "w": weights, "young": 2e11})
    np.testing.assert_allclose(found, [2.5e-10, *[np.abs(weights).max() / 4] * 30, 5e10])


@pytest.mark.parametrize(
    ("x0", "step"), [([0, 0], 1), ([0, -8e-9], 2e-9), ([0, 2e6, 1e-3], 1), ([1e-320, 2], 0.5)]
)
def test_a_zero_does_not_freeze(x0, step):
    assert steps(x0)[0] == step


@pytest.mark.parametrize("huge", [1e6, 1e20, 1e300, np.finfo(float).max])
def test_bounds_that_stand_for_none_do_not_set_the_step(huge):
    np.testing.assert_allclose(steps([2, 8e-6], lower=-huge, upper=huge), [0.5, 2e-6])
    np.testing.assert_allclose(steps([2, 8e-6], lower=0, upper=huge), [0.5, 2e-6])


def test_a_box_that_means_something_does():
    np.testing.assert_allclose(steps([1, 1e-3], lower=[-5, 0], upper=[5, 1]), [2.5, 0.25])


def test_without_x0_a_run_starts_near_zero_between_endless_bounds():
    region = Space(lower=[-1e20, 0], upper=[1e20, 8], dtype=float)._region
    np.testing.assert_allclose(np.array([region.low, region.high]) * region.scale[None], [[-2, 0], [2, 8]])
