"""`leagues`, `islands` and `nested`."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes.numerics import random
from jaxes.operators.population import Individuals
from jaxes.strategies import get
from jaxes.topologies import exchanges, graphs
from jaxes.topologies.sites import Sites

KEYS = jax.random.split(jax.random.key(0), 4000)


def generations(strategy, count):
    """(key, state before, candidates, fitness, state after) on the sphere, from all over ±5."""
    space = jaxes.Space(start_range=(np.full(3, -5), np.full(3, 5)), sigma0=1)

    def step(state, key):
        candidates, asked = strategy.ask(key, state)
        fitness = jnp.sum(candidates.x**2, axis=1)
        after = strategy.tell(key, asked, candidates, fitness)
        return after, (state.search, candidates, fitness, after.search)

    steps = jax.device_get(
        jax.jit(lambda: jax.lax.scan(step, strategy.init(KEYS[0], space), KEYS[:count])[1])()
    )
    return [(KEYS[t], *jax.tree.map(lambda leaf, t=t: leaf[t], steps)) for t in range(count)]


def test_leagues_match_a_transcription_of_the_paper(x64):
    size, count, popsize, sites = 4, 16, 6, Sites(0, 16)
    strategy = get(
        "leagues", populations=count, league_size=size, neighbors=4, popsize=popsize, elimination=0.4
    )
    promotions = newcomers = 0
    for key, before, candidates, fitness, after in generations(strategy, 14)[1:]:
        z, signs = (np.asarray(sites.normal(random.fold(key, n), (popsize,), float)) for n in range(2))
        picks = np.asarray(sites.integers(random.fold(key, 2), popsize, 4))
        cartesian = np.asarray(random.normal(random.fold(key, 3), (size, popsize, 3), float))
        x, table = before.parents.point, []
        for own in range(count):
            nearest = sorted(sorted(set(range(count)) - {own}, key=lambda other: abs(other - own))[:4])
            offspring = []
            for child in range(popsize):
                step = before.parents.traits.sigma[own, 0] * 1.5 ** (np.sign(signs[own, 0]) * (-1) ** child)
                along = (x[nearest[picks[own, child]]] - x[own]) * z[own, child]
                point = x[own] + step * (along if own < count - size else cartesian[own - count, child])
                np.testing.assert_allclose(candidates.x[own * popsize + child], point, atol=1e-5)
                offspring.append((fitness[own * popsize + child], *point, step))
            table.append(min(offspring))

        leagues = [sorted(table[first : first + size]) for first in range(0, count, size)]
        for upper, lower in itertools.pairwise(leagues):
            if lower[0] < upper[-1]:
                upper[-1], lower[0], promotions = lower[0], upper[-1], promotions + 1
        for league, chance in zip(leagues, random.uniform(random.fold(key, 0), (4,), float), strict=True):
            if chance < 0.4:
                league.pop()
        table = [population for league in leagues for population in league]
        ours = np.column_stack([after.parents.fitness, after.parents.point, after.parents.traits.sigma])
        np.testing.assert_allclose(ours[: len(table)], table, atol=1e-5)
        for value, *point, step in ours[len(table) :]:
            assert (value, step, np.abs(point).max() < 5, np.isin(point, x).any()) == (np.inf, 1, True, False)
            newcomers += 1
    assert min(promotions, newcomers) > 5


@pytest.mark.full
def test_leagues_solve_the_cubic_fit_rotated_or_not():
    for rotate in (np.eye(4), True):
        problem = jaxes.problems.get("polynomial-fit", rotate=rotate)
        runs = jaxes.sweep(problem, strategy="leagues", seeds=40, target=1e-10, max_evals=300 * 1000)
        assert runs.success.mean() >= 0.9


def literal_exchange(kind, islands, partner, migrants):
    """An island is a list of (fitness, tag)."""
    following = []
    for own, other in zip(islands, partner, strict=True):
        arrivals, own = sorted(islands[other])[:migrants], sorted(own)
        if kind == "move":
            own[:migrants] = arrivals
        elif own != sorted(islands[other]):
            own[::-1] = [min(pair) for pair in zip(arrivals, own[::-1], strict=False)] + own[::-1][migrants:]
        following.append(sorted(own))
    return following


def listed(residents):
    return [
        sorted(zip(*island, strict=True))
        for island in zip(residents.fitness.tolist(), residents.point.tolist(), strict=True)
    ]


@pytest.mark.parametrize(("kind", "partner"), [("move", [3, 1, 4, 0, 2]), ("copy", [1, 2, 0, 3, 0])])
def test_exchanges_match_a_transcription_in_any_order_of_the_islands(kind, partner):
    generator, exchange = np.random.default_rng(0), jax.jit(getattr(exchanges, kind), static_argnums=2)
    for _ in range(20):
        residents = Individuals(np.arange(20.0).reshape(5, 4), (), generator.random((5, 4), np.float32))
        expected = literal_exchange(kind, listed(residents), partner, 3)
        order = generator.permutation(5)
        shuffled = jax.tree.map(lambda leaf, order=order: leaf[order], residents)
        found = exchange(shuffled, np.argsort(order)[np.array(partner)[order]], 3)
        assert listed(found) == [expected[island] for island in order]


@pytest.mark.parametrize("topology", ["ring", "complete"])
def test_partners_are_neighbours_and_no_link_is_favoured(topology):
    partner = np.asarray(jax.jit(jax.vmap(lambda key: graphs.matching(key, graphs.build(topology, 7))))(KEYS))
    own = np.broadcast_to(np.arange(7), partner.shape)
    np.testing.assert_array_equal(np.take_along_axis(partner, partner, axis=1), own)
    pairs, counts = np.unique((7 * own + partner)[own < partner], return_counts=True)
    assert len(pairs) == {"ring": 7, "complete": 21}[topology]
    assert stats.chisquare(counts).pvalue > 1e-3
    assert np.mean(partner != own) > 0.6


@pytest.mark.parametrize("exchange", ["move", "copy"])
def test_migrants_travel_on_time_along_links_and_keep_their_fitness(exchange):
    strategy = get("islands", islands=5, parents=3, popsize=6, interval=3, migrants=2, exchange=exchange)
    arrivals = 0
    for generation, (_, _, candidates, fitness, after) in enumerate(generations(strategy, 12), 1):
        parents = after.inner.parents
        rows = np.abs(parents.point[:, :, None] - candidates.x[None, None]).sum(axis=3).argmin(axis=2)
        np.testing.assert_array_equal(parents.fitness, fitness[rows])
        np.testing.assert_array_equal(parents.traits.sigma, candidates.memo.memo.traits.sigma[rows])
        way = (rows // 6 - np.arange(5)[:, None]) % 5
        assert set(way.ravel()) <= ({0, 1, 4} if generation % 3 == 0 else {0})
        assert (way != 0).sum(axis=1).max() <= 2
        arrivals += np.sum(way != 0)
        if exchange == "move":
            assert sorted(parents.fitness.ravel()) == sorted(np.sort(fitness.reshape(5, 6))[:, :3].ravel())
    assert arrivals > 8


def test_a_strategy_without_individuals_migrates_whole():
    strategy = get("islands", base="cmaes", islands=2, interval=4)
    steps = generations(strategy, 4)
    for generation, (*_, after) in enumerate(steps, 1):
        same = [np.array_equal(*leaf) for leaf in (after.inner.mean, after.inner.factor)]
        assert same == [generation == 4] * 2
    assert after.best.tolist() == [steps[-1][3].min()] * 2


def test_one_island_is_the_strategy_itself():
    alone, island = (
        generations(strategy, 12)[-1][2].x for strategy in (get("es"), get("islands", islands=1))
    )
    np.testing.assert_allclose(island, alone, rtol=1e-3)


@pytest.mark.parametrize(
    "base",
    [
        pytest.param(
            name, marks=[pytest.mark.full] * (name not in ("mass", "selection-event", "lattice", "nested"))
        )
        for name in jaxes.strategies.names()
    ],
)
def test_any_strategy_fits_on_islands(base):
    strategy, space = get("islands", base=base, islands=2), jaxes.Space(np.zeros(2), lower=-1)

    def step(key):
        state = strategy.init(key, space)
        candidates, asked = strategy.ask(key, state)
        return state, strategy.tell(key, asked, candidates, candidates.x[:, 0])

    before, after = jax.eval_shape(step, KEYS[0])
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)


@pytest.mark.parametrize("plus", [False, True])
@pytest.mark.parametrize("mates", [1, 2])
def test_nested_populations_descend_from_the_best_after_their_isolation(plus, mates):
    options = {"populations": 6, "mate_populations": mates, "plus": plus, "interval": 2}
    # Large fixed steps often make a population worse, so that the two kinds of selection differ.
    strategy = get("nested", parents=3, popsize=4, adaptation=0, **options)
    elders, mixed, outlived = [], 0, 0
    for generation, (*_, fitness, after) in enumerate(generations(strategy, 30), 1):
        selected, found = np.sort(fitness.reshape(6, 4))[:, :3].tolist(), after.inner.parents.fitness.tolist()
        if generation % 2:
            assert found == selected
            continue
        elders = sorted(selected + elders * plus, key=np.mean)[:2]
        assert all(
            value in pair for own in found for value, pair in zip(own, zip(*elders, strict=True), strict=True)
        )
        mixed += sum(own not in elders for own in found)
        outlived += elders[0] not in selected
    assert (mixed > 0, outlived > 0) == (mates == 2, plus)


def test_the_outer_level_alone_can_adapt_the_step_size():
    strategy = get("nested", adaptation=0, interval=2, step_factor=2)
    runs = jaxes.sweep(
        jaxes.problems.get("sphere", 4),
        strategy=strategy,
        grid={"step_factor": [1, 2]},
        seeds=4,
        target=1e-12,
    )
    assert runs.success.tolist() == [[False] * 4, [True] * 4]


def test_preselection_keeps_each_candidate_in_its_own_row():
    class Sphere:
        def fit(self, key, x, fitness, valid):
            return None

        def predict(self, fitted, x):
            return jnp.sum(x**2, axis=1)

    base = get("lattice", topology=[[]] * 4, popsize=2, mutation="log-normal", adaptation=0)
    strategy = get("model-assisted", base=base, model=Sphere(), control="fixed", preselect=30)
    for _, before, candidates, *_ in generations(strategy, 4)[1:]:
        np.testing.assert_array_equal(candidates.memo.memo.inner.mate, np.arange(8) // 2)
        assert np.isfinite(before.inner.parents.fitness).all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("leagues", {"populations": 50}, "not a multiple of league_size"),
        ("islands", {"base": "cmaess"}, "unknown base 'cmaess'; did you mean 'cmaes'"),
        ("islands", {"base": "cmaes", "mutation": "rechenberg"}, "'cmaes' has no option 'mutation'"),
        ("islands", {"base": "cmaes", "migrants": 2}, "migrants = 2 exceeds the 1"),
        ("islands", {"topology": [[1], []], "exchange": "move"}, "each link at both ends"),
        ("nested", {"base": "cmaes", "step_factor": 2}, "step_factor needs a base with individuals"),
        ("nested", {"mate_populations": 3}, "exceeds parent_populations"),
        ("nested", {"parent_populations": 9}, "exceeds populations"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(pytest.fail, [0.0], strategy=get(name, **options))
