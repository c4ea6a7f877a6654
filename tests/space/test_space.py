import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxes
from jaxes import Space
from jaxes.space.layout import Layout

decode = jax.jit(lambda space, points: space._region.decode(points))


@st.composite
def variable(draw):
    """(x0, sigma0, lower, upper) of any magnitude: free, one-sided, boxed or fixed."""
    unit = 10.0 ** draw(st.integers(-20, 20))
    x0 = draw(st.integers(-1000, 1000)) / 10 * unit
    room = st.sampled_from([0.0, np.inf]) | st.floats(0.01, 100)
    return x0, draw(st.floats(0.01, 100)) * unit, x0 - draw(room) * unit, x0 + draw(room) * unit


VARIABLES = st.lists(variable(), min_size=3, max_size=3).map(lambda rows: np.array(rows).T)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(variables=VARIABLES, points=arrays(np.float32, (8, 3), elements=st.floats(width=32)))
def test_any_point_decodes_to_a_finite_one_within_the_bounds(dtype, variables, points):
    x0, sigma0, lower, upper = variables
    space = Space(x0, sigma0=sigma0, lower=lower, upper=upper, dtype=dtype)
    with jax.enable_x64():
        x = np.asarray(decode(space, points[:, : space._region.dim].astype(dtype)))
    free = lower < upper
    assert x.dtype == dtype
    assert np.isfinite(x).all()
    assert ((x >= lower) & (x <= upper))[:, free].all()
    assert (x == lower.astype(dtype))[:, ~free].all()


@given(variables=VARIABLES)
def test_the_start_decodes_to_x0(variables):
    x0, sigma0, lower, upper = variables
    space = Space(x0, sigma0=sigma0, lower=lower, upper=upper, dtype=float)
    with jax.enable_x64():
        x = np.asarray(decode(space, space._region.low[None]))[0]
    assert (np.abs(x - x0) <= 1e-14 * (np.abs(x0) + sigma0)).all()


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (-1, np.inf), (-np.inf, 2), (-1e300, 2)])
def test_the_fold_is_smooth_covers_the_box_and_leaves_its_inside_alone(lower, upper, x64):
    points = np.linspace(-20, 20, 40_001)
    x = np.asarray(decode(Space([0.0], sigma0=1, lower=lower, upper=upper), points[:, None]))[:, 0]
    assert np.abs(np.diff(x)).max() < 1.001e-3
    assert np.abs(np.diff(x, 2)).max() < 3e-6
    inside = (points > lower + 0.21) & (points < upper - 0.21)
    np.testing.assert_array_equal(x[inside], points[inside])
    assert x.min() < max(lower, -10) + 1e-12
    assert x.max() > min(upper, 10) - 1e-12


LEAVES = arrays(float, array_shapes(min_dims=1, max_side=3), elements=st.floats(-9, 9))
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=2), inner, min_size=1, max_size=3)
    ),
    max_leaves=6,
)


@given(tree=TREES)
def test_a_pytree_survives_flattening(tree):
    layout = Layout.of("x0", tree)
    restored = layout.unflatten(layout.flatten("x0", tree))
    chex.assert_trees_all_equal(restored, tree)


def test_lists_of_numbers_are_arrays_and_named_tuples_are_not():
    Pair = collections.namedtuple("Pair", "a b")
    space = Space({"m": [[1, 2], [3, 4]], "p": Pair(5, (6.0, 7.0)), "r": [[8], [9, 10]]})
    shapes = jax.tree.map(lambda leaf: str(leaf.shape), space.unflatten(np.arange(10)))
    assert shapes == {"m": "(2, 2)", "p": Pair("()", "(2,)"), "r": ["(1,)", "(2,)"]}


@pytest.mark.parametrize(
    ("arguments", "scale"),
    [
        ({"x0": {"a": [0, 0], "b": 0}, "sigma0": {"a": 2, "b": 3}}, [2, 2, 3]),
        ({"lower": [0, -4], "upper": 4}, [1, 2]),
        ({"x0": [0, -8e-9]}, [2e-9, 2e-9]),
        ({"x0": [0, 0]}, [1, 1]),
        ({"x0": [0, 0], "sigma0": 5, "lower": 0, "upper": [1, 100]}, [0.5, 5]),
        ({"x0": [0, 0], "start_range": (-2, 2)}, [1, 1]),
    ],
)
def test_initial_step_sizes(arguments, scale):
    np.testing.assert_allclose(Space(**arguments, dtype=float)._region.scale, scale)


def test_a_start_range_slides_inside_a_one_sided_bound():
    space = Space(sigma0=1, lower=[7, -np.inf], upper=[np.inf, 0], start_range=(-5, 5))
    np.testing.assert_array_equal(space._region[:2], [[7, -10], [17, 0]])


def test_a_float32_x0_may_lie_on_a_float64_bound():
    assert Space(jnp.array([0.1]), lower=0, upper=0.1).dim == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0, 0, 1], "lower": [0, 0, 5], "upper": 1}, r"lower\[2\] = 5.0 is above upper\[2\] = 1.0"),
        ({"x0": {"w": [[0, 3]]}, "upper": 1}, r"x0\['w'\]\[0, 1\] = 3.0 is outside"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [1e300], "dtype": "float32"}, "finite float32"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": "abc"}, "x0 must hold real numbers"),
        ({"x0": [1j]}, "x0 must hold real numbers"),
        ({"x0": [1.0, None]}, "x0 must hold real numbers"),
        ({"x0": [0, 0], "lower": [0, None]}, "inf for no bound"),
        ({"x0": [0, 0], "lower": np.nan}, r"lower\[0\] is nan"),
        ({"x0": [0, 0], "upper": -np.inf}, r"upper\[0\] is -inf"),
        ({"x0": [0, 0], "lower": [0, 0, 0]}, r"lower has shape \(3,\)"),
        ({"x0": {"a": 0}, "lower": {"b": 0}}, "lower must be a scalar or be structured like x0"),
        ({"x0": [0, 0], "sigma0": [1, 0]}, r"sigma0\[1\] is 0.0"),
        ({"x0": [1e20], "sigma0": 1}, "too small to move"),
        ({"lower": 0, "upper": 1}, "number of variables is unknown"),
        ({"lower": [0, 0]}, "nowhere to start"),
        ({"x0": [0], "dtype": int}, "dtype must be float32 or float64"),
        ({"x0": [0], "start_range": (1, 0)}, "low first"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Space(**arguments)


def test_a_float64_space_is_not_silently_rounded():
    with pytest.raises(ValueError, match="enable_x64"):
        jaxes.strategies.get("es").init(jax.random.key(0), Space([0.0], dtype=float))
