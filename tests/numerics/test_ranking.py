import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxes.numerics.ranking import best_indices, ranks

VALUES = st.floats(allow_subnormal=False) | st.sampled_from([0.0, -0.0, 1.0, np.nan, np.inf, -np.inf])
jitted_ranks, jitted_best = jax.jit(ranks), jax.jit(best_indices, static_argnums=1)


@pytest.mark.parametrize("size", [1, 2, 12, 256, 257])
@given(data=st.data())
def test_ranking_is_a_stable_sort_with_failures_last(size, data):
    fitness = data.draw(arrays(float, size, elements=VALUES))
    order = sorted(range(size), key=lambda i: fitness[i] if np.isfinite(fitness[i]) else np.inf)
    with jax.enable_x64():
        assert np.asarray(jitted_ranks(fitness))[order].tolist() == list(range(size))
        assert jitted_best(fitness, (size + 1) // 2).tolist() == order[: (size + 1) // 2]
