import functools
import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes.operators import tournaments
from jaxes.strategies import get

KEYS = jax.random.split(jax.random.key(0), 20_000)


def chances_of_the_literal_tournament(fitness, survivors):
    """Every way in which the paper's loop can go, with its probability."""
    chances = {frozenset(range(len(fitness))): 1.0}
    for _ in range(len(fitness) - survivors):
        following = Counter()
        for living, chance in chances.items():
            pairs = list(itertools.combinations(sorted(living), 2))
            for one, other in pairs:
                following[living - {one if fitness[one] > fitness[other] else other}] += chance / len(pairs)
        chances = following
    return chances


def survivors_of(fitness, count, keys=KEYS):
    draw = functools.partial(tournaments.to_the_death, fitness=jnp.array(fitness), survivors=count)
    return np.asarray(jax.jit(jax.vmap(draw))(keys))


@pytest.mark.parametrize(
    ("fitness", "count"),
    [([3.0, 1, 4, 0, 5, 9, 2], 3), ([1.0, 1, np.inf, 0, np.inf, 1], 4), ([2.0, 1, 3], 1)],
)
def test_the_tournament_to_the_death_has_the_literal_loops_distribution(fitness, count):
    expected = chances_of_the_literal_tournament(fitness, count)
    found = Counter(map(frozenset, survivors_of(fitness, count).tolist()))
    assert found.keys() == expected.keys()
    if count > 1:
        counts = [(found[group], chance * len(KEYS)) for group, chance in expected.items()]
        assert stats.chisquare(*zip(*counts, strict=True)).pvalue > 1e-3


@pytest.mark.parametrize(("size", "count"), [(810, 30), (200, 70)])
def test_so_it_has_in_large_populations(size, count):
    generator = np.random.default_rng(0)

    def literal():
        living = list(range(size))
        for one, offset in generator.random((size - count, 2)):
            one = int(one * len(living))
            del living[max(one, (one + 1 + int(offset * (len(living) - 1))) % len(living))]
        return living

    fitness = generator.permutation(size).astype(np.float32)
    ours, theirs = (
        np.sort(fitness[survivors_of(fitness, count, KEYS[:600])]),
        np.array([literal() for _ in range(600)]),
    )
    assert (np.diff(ours) > 0).all()
    for place in (count // 2, -3, -1):
        assert stats.ks_2samp(ours[:, place], theirs[:, place], method="asymp").pvalue > 1e-3
    assert np.median(ours[:, -1]) > 1.5 * count  # It is not truncation.


def test_a_binary_tournament_draws_with_replacement():
    fitness = jnp.array([0.0, 4, 2, 3, 1, -1])
    won = np.asarray(tournaments.binary(KEYS[0], fitness, 20_000, 1, 4))
    assert stats.chisquare(np.bincount(won)[1:], np.array([1, 5, 3, 7]) / 16 * 20_000).pvalue > 1e-3


def test_the_sizes_of_table_2():
    assert get("selection-event")._cycle().sizes == (30, 90, 270, 810)
    for evaluate_all, evaluations in ((False, 810), (True, 90 + 270 + 810)):
        strategy, key = get("selection-event", evaluate_all=evaluate_all), KEYS[0]
        state = jax.eval_shape(strategy.init, key, jaxes.Space([0.0]))
        assert jax.eval_shape(strategy.ask, key, state)[0].x.shape == (evaluations, 1)


@pytest.mark.parametrize("period", range(1, 10))
def test_every_period_grows_to_about_810(period):
    sizes = get("selection-event", period=period, popsize=810)._cycle().sizes
    np.testing.assert_allclose(sizes, 30 * 27 ** (np.arange(period + 1) / period), rtol=0.01, atol=0.5)


def lineage(strategy, asks):
    """Each ask's points and the state after it. In 400 dimensions an offspring is nearest to its parent."""
    space = jaxes.Space(start_range=(np.full(400, -9), np.full(400, 9)), sigma0=1)

    def step(state, key):
        candidates, state = strategy.ask(key, state)
        state = strategy.tell(key, state, candidates, candidates.x[:, 0])
        return state, (candidates.x, state.search.parents.point, strategy.metrics(state.search))

    return jax.device_get(
        jax.jit(lambda: jax.lax.scan(step, strategy.init(KEYS[0], space), KEYS[:asks])[1])()
    )


def parents_of(offspring, population):
    squares = np.mean(np.square(offspring[:, None] - population[None]), axis=2)
    np.testing.assert_allclose(squares.min(axis=1), 1, atol=0.35)  # One mutation apart.
    return squares.argmin(axis=1)


def rows(points):
    return set(map(bytes, points))


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({"growth": 3, "period": 2, "evaluate_all": True}, [4, 12, 36]),
        ({"growth": 2.5, "period": 1}, [4, 10]),
        ({"growth": 1.5, "period": 3}, [4, 6, 9, 14]),
        ({"growth": 2.5, "period": 2, "parents": 6}, [6, 15, 38]),
        ({"growth": 2, "period": 2, "keep_parents": True}, [4, 12, 36]),
        ({"growth": 1.5, "period": 2, "keep_parents": True}, [4, 10, 25]),
    ],
)
def test_cycles_follow_the_papers_outline(options, sizes):
    strategy = get("selection-event", **{"parents": 4, "adaptation": 0} | options)
    keep, cycles = strategy.keep_parents, 30
    births = np.diff(sizes) if keep else np.array(sizes[1:])
    asks = births.sum() // strategy.batch_size(400)
    points, survivors, metrics = lineage(strategy, cycles * asks)
    points, survivors = points.reshape(cycles, births.sum(), 400), survivors[asks - 1 :: asks]
    extra_ranks = []
    for population, born, left in zip(survivors[:-1], points[1:], survivors[1:], strict=True):
        for offspring in np.split(born, np.cumsum(births)[:-1]):
            counts = np.bincount(parents_of(offspring, population), minlength=len(population))
            extra = counts - len(offspring) // len(population)
            assert extra.min() >= 0
            extra_ranks += np.repeat(
                (stats.rankdata(population[:, 0]) - 0.5) / len(population), extra
            ).tolist()
            population = np.vstack([population, offspring]) if keep else offspring
        assert len(rows(left)) == sizes[0]
        assert rows([population[population[:, 0].argmin()]]) <= rows(left) <= rows(population)
    if extra_ranks:  # The better of two uniform ranks has a mean of a third.
        assert np.mean(extra_ranks) == pytest.approx(1 / 3, abs=3 * 0.24 / np.sqrt(len(extra_ranks)))
    assert (metrics["generation"][-1], metrics["individuals"][-1]) == (
        cycles * len(births),
        cycles * births.sum(),
    )
    assert metrics["mean_fun"][-1] == pytest.approx(survivors[-1, :, 0].mean(), rel=1e-5)


