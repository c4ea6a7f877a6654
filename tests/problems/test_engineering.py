"""The CEC 2005 functions and Lohmann's five problems."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from optproblems import cec2005
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import jaxes
from jaxes.problems import bridge, get, least_squares, trigonometry

DESIGNS = ["polynomial-fit", "edge-filter", "supply-network", "bridge", "lens"]
# A 3-4-5 triangle on a pin and a roller, with 10 down and 2 to the right at its tip.
TRIANGLE = {
    "nodes": [(0, 0), (8, 0), (4, 3)],
    "bars": [(0, 1), (0, 2), (1, 2)],
    "loads": [(0, 0), (0, 0), (2, -10)],
    "supports": [(1, 1), (0, 1), (0, 0)],
    "movable": [(0, 0), (0, 0), (0, 1)],
}


@pytest.mark.parametrize(("number", "dim"), [(1, 100), (9, 50), (12, 50), (15, 50), (15, 2)])
def test_cec_functions_match_optproblems(number, dim):
    problem, official = get(f"cec2005-f{number}", dim), getattr(cec2005, f"F{number}")(dim)
    generator = np.random.default_rng(0)
    near = problem.x_opt + generator.normal(size=(10, dim)) * np.logspace(-9, 0, 10)[:, None]
    x = np.vstack([generator.uniform(*problem.start_range, (10, dim)), near])
    expected = [official.objective_function(list(row)) for row in x]
    np.testing.assert_allclose(problem(x), expected, rtol=1e-9)
    np.testing.assert_allclose(problem(jnp.asarray(x[:10], np.float32)), expected[:10], rtol=1e-3)
    assert np.isfinite(problem(x * 1e4)).all()


def test_weierstrass_is_accurate_where_tripling_is_worst(x64):
    x = np.add.outer([0, 0.5, 1 / 6, 1 / 54], np.logspace(-12, -2, 50)).ravel()
    expected = sum(0.5**k * (1 - np.cos(2 * np.pi * (3.0**k * x % 1))) for k in range(21))
    np.testing.assert_allclose(trigonometry.weierstrass(x), expected, atol=1e-11)


def test_the_polynomial_sines_are_exact_to_rounding_and_have_gradients(x64):
    x = np.linspace(-3, 3, 1201)
    np.testing.assert_allclose(trigonometry.sin_pi(x), np.sin(np.pi * x), atol=2e-15)
    slope = jax.grad(get("rastrigin", x.size))(jnp.asarray(x))
    np.testing.assert_allclose(slope, 2 * x + 20 * np.pi * np.sin(2 * np.pi * x), atol=1e-10)


def test_missing_cec_data_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "optproblems.cec2005", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxes\[cec\]'"):
        get("cec2005-f1")


def test_the_truss_matches_the_method_of_joints(x64):
    """Moments about the pin give the roller (10·4 + 2·3)/8 = 5.75, which leaves the pin 4.25."""
    problem, expected = get("bridge", **TRIANGLE), np.array([5.75 * 4 / 3, -4.25 * 5 / 3, -5.75 * 5 / 3])
    np.testing.assert_allclose(jax.jit(bridge.statics)(np.zeros(1), *problem._data)[2], expected)
    assert problem([0]) == pytest.approx(np.abs(expected) @ [8, 5, 5])
    assert np.isnan(problem([-3]))  # Flat, it carries nothing.


def test_an_indeterminate_truss_shares_its_load_by_stiffness(x64):
    """A weight on three wires, the outer two at 45°: the middle one carries 1/(1 + 2cos³45°)."""
    wires = {"nodes": [(0, 0), (-1, 1), (0, 1), (1, 1)], "bars": [(0, 1), (0, 2), (0, 3)]}
    held = np.array([[0, 0], [1, 1], [1, 1], [1, 1]])
    problem = get("bridge", **wires, loads=(1 - held) * [0, -1], supports=held, movable=1 - held)
    forces = jax.jit(bridge.statics)(np.zeros(2), *problem._data)[2]
    np.testing.assert_allclose(forces, np.array([0.5, 1, 0.5]) / (1 + 2**-0.5))


def test_the_network_finds_the_steiner_tree_of_a_square():
    problem = get("supply-network", houses=[(0, 1), (1, 0), (1, 1)], source=(0, 0))
    assert problem(np.zeros(4)) == pytest.approx(2 + 2**0.5)  # Each house on a pipe of its own.
    assert jaxes.minimize(problem).fun == pytest.approx(1 + 3**0.5, rel=1e-9)
    crossed = get("supply-network", houses=[(0, 1), (1, 0), (1, 1)], source=(0, 0), branches=[(0, 1), (2, 3)])
    assert jaxes.minimize(crossed).fun == pytest.approx(2 * 2**0.5, rel=1e-6)


def test_the_default_branches_can_lie_on_the_shortest_spanning_tree():
    nodes = np.random.default_rng(3).random((13, 2))
    problem = get("supply-network", houses=nodes[1:], source=nodes[0])
    spanning = minimum_spanning_tree(cdist(nodes, nodes)).sum()
    shortest = scipy.optimize.minimize(problem, np.full(22, 0.5) + np.linspace(0, 0.01, 22)).fun
    assert 3**0.5 / 2 * spanning < shortest < spanning


def test_a_prism_deflects_as_the_textbook_says():
    apex, index = np.radians(20), 1.7
    problem = get("lens", 2, aperture=1e-6, focus=(1000, 0), index=index)
    incidence = apex / 2
    leaving = np.arcsin(
        np.sin(apex) * np.sqrt(index**2 - np.sin(incidence) ** 2) - np.cos(apex) * np.sin(incidence)
    )
    miss = 1000 * np.tan(incidence + leaving - apex)
    assert problem([0, 2e-6 * np.tan(apex / 2)]) == pytest.approx(miss**2, rel=1e-6)
    assert np.isnan(problem([0, 4e-6]))  # Total reflection.


def test_a_thin_lens_has_the_lensmakers_focus():
    heights = np.linspace(-0.5, 0.5, 11)
    lens = (0.25 - heights**2) / 200  # Two faces of radius 200 in glass of index 1.5.
    assert get("lens", focus=(200, 0))(lens) < 1e-8 * get("lens", focus=(200, 0))(np.ones(11))


def test_patterns_are_counted_whichever_way_a_picture_faces():
    picture = np.zeros((9, 9), bool)
    picture[:5, 2:8] = True
    counts = least_squares.count_patterns(np.array([picture, np.rot90(picture), picture[::-1]]))
    # Inner and outer edges; then, four corners each: beside one outside, and three kinds that occur once.
    assert counts.tolist() == [[14, 14, 8, 4, 4]] * 3


def test_the_default_filter_is_accurate_but_cannot_be_exact():
    problem = get("edge-filter")
    counts, lengths = problem._data
    assert counts.shape == (72, 24)
    assert 1e-6 < problem.f_opt**0.5 < 0.01 * lengths[0]
    assert len(np.unique(counts, axis=0)) == 72


def test_a_fit_takes_the_users_points():
    x, y = np.arange(6.0), np.array([1, 0, 2, 5, 3, 9])
    problem, line = get("polynomial-fit", 2, x=x, y=y), np.polyfit(x, y, 1)
    np.testing.assert_allclose(problem.x_opt, line[::-1])
    assert problem(problem.x_opt) == pytest.approx(problem.f_opt) == np.sum((np.polyval(line, x) - y) ** 2)
    assert get("polynomial-fit", 3, x=np.arange(99), y=np.ones(99))([0, 0, 0]) == 99


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_can_be_drawn(name):
    problem = get(name)

    def drawn(share):
        low, high = problem.start_range
        ax = problem.draw(low + (high - low) * share * np.linspace(0, 1, problem.dim), Figure().subplots())
        return np.concatenate([line.get_xydata().ravel() for line in ax.lines])

    assert np.isfinite(drawn(0.3)).all()
    assert not np.array_equal(drawn(0.3), drawn(0.6))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cec2005-f9", {"dim": 101}, "covers 100 variables"),
        ("bridge", {"nodes": TRIANGLE["nodes"]}, "give bars and loads and supports too"),
        ("bridge", TRIANGLE | {"bars": [(0, 1), (0, 2)]}, "can fold in 1 way"),
        ("bridge", TRIANGLE | {"bars": [(0, 1), (0, 3)]}, r"bars\[1, 1\] is 3"),
        ("bridge", TRIANGLE | {"bars": [(0, 0)]}, "has no length"),
        ("bridge", TRIANGLE | {"loads": [0, 0, 1]}, r"must have shape \(3, 2\)"),
        ("bridge", TRIANGLE | {"loads": np.zeros((3, 2))}, "no force"),
        ("bridge", TRIANGLE | {"movable": None}, "no node is movable"),
        ("bridge", {"shift": True}, "not known"),
        ("bridge", {"dim": 3}, "exactly 14 variables"),
        ("supply-network", {"houses": [(0, np.nan), (1, 1)]}, r"houses\[0, 1\] is nan"),
        ("supply-network", {"houses": [(0, 0)]}, "two or more"),
        ("supply-network", {"houses": np.eye(3, 2), "branches": [(0, 3), (1, 2)]}, "branches must feed"),
        ("lens", {"focus": (-1, 0)}, "above zero"),
        ("polynomial-fit", {"x": [1, 2, 2, 3], "y": [0] * 4}, "3 distinct values"),
        ("polynomial-fit", {"rotate": np.ones((4, 4))}, "not a rotation"),
        ("edge-filter", {"pictures": np.full((1, 2, 2), 255), "lengths": 1}, "True or False"),
        ("edge-filter", {"pictures": np.zeros((1, 2, 2)), "lengths": 1}, "all empty"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        get(name, **options)
