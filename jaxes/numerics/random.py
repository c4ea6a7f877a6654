"""Random draws that depend on the key alone, whatever the batch, device or JAX version.

That holds exactly for the bits, and for normal draws up to float32 rounding.

The generator is Threefry-2x32 with 20 rounds, as in `jax.random`. It is written out here because
JAX runs it as a loop on CPU and keeps half of its output; as straight-line code it fuses into one
vectorised kernel. On the host, a key is a pair of words.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxes.numerics.arrays import xp
from jaxes.numerics.backend import materialized, target

_SHORT_STREAM = 32
_FEW_DRAWS = 64
_IN_ONE_KERNEL = 96  # Pairs of draws. More are slower to unpack than to compute in several kernels.
_U32 = np.uint32
_F32 = np.float32
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LAX_OPERATIONS: Any = lax.add, lax.shift_left, lax.shift_right_logical, lax.bitwise_or, lax.bitwise_xor
_NUMPY_OPERATIONS = np.add, np.left_shift, np.right_shift, np.bitwise_or, np.bitwise_xor


def _words(key: Any) -> tuple[Array, Array]:
    if xp.is_numpy:
        return key[0], key[1]
    data = jax.random.key_data(key)
    if data.ndim != 1:
        raise ValueError(f"key must be a single key, not an array of {data.shape[:-1]}; use jax.vmap.")
    if data.shape == (4,):
        return data[0] ^ _scramble(data[2]), data[1] ^ _scramble(data[3])
    return data[0], data[1]


def _scramble(word: Array) -> Array:
    word = (word ^ (word >> _U32(16))) * _U32(0x85EBCA6B)
    return (word ^ (word >> _U32(13))) * _U32(0xC2B2AE35)


def from_words(words: Any) -> Array:
    return words if xp.is_numpy else jax.random.wrap_key_data(words, impl="threefry2x32")


def words_of(key: Any) -> Array:
    """A user's key, as a seed."""
    try:
        return jnp.stack(_words(key))
    except (TypeError, IndexError):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.") from None


def seed_words(seeds: Any) -> np.ndarray:
    """Each seed as two 32-bit words, on a new last axis."""
    seeds = np.asarray(seeds, np.int64)
    return np.stack([seeds >> 32, seeds & 0xFFFFFFFF], axis=-1).astype(np.uint32)


def fold(key: Array, index: int | Array) -> Array:
    """A key of its own for each `index`.

    Threefry gives unrelated streams for any two distinct keys, so derived keys need only be
    distinct. A short Feistel network sees to that at a fifth of the cost of `jax.random.fold_in`.
    """
    if xp.is_numpy:
        return xp.array(_feistel(key[0], key[1], _U32(index)))
    return _folded(*_words(key), jnp.asarray(index).astype(_U32))


def _feistel(left: Any, right: Any, index: Any) -> tuple[Array, Array]:
    left = left + (index + _U32(1)) * _U32(0x9E3779B9)
    right = right ^ _scramble(left)
    return left ^ _scramble(right), right


@jax.jit
def _folded(left: Array, right: Array, index: Array) -> Array:
    return from_words(jnp.stack(_feistel(left, right, index)))


def first_and_folded(key: Array, count: int) -> Array:
    """`count` keys, of which the first draws what `key` does."""
    index = jnp.arange(count)
    folded = jax.random.key_data(jax.vmap(fold, (None, 0))(fold(key, 0xFFFF), index))
    return from_words(jnp.where(index[:, None] == 0, jnp.stack(_words(key))[None], folded))


