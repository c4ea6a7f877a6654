"""`tell` with candidates that the user has replaced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SIBLINGS, SMALL

import jaxes
from jaxes.strategies import get

KEY, DIM = jax.random.key(0), 4
OPTIMUM = np.array([3.0, -2.0, 1.0, 0.5])
STRATEGIES = SMALL | {
    "selection-event": get("selection-event", parents=4),
    "halpern-automaton": get("halpern-automaton", sites=20),
    "gp": get("gp", samples=20),
}


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64():
        yield


def bowl(x):
    return ((x - OPTIMUM[None]) ** 2).sum(axis=1)


def looped(strategy, space, replace, steps, objective=bowl):
    """The last state, and the candidates as they were asked. `replace` gets and gives their points."""

    def step(state, key):
        asking, telling, own = jax.random.split(key, 3)
        candidates, state = strategy.ask(asking, state)
        edited = candidates._replace(x=replace(candidates.x, own))
        return strategy.tell(telling, state, edited, objective(edited.x)), candidates.x

    return jax.lax.scan(step, strategy.init(KEY, space), jax.random.split(KEY, steps))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.full] * (name in SIBLINGS))
        for name in [*jaxes.strategies.names(), "mixed"]
    ],
)
@pytest.mark.slow
def test_every_strategy_learns_from_the_points_that_were_evaluated(name):
    """All candidates are replaced by their halfway points to the optimum, and the values are no guide."""
    strategy, space = STRATEGIES.get(name) or get(name), jaxes.Space(np.zeros(DIM), sigma0=0.3, lower=-9)

    def distance(share):
        def replace(x, key):
            return x + share * (OPTIMUM[None] - x)

        def unrelated(x):
            return jnp.sin(1e4 * x.sum(axis=1))

        # Without a guide, the step sizes of these soon scatter.
        brief = dict.fromkeys(["plus-es", "model-assisted", "selection-event", "adaptive-lattice"], 8)
        steps = (brief | {"auto": 400, "lq-cmaes": 400, "median": 400, "leagues": 4}).get(name, 60)
        asked = looped(strategy, space, replace, steps, unrelated)[1]
        return jnp.median(jnp.sqrt(bowl(asked[-10:].reshape(-1, DIM))))

    alone, led = map(jax.jit(distance), (0.0, 0.5))
    assert led < 0.75 * alone


def test_rows_that_are_left_alone_change_nothing():
    strategy, space = get("cmaes"), jaxes.Space(np.zeros(DIM), sigma0=0.3)
    same, copied = (
        looped(strategy, space, change, 20)[0] for change in (lambda x, _: x, lambda x, _: x + 0.0)
    )
    np.testing.assert_allclose(strategy.mean(copied), strategy.mean(same), rtol=1e-12)


def test_a_replaced_point_teaches_cmaes_what_the_same_draw_would():
    """With a stretched covariance, a fixed variable, and a mean in a mirror image of the box."""
    strategy = get("cmaes", popsize=8, active=False)
    lower, upper = np.array([-9, -9, 0.2, -1]), np.array([9, 9, 0.2, 1])
    state = looped(
        strategy, jaxes.Space(np.full(DIM, 0.2), sigma0=0.2, lower=lower, upper=upper), lambda x, _: x, 25
    )[0]
    mean, box = state.search.mean, state.space._region.box
    state = state._replace(
        search=state.search._replace(mean=mean.at[2].set(2 * (box.upper + box.upper_margin)[2] - mean[2]))
    )
    (first, asked), (second, _) = (strategy.ask(jax.random.key(seed), state) for seed in (1, 2))
    # The longest draws would be clipped, so they rank last.
    fitness = (second.memo.memo.z**2).sum(axis=1)
    drawn, replaced = (
        strategy.tell(KEY, asked, own, fitness) for own in (second, first._replace(x=second.x))
    )
    for field in ("mean", "sigma", "factor", "path"):
        np.testing.assert_allclose(getattr(replaced.search, field), getattr(drawn.search, field), atol=1e-9)


@pytest.mark.parametrize("name", ["cmaes", "sep-cmaes", "vkd-cmaes", "ipop-cmaes", "snes"])
def test_bad_points_do_no_harm_and_good_ones_help(name):
    strategy, space = get(name, popsize=12), jaxes.Space(np.zeros(DIM), sigma0=0.01)

    @jax.jit
    def gap(point, used):
        def replace(x, key):
            return x.at[0].set(jnp.where(used, point + 1e-9 * jax.random.normal(key, (DIM,)), x[0]))

        return bowl(looped(strategy, space, replace, 400)[1].reshape(-1, DIM)).reshape(400, -1).min(axis=1)

    plain, good = gap(OPTIMUM, False), gap(OPTIMUM, True)
    # In so few variables, vkd-cmaes gains less than it loses by the pairs that are broken.
    assert np.argmax(good < 1e-8) < np.argmax(plain < 1e-8) * (1.5 if name == "vkd-cmaes" else 1)
    assert good.min() < 1e-8
    for bad in (np.array([1e30, 0, 0, 0]), np.full(DIM, np.nan)):
        assert 0 < np.argmax(gap(bad, True) < 1e-8) < 1.5 * np.argmax(plain < 1e-8)


def test_a_far_good_point_moves_the_mean_by_a_plausible_step():
    strategy = get("cmaes", popsize=8)
    candidates, state = strategy.ask(KEY, strategy.init(KEY, jaxes.Space(np.zeros(DIM), sigma0=1.0)))
    edited = candidates._replace(x=np.array(candidates.x))
    edited.x[3] = 1e200, 0, 0, 0
    after = strategy.tell(KEY, state, edited, np.arange(8.0) - 9 * (np.arange(8) == 3))
    assert 0.5 < strategy.mean(after)[0] < 3.4
    assert after.search.sigma < 3


def test_an_integer_or_logarithmic_variable_is_read_back():
    x0 = {"count": jaxes.Integer(1, 100, start=5), "rate": jaxes.Real(1e-6, 1, log=True, start=0.1)}
    strategy, space = get("plus-es", parents=1, popsize=4), jaxes.Space(x0)
    candidates, state = strategy.ask(KEY, strategy.init(KEY, space))
    state = strategy.tell(KEY, state, candidates._replace(x=candidates.x.at[2].set([70, 1e-5])), [1, 1, 0, 1])
    np.testing.assert_allclose(space._region.decode(state.search.parents.point), [[70, 1e-5]], rtol=1e-12)


def test_the_number_of_rows_must_stay():
    strategy = get("cmaes")
    candidates, state = strategy.ask(KEY, strategy.init(KEY, jaxes.Space(np.zeros(DIM))))
    with pytest.raises(ValueError, match=r"candidates.x has shape \(3, 4\), but ask gave \(8, 4\)"):
        strategy.tell(KEY, state, candidates._replace(x=candidates.x[:3]), np.zeros(3))
