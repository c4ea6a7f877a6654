import math
from fractions import Fraction

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import jaxes
from jaxes.numerics import random
from jaxes.strategies import get
from jaxes.topologies import graphs, links
from jaxes.topologies.sites import Sites

KEYS = jax.random.split(jax.random.key(0), 3000)
SPACE = {"start_range": (np.full(3, -5), np.full(3, 5)), "sigma0": 1}


def as_sets(words):
    """Independent of `links.unpack`."""
    numbers = [sum(int(word) << 32 * i for i, word in enumerate(column)) for column in np.asarray(words).T]
    return [{site for site in range(number.bit_length()) if number >> site & 1} for number in numbers]


def next_nearest(near):
    return [set().union(*(near[other] for other in own)) - own - {site} for site, own in enumerate(near)]


def halperns_rule(near, fitness, decoupling="0.4", coupling="0.4"):
    def ranked(sites):
        return sorted(sites, key=lambda site: (fitness[site], site))

    following = [set(own) for own in near]
    for site, (own, beyond) in enumerate(zip(near, next_nearest(near), strict=True)):
        for other in ranked(own)[::-1][: math.floor(Fraction(decoupling) * len(own))]:
            following[site].discard(other)
            following[other].discard(site)
        for other in ranked(beyond)[: math.floor(Fraction(coupling) * len(beyond))]:
            following[site].add(other)
            following[other].add(site)
    return following


def generations(strategy, count):
    """(key, state before, candidates, fitness, state after) on a coarse landscape, which makes ties."""

    def step(state, key):
        candidates, asked = strategy.ask(key, state)
        fitness = jnp.round(jnp.sum(candidates.x**2, axis=1) * 4)
        after = strategy.tell(key, asked, candidates, fitness)
        return after, (state.search, candidates, fitness, after.search)

    steps = jax.jit(
        lambda: jax.lax.scan(step, strategy.init(KEYS[0], jaxes.Space(**SPACE)), KEYS[:count])[1]
    )()
    steps = jax.device_get(steps)
    return [(KEYS[t], *jax.tree.map(lambda leaf, t=t: leaf[t], steps)) for t in range(count)]


def test_a_generation_follows_the_papers_scheme(x64):
    sites, popsize = Sites(0, 7), 3
    strategy = get("lattice", topology="ring", sites=7, popsize=popsize, mutation="log-normal-n")
    for key, before, candidates, fitness, after in generations(strategy, 6)[1:]:
        donors = np.asarray(sites.integers(random.fold(key, 2), popsize * 3, 2)).reshape(7, popsize, 3)
        z, noise = (np.asarray(sites.normal(random.fold(key, n), (popsize, n), float)) for n in (3, 4))
        x, sigma = before.parents.point, before.parents.traits.sigma
        for site in range(7):
            offspring = []
            for child in range(popsize):
                row = site * popsize + child
                mate, draws = candidates.memo.memo.mate[row], noise[site, child]
                assert mate in ((site - 1) % 7, (site + 1) % 7)
                step = np.where(donors[site, child] == 0, sigma[site], sigma[mate])
                step = step * np.exp(draws[0] / 6**0.5 + draws[1:] / (2 * 3**0.5) ** 0.5)
                offspring.append((fitness[row], (x[site] + x[mate]) / 2 + step * z[site, child], step))
                np.testing.assert_allclose(candidates.x[row], offspring[-1][1], atol=1e-5)
            value, point, step = min(offspring, key=lambda child: child[0])
            assert after.parents.fitness[site] == value
            np.testing.assert_allclose(
                [after.parents.point[site], after.parents.traits.sigma[site]], [point, step], atol=1e-5
            )


