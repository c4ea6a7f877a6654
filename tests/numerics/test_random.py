import jax
import jax.extend.random
import numpy as np
import pytest
from scipy import stats

from jaxes.numerics import random

KEY = jax.random.key(7)
LEVEL = 1e-3


def test_bits_are_those_of_jaxs_threefry():
    counters = np.concatenate([np.arange(50), np.zeros(50)]).astype(np.uint32)
    key = jax.random.split(KEY)[1]
    expected = jax.extend.random.threefry_2x32(jax.random.key_data(key), counters)
    np.testing.assert_array_equal(np.concatenate(random.bits(key, 50)), expected)


def test_normals_are_box_muller_of_the_bits():
    first, second = (np.asarray(word).view(np.int32).astype(float) for word in random.bits(KEY, 5000))
    radius = np.sign(first + 0.5) * np.sqrt(-2 * np.log(np.abs(first + 0.5) / 2**31))
    angle = second * np.pi / 2**32
    expected = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(random.normal(KEY, (9999,), np.float32), expected[:-1], atol=1e-5)


def test_normals_have_the_right_distribution_and_tails():
    draws = np.asarray(jax.jit(random.normal, static_argnums=(1, 2))(KEY, (20_000_000,), np.float32))
    assert stats.kstest(draws[::20].astype(float), "norm").pvalue > LEVEL
    edges = np.array([-np.inf, -4.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 4.5, np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * draws.size
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > LEVEL


def assert_independent(first, second):
    cells = [np.floor(stats.norm.cdf(np.ravel(draws)) * 8).clip(0, 7) for draws in (first, second)]
    assert stats.chisquare(np.bincount((cells[0] * 8 + cells[1]).astype(int), minlength=64)).pvalue > LEVEL


def test_draws_are_independent_between_seeds_steps_and_the_halves_of_a_pair():
    def draw(seed, step):
        return random.normal(random.fold(jax.random.key(seed), step), (4,), np.float32)

    draws = np.asarray(jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(np.arange(400), np.arange(400)))
    assert_independent(draws[0::2], draws[1::2])
    assert_independent(draws[:, 0::2], draws[:, 1::2])
    assert_independent(draws[..., 0::2], draws[..., 1::2])
    assert_independent(draws[..., :2], draws[..., 2:])


def test_folded_keys_are_distinct_along_every_path():
    def fold_twice(seed, first, second):
        return jax.random.key_data(random.fold(random.fold(jax.random.key(seed), first), second))

    words = np.asarray(jax.vmap(fold_twice)(*np.indices((100, 100, 100)).reshape(3, -1)))
    assert len(np.unique(words.view(np.uint64))) == 100**3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniform_draws(dtype, x64):
    draws = np.asarray(random.uniform(KEY, (200_000,), dtype))
    assert draws.dtype == dtype
    assert 0 <= draws.min() < draws.max() < 1
    assert stats.kstest(draws, "uniform").pvalue > LEVEL


def test_integers_are_uniform():
    counts = np.bincount(random.integers(KEY, (70_000,), 7))
    assert len(counts) == 7
    assert stats.chisquare(counts).pvalue > LEVEL


def test_any_kind_of_key_will_do():
    np.testing.assert_array_equal(*(random.bits(key, 3) for key in (KEY, jax.random.PRNGKey(7))))
    words = {int(random.bits(jax.random.key(seed, impl="rbg"), 1)[0][0]) for seed in range(5)}
    assert len(words) == 5
    with pytest.raises(ValueError, match="single key"):
        random.bits(jax.random.split(KEY), 3)


@pytest.mark.parametrize(("batch", "size"), [((3,), 7), ((40,), 1), ((5, 4), 7)])
def test_draws_do_not_depend_on_how_the_batch_is_laid_out(batch, size):
    def draw(key):
        return random.normal(key, (size,), np.float32), random.integers(key, (3,), 1000, 5)

    keys, batched = jax.random.split(jax.random.key(0), batch), draw
    for _ in batch:
        batched = jax.vmap(batched)
    normals, integers = jax.jit(batched)(keys)
    for index in (tuple(0 for _ in batch), tuple(length - 1 for length in batch)):
        np.testing.assert_allclose(normals[index], draw(keys[index])[0], atol=1e-6)
        np.testing.assert_array_equal(integers[index], random.integers(keys[index], (8,), 1000)[5:])
