"""A space is the same whether its numbers are known or traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.space.space import region_of

DRAWS = np.random.default_rng(0)
STARTS = {
    "zeros": np.zeros(3),
    "typed": np.array([50, 1e-5, 0, 1e-11]),
    "typed alike": np.array([1.2, 0.5, -3]),
    "few drawn": DRAWS.normal(size=5),
    "drawn": DRAWS.normal(size=40),
    "crowds": np.concatenate([DRAWS.normal(size=20), [0, 3e4], 1e-6 * DRAWS.normal(size=20)]),
    "layers": {"w": 30 * DRAWS.normal(size=(3, 4)), "b": np.zeros(9), "v": DRAWS.normal(size=9), "c": 1e-7},
}


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.parametrize("bounds", [{}, {"lower": -1e5}, {"lower": -1e5, "upper": 1e5}])
@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.full)])
def test_the_default_steps_and_the_box_are_the_same(name, bounds, wide):
    with jax.enable_x64(wide):
        known, traced = jaxes.Space(STARTS[name], **bounds), jax.jit(jaxes.Space)(STARTS[name], **bounds)
    for first, second in zip(*(jax.tree.leaves(region_of(space)) for space in (known, traced)), strict=True):
        assert first.dtype == second.dtype
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-6 * np.abs(np.nan_to_num(first)).max())


def test_an_own_loop_starts_from_traced_values_and_invalid_ones_give_nan():
    strategy = jaxes.strategies.get("cmaes")

    def first(x0, upper):
        state = strategy.init(jax.random.key(0), jaxes.Space(x0, sigma0=0.5, lower=-2, upper=upper))
        return strategy.mean(state), strategy.ask(jax.random.key(1), state)[0].x

    plans = jnp.array([[0.0, 1.0, -2.0]] * 2)
    means, candidates = jax.jit(jax.vmap(first))(plans, jnp.array([1.0, -3.0]))
    np.testing.assert_allclose(means[0], plans[0], atol=1e-6)
    assert (candidates[0] >= -2).all()
    assert (candidates[0] <= 1).all()
    assert np.isnan(candidates[1]).all()


def test_traced_bounds_are_rounded_inwards(x64):
    lower, upper = region_of(
        jax.jit(lambda side: jaxes.Space([0.0], lower=-side, upper=side, dtype="float32"))(0.1)
    ).limits
    assert 0.0999999 < float(upper[0]) == -float(lower[0]) < 0.1
