"""Random bits, and the sign and tail mass that a draw is built from."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics.tree import Shape

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def _threefry(key_words: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Threefry-2x32, unrolled so that it fuses with its consumer.

    JAX keeps the rounds in a loop on CPU, which passes over memory each time.
    """
    words = (key_words[0], key_words[1], key_words[0] ^ key_words[1] ^ _PARITY)
    a, b = high + words[0], low + words[1]
    for i in range(5):
        for r in _ROTATIONS[i % 2]:
            a = a + b
            b = ((b << r) | (b >> (32 - r))) ^ a
        a, b = a + words[(i + 1) % 3], b + words[(i + 2) % 3] + np.uint32(i + 1)
    return a, b


def _is_threefry(key: Array) -> bool:
    return str(jax.random.key_impl(key)) == "threefry2x32"


def random_bits(key: Array, shape: Shape, width: int) -> Array:
    """Return the words of ``jax.random.bits``, in its default partitionable mode."""
    if not _is_threefry(key) or math.prod(shape) >= 2**32:
        return jax.random.bits(key, shape, np.dtype(f"uint{width}"))
    index = jnp.zeros(shape, np.uint32)
    for axis, size in enumerate(shape):
        index = index * np.uint32(size) + lax.broadcasted_iota(np.uint32, shape, axis)
    a, b = _threefry(jax.random.key_data(key), jnp.zeros_like(index), index)
    return a ^ b if width == 32 else (a.astype(np.uint64) << 32) | b.astype(np.uint64)


def indexed_keys(key: Array, high: Array, low: Array) -> Array:
    """Return one key for each 64-bit index, given as two arrays of 32-bit words."""
    if _is_threefry(key):
        words = jnp.stack(_threefry(jax.random.key_data(key), high, low), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda h, w: jax.random.fold_in(jax.random.fold_in(key, h), w))(high, low)


def uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    """Return uniform draws that are never zero."""
    return 2 * sign_and_mass(random_bits(key, shape, 8 * np.dtype(dtype).itemsize))[1]


def sign_and_mass(bits: Array) -> tuple[Array, Array]:
    """Split words into a fair sign and a uniform tail mass in (0, 1/2].

    Every bit but the sign's goes into the mass, so a word of w bits resolves it to 2^-w.
    """
    width = 8 * bits.dtype.itemsize
    rank = (bits >> 1).astype(f"int{width}").astype(f"float{width}")
    return (bits & 1) == 1, (rank + 0.5) * 2.0**-width