def _threefry(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    # In lax, which traces several times as fast as the operators do.
    add, up, down, either, differ = _NUMPY_OPERATIONS if xp.is_numpy else _LAX_OPERATIONS
    schedule = (first, second, first ^ second ^ _U32(0x1BD11BDA))
    left: Any = counter + first
    right: Any = second
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = add(left, right)
            right = differ(either(up(right, _U32(bits)), down(right, _U32(32 - bits))), left)
        left = add(left, schedule[(group + 1) % 3])
        right = add(right, add(schedule[(group + 2) % 3], _U32(group + 1)))
    return left, right


@functools.cache
def _stream(finish: Callable[[Array, Array, int], Any], count: int) -> Any:
    """A function from a key's words and a start to `finish` of the next `count` pairs of words.

    A CPU vectorises only the last axis. Under `vmap`, short streams are therefore computed with the
    keys on that axis, which is up to ten times as fast.
    """

    @jax.custom_batching.custom_vmap
    def draw(*keys: Array) -> Any:
        batch, keys_last = keys[0].shape, keys[0].size >= 16 and count < _SHORT_STREAM
        first, second, start = (part.reshape((1, -1) if keys_last else (-1, 1)) for part in keys)
        counter = start + lax.broadcasted_iota(_U32, (count, 1) if keys_last else (1, count), 1 - keys_last)
        draws = finish(*_threefry(first, second, counter), 1 - keys_last)
        if keys_last:
            draws = jax.tree.map(jnp.transpose, jax.tree.map(materialized, draws))
        return jax.tree.map(lambda part: part.reshape(*batch, part.shape[1]), draws)

    @draw.def_vmap
    def _(size: int, batched: list[bool], *keys: Array) -> Any:
        parts = [
            part if has else lax.broadcast(part, (size,)) for part, has in zip(keys, batched, strict=True)
        ]
        draws = draw(*parts)
        return draws, jax.tree.map(lambda _: True, draws)

    return jax.jit(draw)


def _draw(finish: Callable[[Array, Array, int], Any], key: Array, count: int, start: Any) -> Any:
    if xp.is_numpy:
        return finish(*_threefry(*_words(key), xp.arange(start, start + count, dtype=_U32)), 0)
    return _stream(finish, count)(*_words(key), jnp.asarray(start).astype(_U32))


def _as_they_are(first: Array, second: Array, axis: int) -> tuple[Array, Array]:
    return first, second


def bits(key: Array, count: int, start: Any = 0) -> tuple[Array, Array]:
    """Two arrays of `count` random 32-bit words, from place `start` of the key's stream on."""
    return _draw(_as_they_are, key, count, start)


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform in [0, 1), with every bit of the mantissa random."""
    high, low = bits(key, math.prod(shape))
    if dtype == np.float32:
        return ((high >> _U32(8)).astype(dtype) * 2.0**-24).reshape(shape)
    return (high.astype(dtype) * 2.0**-32 + (low >> _U32(11)).astype(dtype) * 2.0**-53).reshape(shape)


def integers(key: Array, shape: tuple[int, ...], below: Any, start: Any = 0) -> Array:
    """Uniform whole numbers from 0 to `below` - 1, with a bias under `below` / 2³²."""
    words = bits(key, math.prod(shape), start)[0].reshape(shape)
    return lax.rem(words, jnp.broadcast_to(jnp.asarray(below).astype(_U32), shape)).astype(jnp.int32)


def _series(angle: Array, first_power: int) -> Array:
    """The Taylor series of cos (first power 0) or sin (1), exact to float32 on ±π/2."""
    square = angle * angle
    total = xp.zeros_like(angle)
    for term in reversed(range(7 - first_power)):
        total = total * square + _F32((-1) ** term / math.factorial(2 * term + first_power))
    return total * angle if first_power else total


def _packed(first: Array, second: Array) -> tuple[Array, Array]:
    """A CPU's kernel has one output. Two arrays that share it need only one pass of Threefry."""
    both = materialized(lax.complex(first, second))
    return both.real, both.imag


def _polar(first: Array, second: Array, stored: bool = False) -> tuple[Array, Array]:
    """Both words are read as signed: one gives the radius and a side, the other half a turn."""
    first, second = first.astype(np.int32).astype(_F32), second.astype(np.int32).astype(_F32)
    first, second = _packed(first, second) if stored else (first, second)
    signed = first + _F32(0.5)
    radius = xp.sqrt(_F32(-2) * xp.log(xp.abs(signed) * _F32(2.0**-31)))
    radius = xp.where(signed < 0, -radius, radius)
    return materialized(radius) if stored else radius, second * _F32(math.pi * 2.0**-32)


def _box_muller(first: Array, second: Array, axis: int) -> Array:
    kind = "host" if xp.is_numpy else target()
    long = kind == "cpu" and first.shape[axis] > _IN_ONE_KERNEL
    radius, angle = _polar(first, second, stored=long)
    if long or kind in ("host", "tpu"):
        return xp.concatenate([radius * _series(angle, power) for power in (0, 1)], axis)
    # A choice between the halves fuses with its neighbours, as a join does not.
    radius, angle = (jnp.expand_dims(part, axis) for part in materialized((radius, angle), on=("gpu",)))
    sine = lax.broadcasted_iota(_U32, (*angle.shape[:axis], 2, *angle.shape[axis + 1 :]), axis) == 1
    if kind == "gpu":
        return lax.collapse(radius * jnp.where(sine, _series(angle, 1), _series(angle, 0)), axis, axis + 2)
    cosines, sines = _packed(radius * _series(angle, 0), radius * _series(angle, 1))
    return lax.collapse(jnp.where(sine, sines, cosines), axis, axis + 2)


@functools.partial(jax.jit, static_argnums=3)
def _each_by_itself(first: Array, second: Array, start: Array, size: int) -> Array:
    """The same draws in one kernel, with no join. A GPU has time to compute each pair twice."""
    index, pairs = lax.iota(_U32, size), _U32((size + 1) // 2)
    sine = index >= pairs
    radius, angle = _polar(*_threefry(first, second, start + jnp.where(sine, index - pairs, index)))
    return radius * jnp.where(sine, _series(angle, 1), _series(angle, 0))


def normal(key: Array, shape: tuple[int, ...], dtype: Any, start: Any = 0) -> Array:
    """Standard normal draws by Box-Muller, in float32 resolution, with tails out to 6.6.

    Each place of the stream gives a pair: one draw in the first half of the result, and one in the second.
    """
    size = math.prod(shape)
    if not xp.is_numpy and target() == "gpu" and size <= _FEW_DRAWS:
        return (
            _each_by_itself(*_words(key), jnp.asarray(start).astype(_U32), size).astype(dtype).reshape(shape)
        )
    if size in (1, 2):  # XLA takes the logarithm of a lone number by another method, with other last bits.
        return _draw(_box_muller, key, 2, start)[: 2 * size : 2].astype(dtype).reshape(shape)
    return _draw(_box_muller, key, (size + 1) // 2, start)[:size].astype(dtype).reshape(shape)


def normal_quantile(share: Array) -> Array:
    return xp.float64(statistics.NormalDist().inv_cdf(float(share))) if xp.is_numpy else ndtri(share)
