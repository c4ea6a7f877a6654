"""Random draws that depend on the key alone, whatever the batch, device or JAX version.

The generator is Threefry-2x32 with 20 rounds, as in `jax.random`. It is written out here because
JAX runs it as a loop on CPU and keeps half of its output; as straight-line code it fuses into one
vectorised kernel.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_U32 = np.uint32
_F32 = np.float32
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    if data.ndim != 1:
        raise ValueError(f"key must be a single key, not an array of {data.shape[:-1]}; use jax.vmap.")
    if data.shape == (4,):
        return data[0] ^ _scramble(data[2]), data[1] ^ _scramble(data[3])
    return data[0], data[1]


def _scramble(word: Array) -> Array:
    word = (word ^ (word >> _U32(16))) * _U32(0x85EBCA6B)
    return (word ^ (word >> _U32(13))) * _U32(0xC2B2AE35)


def from_words(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fold(key: Array, index: int | Array) -> Array:
    """A key of its own for each `index`.

    Threefry gives unrelated streams for any two distinct keys, so derived keys need only be
    distinct. A short Feistel network sees to that at a fifth of the cost of `jax.random.fold_in`.
    """
    left, right = _words(key)
    left = left + (jnp.asarray(index).astype(_U32) + _U32(1)) * _U32(0x9E3779B9)
    right = right ^ _scramble(left)
    return from_words(jnp.stack([left ^ _scramble(right), right]))


def first_and_folded(key: Array, count: int) -> Array:
    """`count` keys, of which the first draws what `key` does."""
    index = jnp.arange(count)
    folded = jax.random.key_data(jax.vmap(fold, (None, 0))(fold(key, 0xFFFF), index))
    return from_words(jnp.where(index[:, None] == 0, jnp.stack(_words(key))[None], folded))


@jax.jit
def _threefry(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    schedule = (first, second, first ^ second ^ _U32(0x1BD11BDA))
    left, right = counter + first, second
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << _U32(bits)) | (right >> _U32(32 - bits))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + (schedule[(group + 2) % 3] + _U32(group + 1))
    return left, right


def bits(key: Array, count: int) -> tuple[Array, Array]:
    """Two arrays of `count` random 32-bit words."""
    return _threefry(*_words(key), jnp.arange(count, dtype=_U32))


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform in [0, 1), with every bit of the mantissa random."""
    high, low = bits(key, math.prod(shape))
    if dtype == np.float32:
        return ((high >> _U32(8)).astype(dtype) * 2.0**-24).reshape(shape)
    return (high.astype(dtype) * 2.0**-32 + (low >> _U32(11)).astype(dtype) * 2.0**-53).reshape(shape)


def integers(key: Array, shape: tuple[int, ...], below: Any) -> Array:
    """Uniform whole numbers from 0 to `below` - 1, with a bias under `below` / 2³²."""
    words = bits(key, math.prod(shape))[0].reshape(shape)
    return lax.rem(words, jnp.broadcast_to(jnp.asarray(below).astype(_U32), shape)).astype(jnp.int32)


def _series(angle: Array, first_power: int) -> Array:
    """The Taylor series of cos (first power 0) or sin (1), exact to float32 on ±π/2."""
    square = angle * angle
    total = jnp.zeros_like(angle)
    for term in reversed(range(7 - first_power)):
        total = total * square + _F32((-1) ** term / math.factorial(2 * term + first_power))
    return total * angle if first_power else total


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal draws by Box-Muller, in float32 resolution, with tails out to 6.6."""
    size = math.prod(shape)
    first, second = bits(key, (size + 1) // 2)
    # Both words are read as signed: one gives the radius and a side, the other half a turn. Packed
    # into one array, they are computed once; XLA would otherwise rerun Threefry for each use.
    packed = lax.complex(first.astype(jnp.int32).astype(_F32), second.astype(jnp.int32).astype(_F32))
    packed = lax.optimization_barrier(packed)
    signed = packed.real + _F32(0.5)
    radius = jnp.sqrt(_F32(-2) * jnp.log(jnp.abs(signed) * _F32(2.0**-31)))
    radius = jnp.where(signed < 0, -radius, radius)
    angle = packed.imag * _F32(math.pi * 2.0**-32)
    draws = jnp.concatenate([radius * _series(angle, 0), radius * _series(angle, 1)])
    return draws[:size].astype(dtype).reshape(shape)
