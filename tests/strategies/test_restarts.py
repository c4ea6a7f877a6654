import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.strategies import get
from jaxes.strategies.cma.cmaes import Samples

RASTRIGIN = jaxes.problems.get("rastrigin", 4, shift=True)
pytestmark = pytest.mark.xdist_group("minimize")


def sphere(x):
    return x @ x


def test_a_generation_in_pieces_is_that_of_a_plain_cmaes_of_its_size(x64):
    pieces, whole = get("ipop-cmaes", popsize=5, doublings=2).inner(), get("cmaes", popsize=20)
    key, region = jax.random.key(0), jax.tree.map(jnp.asarray, jaxes.Space(np.ones(4))._region)
    state, plain = pieces.start(key, region), whole.start(key, region)
    state = state._replace(schedule=state.schedule._replace(doublings=jnp.int32(2)))
    propose, update = jax.jit(pieces.propose), jax.jit(pieces.update)
    for generation in range(5):
        draws, values = [], []
        for piece in range(4):
            points, z, state = propose(jax.random.key(4 * generation + piece), state, region)
            np.testing.assert_array_equal(z[:2], -z[2:4])
            draws.append(np.float64(z))
            values.append(
                np.where(np.arange(5) == piece, np.inf, np.round(RASTRIGIN(points), -1))
            )  # With ties.
            state = update(key, state, region, z, values[-1])
        z = np.concatenate(draws)
        memo = Samples(z, z @ plain.factor)
        plain = jax.jit(whole.update)(key, plain, region, memo, np.concatenate(values))
        for ours, theirs in zip(state.gaussian, plain, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.full
def test_growing_populations_solve_what_one_run_does_not():
    once, ipop = (
        jaxes.sweep(RASTRIGIN, strategy=name, seeds=32, max_evals=40_000, target=1e-8)
        for name in ("cmaes", "ipop-cmaes")
    )
    assert once.success.mean() < 0.2
    assert ipop.success.mean() > 0.8
    history = ipop.history
    np.testing.assert_array_equal(history["popsize"], 8 * np.minimum(4 ** history["restarts"], 128))


def test_bipop_alternates_large_runs_with_small_ones_of_short_steps():
    runs = jaxes.sweep(RASTRIGIN, strategy=get("bipop-cmaes", growth=2), seeds=4, max_evals=30_000)
    for sizes in runs.history["popsize"]:
        assert sizes.max() >= 32
        assert (np.diff(sizes) < 0).any()


def test_a_budget_is_spent_unless_a_strategy_is_named():
    spent, named = (
        jaxes.minimize(sphere, [1.0, 2.0], max_evals=3000, strategy=name) for name in (None, "cmaes")
    )
    assert (spent.strategy, spent.nfev, spent.stop, spent.success) == ("auto", 3000, "max_evals", True)
    assert named.nfev < 1500
    assert jaxes.minimize(sphere, [1.0, 2.0]).nfev < 1500


def test_before_its_first_restart_it_evaluates_the_points_of_a_plain_cmaes():
    early, plain = [], []
    for seen, name in ((early, "ipop-cmaes"), (plain, "cmaes")):
        objective = lambda x, seen=seen: seen.append(x) or sphere(x)  # noqa: E731
        assert not jaxes.minimize(objective, [1.0, 2.0], max_evals=120, strategy=name).success
    assert len(early) == 120
    # The two programs may round a draw's last float32 bit differently.
    np.testing.assert_allclose(early, plain, rtol=0, atol=2e-6)


def test_no_restart_comes_between_a_run_and_a_very_fine_target():
    result = jaxes.minimize(sphere, [1.0, 2.0], max_evals=10_000, target=1e-80, strategy="ipop-cmaes")
    assert result.success
    assert jaxes.minimize(sphere, [1.0, 2.0], max_evals=10_000, target=1e-80).success
    assert result.history["restarts"][-1] == 0


def test_a_run_that_settles_far_above_the_record_is_cut_short():
    def spent_on_the_second_run(offset):
        optimizer, steps = jaxes.Optimizer([1.0, 2.0], strategy="ipop-cmaes"), [0, 0]
        while (restarts := int(optimizer._ledger._stepper.run().search.restarts)) < 2:
            for trial in list(iter(optimizer.ask, None)):
                optimizer.tell(trial, sphere(trial.x) + offset * restarts)
            steps[restarts] += 1
        return steps[1]

    assert spent_on_the_second_run(1) < 0.6 * spent_on_the_second_run(-1)


@pytest.mark.parametrize(
    ("lower", "upper", "span"), [(None, None, (1, 5)), (-9, 9, (-9, 9)), (-1e6, 1e6, (1, 5))]
)
def test_a_restart_from_x0_begins_at_a_fresh_point(lower, upper, span, x64):
    region = jaxes.Space([2.0], sigma0=1, lower=lower, upper=upper)._region.widened(np.array([4.0]))
    np.testing.assert_allclose([region.low[0], region.high[0]], span, atol=1e-5)


def test_plain_restarts_wrap_an_asynchronous_strategy_on_a_cluster():
    def two_wells(x):
        return jnp.minimum(1 + jnp.sum((x - 3) ** 2), jnp.sum((x + 3) ** 2))

    strategy, cluster = (
        get("restarts", base=get("median", parents=4)),
        jaxes.SimulatedCluster(8, "log-normal"),
    )
    arguments = {"sigma0": 0.3, "lower": -5, "upper": 5, "seeds": 4, "target": 1e-6, "max_evals": 30_000}
    runs = jaxes.sweep(two_wells, [3.0, 3.0], strategy=strategy, simulate=cluster, **arguments)
    assert runs.success.all()
    assert runs.history["restarts"][:, -1].min() >= 1


def test_max_restarts_hands_the_last_run_to_the_stop_criteria():
    result = jaxes.minimize(sphere, [1.0, 2.0], strategy=get("ipop-cmaes", max_restarts=1))
    assert (result.history["restarts"][-1], result.stop) == (1, "xtol")


@pytest.mark.parametrize("options", [{"growth": 3}, {"doublings": 17}, {"parents": 9, "popsize": 4}])
def test_impossible_schedules_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        get("ipop-cmaes", **options)
