"""The model that picks a child for a front, on two bowls whose front is 0 ≤ x ≤ 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxes.strategies.pareto.screening import Screen

ENDS = np.array([[0.0, 1.0], [1.0, 0.0]])  # The members, at x = 0 and x = 1.


def bowls(row):
    return np.array([row[0] ** 2, (row[0] - 1) ** 2])


@pytest.fixture(scope="module")
def screen():
    """It has seen the options 0 and 1 of a choice without effect, and no x between 0 and 1."""
    with jax.enable_x64():
        screen, told = Screen.empty(2, 2, np.float64), jax.jit(Screen.told)
        for number, x in enumerate(np.r_[np.linspace(-2, -0.1, 8), np.linspace(1.1, 3, 8)]):
            screen = told(screen, np.array([x, number % 2]), bowls([x]))
        return screen


def picked(screen, *rows):
    with jax.enable_x64():
        place, screen = jax.jit(Screen.pick, static_argnums=3)(
            screen, np.array(rows), ENDS, 1, jnp.bool(True)
        )
        return int(place), screen


def test_it_picks_the_child_in_the_widest_gap_and_predicts_its_values(screen):
    place, after = picked(screen, [2.5, 0], [0.1, 1], [0.5, 0])
    assert place == 2
    np.testing.assert_allclose(np.asarray(after.promised)[0], bowls([0.5]), atol=0.02)


def test_it_avoids_a_gap_that_a_point_under_way_will_fill(screen):
    children = [2.5, 0], [0.5, 0], [0.25, 1]
    first, after = picked(screen, *children)
    assert (first, picked(after, *children)[0]) == (1, 2)


def test_a_first_child_with_an_unseen_option_stands(screen):
    assert picked(screen, [2.5, 2], [0.1, 1], [0.5, 0])[0] == 0


def test_it_never_picks_a_point_that_it_knows(screen):
    assert picked(screen, [-0.1, 1], [2.5, 0])[0] == 1
