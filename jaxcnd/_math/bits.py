"""Random bits, and the sign and tail mass that a draw is built from."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import meshes, platforms, pytrees
from jaxcnd._jax.pytrees import Shape
from jaxcnd._math import chacha, loops
from jaxcnd._math.counters import flat_counters

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_FEWEST_FOR_THREADS, _VECTOR_LANES, _ROW = 1 << 16, 16, 1024
"""A smaller draw is quick in any case. An inner loop needs 16 to vectorise, and gets more."""
_TRAILING_STREAM = np.uint32(0x9E3779B9)
"""Folded into a key for a second word. Far from the small numbers that callers fold in."""
_BY_FLAT_INDEX = ("threefry2x32", "threefry4x32", "philox2x32", "philox4x32", chacha.NAME)
"""Generators whose bits depend on an element's flat index, and not on the array's shape."""


def threefry(key_words: Any, high: Any, low: Any) -> tuple[Array, Array]:
    """Threefry-2x32, unrolled so that it fuses with its consumer.

    JAX keeps the rounds in a loop on CPU, which passes over memory each time. This takes NumPy
    arrays too.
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


def spent(key: Array) -> Array:
    """Tell ``jax_debug_key_reuse`` that a key is used up, and return a copy for that one use.

    JAX does not count reading a key's words as a use, nor folding a number into it.
    """
    if not jax.debug_key_reuse.value:
        return key
    # Drawing bits does count. The copy depends on them, or grad would drop them as dead code.
    words = jax.random.key_data(key) + 0 * jax.random.bits(key, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def _word_pairs(key: Array, shape: Shape) -> tuple[Array, Array] | None:
    """Return Threefry's two words for each element, or None if another generator must serve."""
    size = pytrees.known_size(shape)
    if not _is_threefry(key) or (size is not None and size >= 2**32):
        return None
    return threefry(jax.random.key_data(spent(key)), *flat_counters(shape))


def random_bits(key: Array, shape: Shape, width: int) -> Array:
    """Return the words of ``jax.random.bits``, in its default partitionable mode."""
    if (pairs := _word_pairs(key, shape)) is None:
        return jax.random.bits(key, shape, np.dtype(f"uint{width}"))
    a, b = pairs
    return a ^ b if width == 32 else (a.astype(np.uint64) << 32) | b.astype(np.uint64)


def is_slow_on_cpu(key: Array, shape: Shape) -> bool:
    """Whether XLA would fail to vectorise a draw of this shape, which ``in_even_rows`` mends.

    It splits the first axis over threads. If that is uneven, only the other axes vectorise.
    """
    if not _is_long_on_one_device(key, shape):
        return False
    return math.prod(shape[1:]) < _VECTOR_LANES and shape[0] % (os.cpu_count() or 1) > 0


def _is_long_on_one_device(key: Array, shape: Shape) -> bool:
    size = pytrees.known_size(shape)
    is_long = size is not None and _FEWEST_FOR_THREADS <= size < 2**32 - _ROW
    is_indexed = str(jax.random.key_impl(key)) in _BY_FLAT_INDEX
    return is_long and is_indexed and not meshes.is_on_mesh(key)


def stored_signed_mass(key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    """Like ``signed_mass``, for a consumer with lookups, before each of which XLA would redraw."""
    positive, mass = signed_mass(key, shape, dtype)
    if not _is_long_on_one_device(key, shape):
        return positive, mass
    stored = loops.stored(jnp.where(positive, mass, -mass))
    return stored > 0, jnp.abs(stored)


def in_even_rows(draw: Callable[[Array, Shape], Array], key: Array, shape: Shape) -> Array:
    """Return ``draw(key, shape)``, made on a CPU as long rows. A draw depends on its flat index."""
    size = math.prod(shape)

    def rows(words: Array) -> Array:
        own_key = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
        return draw(own_key, (-(-size // _ROW), _ROW))

    def padded() -> Array:
        # Under vmap both branches run, so handing them the key itself would count as reusing it.
        words = jax.random.key_data(spent(key))
        # A branch keeps XLA from fusing the rows into the slice. Drawing outside it, as
        # ``loops.stored`` would, takes another buffer and up to twice the time.
        return lax.cond(words[0] > 0, rows, rows, words).ravel()[:size].reshape(shape)

    return platforms.by_platform(padded, lambda: draw(key, shape))


def batchable_key(key: Array) -> Array:
    """Replace an rbg key. Under ``vmap`` those all draw from the first, which varies by chunk."""
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")


def threefry_words(key: Array) -> Array:
    """Use up a key of any kind, and return two words with which to call ``threefry``."""
    return jax.random.key_data(spent(key)) if _is_threefry(key) else random_bits(key, (2,), 32)


def indexed_keys(key: Array, high: Array, low: Array) -> Array:
    """Return one key for each 64-bit index, given as two arrays of 32-bit words."""
    if _is_threefry(key):
        words = jnp.stack(threefry(jax.random.key_data(key), high, low), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda h, w: jax.random.fold_in(jax.random.fold_in(key, h), w))(high, low)


def uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    """Return uniform draws that are never zero."""
    return 2 * signed_mass(key, shape, dtype)[1]


def signed_mass(key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    """Draw a fair sign and a tail mass in (0, 1/2], resolved to 2^-64 in either precision."""
    if dtype == np.float64:
        return sign_and_mass(random_bits(key, shape, 64))
    if str(jax.random.key_impl(key)) == chacha.NAME:
        return sign_and_mass(*chacha.word_pairs(jax.random.key_data(spent(key)), shape))
    if (pairs := _word_pairs(key, shape)) is None:
        keys = key, jax.random.fold_in(key, _TRAILING_STREAM)
        return sign_and_mass(*(random_bits(k, shape, 32) for k in keys))
    # Either word of a uniform pair is independent of their exclusive or.
    return sign_and_mass(pairs[0] ^ pairs[1], pairs[0])


def sign_and_mass(bits: Array, trailing: Array | None = None) -> tuple[Array, Array]:
    """Split words into a fair sign and a uniform tail mass in (0, 1/2].

    Every bit but the sign's goes into the mass, so a word of w bits resolves it to 2^-w.
    ``trailing`` words carry on where ``bits`` end.
    """
    width = 8 * bits.dtype.itemsize
    rank = (bits >> 1).astype(f"int{width}").astype(f"float{width}")
    within = 0.5 if trailing is None else (trailing.astype(rank.dtype) + 0.5) * 2.0**-width
    return (bits & 1) == 1, (rank + within) * 2.0**-width
