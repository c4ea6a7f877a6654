import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes.numerics import random
from jaxes.operators.replacement import victim

PARENTS = 4


class Transcription:
    """Sections 2.2 to 3 of Wakunda and Zell, with lists. An individual is (x, fitness, birth)."""

    def __init__(self, name, options):
        self.name, self.options = name, options
        self.population, self.fifo, self.entrants, self.clock = [], [], [], 0

    def tell(self, x, fitness, random_slot):
        fitness = fitness if np.isfinite(fitness) else np.inf
        self.clock += 1
        if len(self.population) < PARENTS:
            self.population.append((x, fitness, self.clock))
        else:
            slot = {
                "worst": max(range(PARENTS), key=lambda i: self.population[i][1]),
                "oldest": min(range(PARENTS), key=lambda i: self.population[i][2]),
                "random": random_slot,
            }[self.options["replace"]]
            entrant = self.admitted(x, fitness, self.population[slot][1])
            if entrant and entrant[1] < np.inf:
                self.population[slot] = (*entrant, self.clock)
        self.fifo = [*self.fifo, fitness][-self.options.get("buffer", 1) :]

    def admitted(self, x, fitness, rival):
        if self.name == "median":
            rank = math.ceil(Fraction(str(self.options["acceptance"])) * len(self.fifo))
            return (x, fitness) if fitness < sorted(self.fifo)[rank - 1] else None
        if self.name == "local-tournament":
            self.entrants.append((x, fitness))
            if len(self.entrants) < self.options["popsize"]:
                return None
            winner, self.entrants = min(self.entrants, key=lambda entrant: entrant[1]), []
            return winner
        return (x, fitness) if self.options["accept"] == "always" or fitness < rival else None


@pytest.mark.parametrize("replace", ["worst", "oldest", "random"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("steady-state", {"accept": "better"}),
        ("steady-state", {"accept": "always"}),
        ("local-tournament", {"popsize": 3}),
        ("median", {"buffer": 30, "acceptance": 0.1}),
        ("median", {"buffer": 7, "acceptance": 0.35}),
    ],
)
def test_selection_matches_the_transcription_when_told_in_any_order(name, options, replace, x64):
    options = options | {"replace": replace}
    strategy = jaxes.strategies.get(name, parents=PARENTS, mutation="log-normal", **options)
    ask, tell, generator = jax.jit(strategy.ask), jax.jit(strategy.tell), np.random.default_rng(0)
    draw = jax.jit(lambda key: victim("random", random.fold(key, 5), jnp.zeros(PARENTS), 0))
    state, paper = (
        strategy.init(jax.random.key(0), jaxes.Space([0.0], sigma0=1)),
        Transcription(name, options),
    )
    outstanding, changes = [], set()
    for step, key in enumerate(jax.random.split(jax.random.key(1), 400)):
        candidates, state = ask(key, state)
        outstanding.append(candidates)
        if len(outstanding) < 7:
            continue
        candidates = outstanding.pop(generator.integers(7))
        # Whole numbers make ties, and a drift keeps newcomers coming.
        fitness = float(generator.integers(10) - step // 10)
        fitness = generator.choice([np.nan, -np.inf]) if step > 20 and generator.random() < 0.1 else fitness
        state = tell(key, state, candidates, np.array([fitness]))
        paper.tell(float(candidates.x[0, 0]), fitness, int(draw(key)))

        parents, count = jax.device_get(state.search.parents), len(paper.population)
        ours = list(zip(parents.point[:count, 0], parents.fitness[:count], strict=True))
        assert ours == [individual[:2] for individual in paper.population]
        changes.add(tuple(ours))
    assert len(changes) > 25


def test_the_random_victim_is_uniform():
    slots = jax.vmap(lambda key: victim("random", key, jnp.zeros(5), 0))(
        jax.random.split(jax.random.key(0), 9000)
    )
    assert stats.chisquare(np.bincount(slots, minlength=5)).pvalue > 1e-3


def test_several_candidates_may_be_told_at_once():
    strategy, keys = jaxes.strategies.get("median", parents=2), jax.random.split(jax.random.key(0), 6)
    state = strategy.init(keys[0], jaxes.Space([0.0, 0.0]))

    def ask(state, key):
        return strategy.ask(key, state)[::-1]

    state, asked = jax.lax.scan(ask, state, keys)
    candidates = jax.tree.map(lambda leaf: leaf[:, 0], asked)
    state = jax.jit(strategy.tell)(keys[0], state, candidates, jnp.array([5.0, 4, 9, 3, 8, 1]))
    assert state.search.parents.fitness.tolist() == [3, 1]
    np.testing.assert_array_equal(state.search.parents.point, candidates.x[np.array([3, 5])])


@pytest.mark.parametrize(
    "options",
    [{"mutation": "one-fifth"}, {"mutation": "rechenberg"}, {"mutation": "log-normal-n", "mates": 2}],
)
def test_other_mutations_converge(options):
    strategy = jaxes.strategies.get("median", parents=4, **options)
    assert jaxes.sweep(
        jaxes.problems.get("sphere", 5), strategy=strategy, seeds=16, target=1e-20
    ).success.all()


@pytest.mark.full
def test_median_solves_schwefel_with_one_worker_and_with_fourteen():
    runs = jaxes.sweep(
        jaxes.problems.get("schwefel-1.2", 20),
        strategy="median",
        simulate=jaxes.SimulatedCluster(durations="log-normal"),
        grid={"workers": [1, 14]},
        seeds=20,
        max_evals=100_000,
        target=1e-20,
    )
    assert (runs.success.mean(axis=1) >= 0.95).all()
