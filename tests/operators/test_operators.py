import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.recombination import choose_mates, recombine

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(3)


def mutate(name, count, dim):
    """(z, steps, step sizes) of the offspring of parents with step size 1."""
    mutation, generator = MUTATIONS[name], np.random.default_rng(0)
    z, noise = (generator.normal(size=(count, size)) for size in (dim, mutation.noise_size(dim)))
    steps, traits = mutation.vary(mutation.start(count, jaxes.Space(np.zeros(dim))._region), z, noise, 1.0)
    return z, np.asarray(steps), np.asarray(traits.sigma)


def test_rechenberg_scales_equal_shares_up_and_down():
    z, steps, sigma = mutate("rechenberg", 10, 3)
    np.testing.assert_allclose(np.sort(sigma[:, 0]), [1 / 1.5] * 5 + [1.5] * 5)
    np.testing.assert_allclose(steps, sigma * z)


def test_log_normal_has_schwefels_learning_rates():
    z, steps, sigma = mutate("log-normal", 100_000, 30)
    assert stats.kstest(np.log(sigma[:, 0]) / 0.1826, "norm").pvalue > 1e-3
    np.testing.assert_allclose(steps, sigma * z)

    z, steps, sigma = mutate("log-normal-n", 100_000, 10)
    np.testing.assert_allclose(np.cov(np.log(sigma).T), 0.2236**2 + 0.3976**2 * np.eye(10), atol=3e-3)
    np.testing.assert_allclose(steps, sigma * z)


def test_derandomized_step_sizes_follow_the_step_taken():
    z, steps, sigma = mutate("derandomized", 10, 4)
    xi = steps / z
    np.testing.assert_allclose(np.sort(xi, axis=0), [[1 / 1.4] * 4] * 5 + [[1.4] * 4] * 5)
    np.testing.assert_allclose(
        sigma, xi ** np.sqrt(1 / 4) * np.exp(np.abs(z) - np.sqrt(2 / np.pi)) ** (1 / 4)
    )


def test_the_one_fifth_rule_rests_at_one_fifth():
    rule = MUTATIONS["one-fifth"]
    traits = rule.start(1, jaxes.Space([0.0])._region)
    lower, same, higher = (rule.react(traits, jnp.array(n), jnp.array(10.0), 5, 1).sigma for n in (1, 2, 3))
    assert lower < same == 1 < higher


def test_per_individual_covariance_matches_the_update_of_the_matrix_itself():
    n, mutation, generator = 5, MUTATIONS["covariance"], np.random.default_rng(1)
    c, c_cov, chi = 1 / np.sqrt(n), 2 / n**2, stats.chi(n).mean()
    covariance, path, sigma_path, delta = np.eye(n), np.zeros(n), np.zeros(n), 1.0
    traits = mutation.start(1, jaxes.Space(np.zeros(n))._region)
    for _ in range(60):
        z = generator.normal(size=n)
        step, traits = mutation.vary(traits, z[None], np.zeros((1, 0)), 1.0)
        traits = mutation.settle(mutation.settle(traits))

        y = np.asarray(step[0]) / delta
        np.testing.assert_allclose(y @ np.linalg.solve(covariance, y), z @ z)
        path = (1 - c) * path + np.sqrt(c * (2 - c)) * y
        covariance = (1 - c_cov) * covariance + c_cov * np.outer(path, path)
        sigma_path = (1 - c) * sigma_path + np.sqrt(c * (2 - c)) * z
        delta *= np.exp((np.linalg.norm(sigma_path) - chi) / n)
        factor = np.asarray(traits.sigma[0, 0] * traits.memory.factor[0])
        np.testing.assert_allclose(factor.T @ factor, delta**2 * covariance, rtol=1e-9)


@pytest.mark.parametrize(("parents", "mates"), [(4, 1), (4, 2), (5, 3), (6, 5)])
def test_mates_are_distinct_and_uniform(parents, mates):
    counts = collections.Counter(map(tuple, choose_mates(KEY, 50_000, parents, mates).tolist()))
    assert counts.keys() == set(itertools.permutations(range(parents), mates))
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize("size", [2, 5])
def test_recombination(size):
    values, mates = jnp.arange(5 * 600.0).reshape(5, 600), choose_mates(KEY, 7, 5, size)
    rows = np.asarray(values)[np.asarray(mates)]
    np.testing.assert_array_equal(recombine("none", KEY, values, mates), rows[:, 0])
    np.testing.assert_allclose(recombine("intermediate", KEY, values, mates), rows.mean(axis=1))
    from_mate = rows == np.asarray(recombine("discrete", KEY, values, mates))[:, None]
    assert (from_mate.sum(axis=1) == 1).all()
    np.testing.assert_allclose(from_mate.mean(axis=2), 1 / size, atol=0.07)