@pytest.mark.parametrize(("sites", "decoupling", "coupling"), [(70, "0.4", "0.4"), (290, "0.7", "0.1")])
def test_halperns_rule_matches_a_transcription(sites, decoupling, coupling):
    strategy = get("halpern", sites=sites, popsize=2, decoupling=float(decoupling), coupling=float(coupling))
    for _, before, candidates, _, after in generations(strategy, 6):
        near = as_sets(before.links.links.near)
        assert all(
            mate in (near[row // 2] or {row // 2}) for row, mate in enumerate(candidates.memo.memo.mate)
        )
        expected = halperns_rule(near, after.parents.fitness, decoupling, coupling)
        assert as_sets(after.links.links.near) == expected != near
        assert as_sets(after.links.links.beyond) == next_nearest(expected)
    metrics = strategy.metrics(after)
    assert metrics["neighbors"] == pytest.approx(np.mean(list(map(len, expected))))
    assert metrics["next_nearest"] == pytest.approx(np.mean(list(map(len, next_nearest(expected)))))
    assert metrics["isolated"] == expected.count(set())
    assert metrics["first_site_neighbors"] == len(expected[0])


@pytest.mark.parametrize(
    ("sites", "threshold", "additions", "freeze"),
    [pytest.param(40, 6, 5, 1, marks=pytest.mark.full), (9, 20, 20, 1), (40, 1, 1, 3)],
)
def test_the_probabilistic_rule_matches_a_transcription(sites, threshold, additions, freeze):
    strategy = get(
        "adaptive-lattice", sites=sites, popsize=4, threshold=threshold, additions=additions, freeze=freeze
    )
    for generation, (key, before, candidates, fitness, after) in enumerate(generations(strategy, 12), 1):
        near = as_sets(before.links.links.near)
        words = np.asarray(random.bits(key, sites * min(additions, sites - 1))[0]).reshape(sites, -1)
        for site in range(sites if generation % freeze == 0 else 0):
            values, mates = fitness.reshape(sites, 4)[site], candidates.memo.memo.mate.reshape(sites, 4)[site]
            near[site] -= set(mates[values > values.min()])
            strangers = sorted(set(range(sites)) - near[site] - {site})
            for word in words[site, : len(strangers)] if len(near[site]) < threshold else ():
                near[site].add(strangers.pop(word % len(strangers)))
        assert as_sets(after.links.links.near) == near
        assert as_sets(after.links.links.beyond) == next_nearest(near)


def test_the_automaton_follows_section_2_2():
    steps = generations(
        get("halpern-automaton", sites=20, neighbors=1, mutation_rate=0.3, increment=1e-3), 10
    )
    assert all(as_sets(steps[0][1].links.near))
    np.testing.assert_array_equal(np.vstack([step[2].x for step in steps[:2]]), steps[0][1].parents.point)
    changes = []
    for _, before, candidates, fitness, after in steps[2:]:
        x, near = before.parents.point, as_sets(before.links.near)
        middles = np.array(
            [x[site] / 2 + x[mate] / 2 for site, own in enumerate(near) for mate in own or [site]]
        )
        changes += [min(child - middles, key=np.linalg.norm) for child in candidates.x]
        better, worse = np.split(np.argsort(before.parents.fitness, kind="stable"), 2)
        np.testing.assert_array_equal(after.parents.point[better], x[better])
        np.testing.assert_array_equal(after.parents.point[worse], candidates.x)
        np.testing.assert_array_equal(after.parents.fitness[worse], fitness)
        assert as_sets(after.links.near) == halperns_rule(near, after.parents.fitness)
    assert 0.9e-3 < np.abs(changes).max() < 1.01e-3
    assert np.mean(np.abs(changes) > 1e-6) == pytest.approx(0.3, abs=0.1)


def test_first_links_are_undirected_with_the_mean_degree():
    near = as_sets(jax.jit(links.at_random, static_argnums=1)(KEYS[0], 400, 5.0).near)
    assert all(site not in own and all(site in near[other] for other in own) for site, own in enumerate(near))
    assert np.mean(list(map(len, near))) == pytest.approx(5, abs=0.5)


def test_mates_are_uniform_among_the_neighbours():
    lists = [[1, 33, 39], [], *[[0]] * 38]
    holds = np.array([[member in own for own in lists] for member in range(40)])
    changing = links.Links(links.pack(holds), None)
    for choose in (graphs.read(lists).choose, lambda key, *rest: links.choose(key, changing, *rest)):
        mates = np.asarray(jax.jit(lambda choose=choose: choose(KEYS[0], Sites(0, 40), 3000))())
        assert [sorted(set(row)) for row in mates[:3]] == [[1, 33, 39], [1], [0]]
        assert stats.chisquare(np.unique(mates[0], return_counts=True)[1]).pvalue > 1e-3
    everyone = np.asarray(graphs.build("total", 4).choose(KEYS[0], Sites(0, 4), 99))
    assert [set(row) for row in everyone] == [{0, 1, 2, 3} - {site} for site in range(4)]


@pytest.mark.parametrize(
    ("topology", "size", "first", "census"),
    [
        ("ring", 6, [1, 5], (2, 2, 0)),
        ("ring", 1, [], (0, 0, 1)),
        ("torus", 30, [1, 5, 6, 24], (4, 8, 0)),
        ("torus", 7, [1, 6], (2, 2, 0)),
        ("grid", 6, [1, 3], (14 / 6, 2, 0)),
        ("torus", 100_000, [1, 399, 400, 99_600], (4, 8, 0)),
    ],
)
def test_named_topologies(topology, size, first, census):
    graph = graphs.build(topology, size)
    assert (graph.neighbors(0).tolist(), graph.census, graph.undirected) == (first, census, True)


def test_every_form_of_a_users_graph_means_the_same():
    matrix = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    forms = [
        [[1], [0, 2], [1]],
        {2: {1}, 0: (1, 1), 1: [2, 0]},
        matrix,
        matrix > 0,
        scipy.sparse.csr_array(matrix),
    ]
    assert len({get("lattice", topology=form).topology for form in forms}) == 1
    assert get("lattice", topology=matrix).batch_size(2) == 15


def test_a_large_static_lattice_holds_no_matrix():
    for topology in ("torus", "total"):
        strategy, space = get("lattice", sites=100_000, topology=topology), jaxes.Space(np.zeros(10))
        program = (
            jax.jit(strategy.ask).lower(KEYS[0], jax.eval_shape(strategy.init, KEYS[0], space)).as_text()
        )
        assert "100000x5" in program
        assert "100000x100000" not in program


@pytest.mark.parametrize(
    "strategy",
    [
        get("lattice", sites=40, popsize=3, mutation="derandomized"),
        get("adaptive-lattice", sites=40, popsize=3),
        get("leagues", populations=40, popsize=3),
    ],
    ids=lambda strategy: strategy.name,
)
def test_any_range_of_sites_breeds_as_it_does_in_the_whole(strategy):
    state = jax.jit(strategy.init)(KEYS[0], jaxes.Space(**SPACE))
    breed = jax.jit(
        lambda first, size: strategy._breed(KEYS[1], state.search, state.space._region, Sites(first, size)),
        static_argnums=1,
    )
    rows = jax.tree.map(lambda whole: whole[3 * 13 : 3 * 24], breed(0, 40))
    chex.assert_trees_all_close(breed(13, 11), rows, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lattice", {"topology": "tours"}, "did you mean 'torus'"),
        ("lattice", {"topology": [[1], [2]]}, r"topology\[1\] lists 2"),
        ("lattice", {"topology": [[0], [0]]}, r"topology\[0\] lists 0"),
        ("lattice", {"topology": [[0.5], [0]]}, r"topology\[0\] lists 0.5"),
        ("lattice", {"topology": {"a": ["b"], "b": ["a"]}}, "number its sites from 0"),
        ("lattice", {"topology": []}, "list the neighbours"),
        ("lattice", {"topology": [[1], [0]], "sites": 3}, "sites = 3, but topology has 2"),
        ("halpern", {"coupling": 40}, "coupling must be"),
        ("halpern-automaton", {"sites": 9}, "is odd"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        get(name, **options)
