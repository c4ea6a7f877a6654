import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxes.numerics import lazy, random, runs_last

TABLE = np.arange(12.0, dtype=np.float32).reshape(3, 4)
FUNCTIONS = {
    "arithmetic": lambda a, v: jnp.where(a > 0, jnp.exp(a) * v[None] ** 2, 1.5).clip(v.min(), 3),
    "reductions": lambda a, v: (a.sum(0), a.max(), a.argmin(1), (a > 0).any(1), jnp.cumsum(v)),
    "shapes": lambda a, v: (
        a.T.reshape(2, 6)[::-1, 1::2],
        jnp.concatenate([a, v[None], TABLE]),
        jnp.split(v, 2),
    ),
    "stacks": lambda a, v: (jnp.stack([v, TABLE[0]], axis=1), jnp.pad(a, 1), a[:1].squeeze(0)),
    "products": lambda a, v: (a @ v, a.T @ a, TABLE @ v, jnp.einsum("ij,ij->i", a, a), jnp.outer(v, v)),
    "odd products": lambda a, v: (
        (a > 0) @ (v > 0),
        jnp.einsum("abc,cab->ca", a.reshape(2, 3, 2), a.reshape(2, 2, 3)),
    ),
    "a row": lambda a, v: [lax.dynamic_slice_in_dim(a, v.argmax() + shift, 1) for shift in (-5, 0)],
    "indices": lambda a, v: (a[v.argmin() % 3], a.at[v.argmax() % 3].set(v), jnp.sort(v)),
    "loops": lambda a, v: lax.while_loop(lambda x: x.sum() < 9, lambda x: x + 1, v),
    "branches": lambda a, v: lax.cond(v[0] > 0, lambda: a.sum(0), lambda: v),
    "seldom": lambda a, v: [lazy.when(v[0] > limit, jnp.sin, a) for limit in (0, 9)],
    "draws": lambda a, v: random.normal(random.fold(jax.random.key(0), v.argmax()), (5, 3), a.dtype),
    "bits": lambda a, v: (lax.bitcast_convert_type(v, np.uint8), lax.bitcast_convert_type(a, np.int32)),
    "constants": lambda a, v: (TABLE, jnp.ones(()), jax.nn.relu(v)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("runs", [1, 4, 7])
def test_it_gives_what_vmap_gives(name, runs):
    generator = np.random.default_rng(runs)
    arguments = [generator.normal(size=(runs, *shape)).astype(np.float32) for shape in ((3, 4), (4,))]
    found = runs_last.to_first(jax.jit(runs_last.mapped(FUNCTIONS[name]))(*runs_last.to_last(arguments)))
    expected = jax.jit(jax.vmap(FUNCTIONS[name]))(*arguments)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-5, atol=1e-6)


def test_only_simple_arithmetic_is_plain():
    plain = [
        runs_last.is_plain(jax.make_jaxpr(FUNCTIONS[name])(TABLE, TABLE[0])) for name in ("products", "loops")
    ]
    assert plain == [True, False]