def test_leaving_generations_unevaluated_changes_nothing():
    strategies = [get("selection-event", parents=3, period=2, evaluate_all=flag) for flag in (False, True)]
    last, every = (lineage(strategy, 4)[0] for strategy in strategies)
    np.testing.assert_allclose(last[1:], every[1:, -27:], rtol=1e-4, atol=1e-4)


def test_ce_alpha_breeds_from_tournament_winners_of_the_last_generation():
    points = lineage(get("ce-alpha", popsize=10, adaptation=0), 200)[0]
    ranks = [stats.rankdata(old[:, 0])[parents_of(new, old)] for old, new in itertools.pairwise(points)]
    counts = np.bincount(np.ravel(ranks).astype(int))[1:]
    assert stats.chisquare(counts, np.arange(19, 0, -2) / 100 * counts.sum()).pvalue > 1e-3


def test_ce_beta_keeps_the_better_half_and_gives_each_one_offspring():
    points = lineage(get("ce-beta", popsize=12, adaptation=0), 40)[0]
    population = points[:2].reshape(12, 400)
    assert len(rows(population)) == 12
    for offspring in points[2:]:
        better = population[np.argsort(population[:, 0])[:6]]
        assert sorted(parents_of(offspring, better)) == list(range(6))
        population = np.vstack([better, offspring])


def test_the_mean_fitness_is_in_the_users_sign_and_leaves_failures_out():
    values = iter([1.0, np.nan, 5.0, 6.0])
    result = jaxes.minimize(
        lambda x: next(values), [0.0], strategy=get("ce-alpha", popsize=4), maximize=True, max_evals=4
    )
    assert result.history["mean_fun"].tolist() == [4]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("selection-event", {"growth": 2, "popsize": 90}, "only one of them"),
        ("selection-event", {"growth": 1}, "must grow"),
        ("selection-event", {"popsize": 20}, "popsize = 20 is too small"),
        ("selection-event", {"popsize": 100, "keep_parents": True}, "popsize = 100 is too small"),
        ("selection-event", {"period": 500}, "too many individuals"),
        ("ce-beta", {"popsize": 7}, "is odd"),
        ("ce-alpha", {"mutation": "one-fifth"}, "cannot use mutation 'one-fifth'"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        get(name, **options)
