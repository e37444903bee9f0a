"""ChaCha20, from RFC 8439, as a generator for JAX's keys.

A key is the cipher's 256 bits. The last four words of a block are a 64-bit counter, the number that
is folded in, and a purpose, so that ``bits``, ``split`` and ``fold_in`` never share a block.

Each element computes its own block. That repeats work, but needs no buffer and shards freely.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import internals, pytrees, xlax
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import Shape
from jaxcnd._math.counters import flat_counters

NAME, KEY_WORDS = "jaxcnd_chacha20", 8
_CONSTANTS = np.frombuffer(b"expand 32-byte k", "<u4")
_BITS, _SPLIT, _FOLD_IN = np.arange(3, dtype=np.uint32)
_NOTHING, _ROUNDS = np.uint32(0), 20
_MOST_IN_A_LOOP = 4096
"""A loop compiles sooner, and XLA cannot fuse one key's rounds into each draw that uses the key."""


def _rotated(x: Array, by: int) -> Array:
    return lax.shift_left(x, np.uint32(by)) | lax.shift_right_logical(x, np.uint32(32 - by))


def _quarter_round(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    for first, second in (16, 12), (8, 7):
        d = _rotated(d ^ (a := a + b), first)
        b = _rotated(b ^ (c := c + d), second)
    return a, b, c, d


@jit
def _double_round(words: list[Array]) -> list[Array]:
    words = list(words)
    for slant in 0, 1:
        for column in range(4):
            places = [4 * row + (column + slant * row) % 4 for row in range(4)]
            for place, word in zip(
                places, _quarter_round(*(words[i] for i in places)), strict=True
            ):
                words[place] = word
    return words


def _unrolled(words: list[Array]) -> list[Array]:
    for _ in range(_ROUNDS // 2):
        words = _double_round(words)
    return words


def _looped(words: list[Array]) -> list[Array]:
    """Hold the block as four rows, and turn those so that each diagonal becomes a column."""

    def double_round(_: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
        for way in -1, 1:
            rows = tuple(jnp.roll(row, way * i, 0) for i, row in enumerate(_quarter_round(*rows)))
        return rows

    rows = tuple(jnp.stack(words[i : i + 4]) for i in range(0, 16, 4))
    return [word for row in xlax.fori_loop(0, _ROUNDS // 2, double_round, rows) for word in row]


def block(key_words: Array, *counter_and_nonce: Any) -> list[Array]:
    """Return the 16 words of the block that has these last four words."""
    start = jnp.broadcast_arrays(*_CONSTANTS, *key_words, *counter_and_nonce)
    size = pytrees.known_size(start[0].shape)
    rounds = _looped if size is not None and size <= _MOST_IN_A_LOOP else _unrolled
    return [a + b for a, b in zip(start, rounds(start), strict=True)]


@functools.partial(jit, static_argnums=(1, 2))
def _keystream(key_words: Array, shape: Shape, width: int, *nonce: Any) -> list[Array]:
    """Give each element the next ``width`` bits: as one word, or for 64 as the low and the high."""
    high, low = flat_counters(shape)
    shift = (512 // width).bit_length() - 1
    words = block(key_words, (high << (32 - shift)) | (low >> shift), high >> shift, *nonce)
    first_bit = (low & np.uint32(512 // width - 1)) * np.uint32(width)
    if width == 64:
        pair = (first_bit >> 6).astype(np.int32)
        return [lax.select_n(*jnp.broadcast_arrays(pair, *words[i::2])) for i in range(2)]
    word = lax.select_n(*jnp.broadcast_arrays((first_bit >> 5).astype(np.int32), *words))
    return [word >> (first_bit & np.uint32(31))]


def word_pairs(key_words: Array, shape: Shape) -> list[Array]:
    """Return the low and the high halves of 64-bit ``bits``, without a 64-bit type."""
    return _keystream(key_words, shape, 64, _NOTHING, _BITS)


def _random_bits(key_words: Array, width: int, shape: Shape) -> Array:
    words = [w.astype(f"uint{width}") for w in _keystream(key_words, shape, width, _NOTHING, _BITS)]
    return words[0] | (words[1] << 32) if width == 64 else words[0]


def _split(key_words: Array, shape: Shape) -> Array:
    return _keystream(key_words, (*shape, KEY_WORDS), 32, _NOTHING, _SPLIT)[0]


def _fold_in(key_words: Array, data: Array) -> Array:
    return _keystream(key_words, (KEY_WORDS,), 32, jnp.asarray(data, np.uint32), _FOLD_IN)[0]


def _seed(seed: Array) -> Array:
    """JAX and Orbax ask for this. Such a key is as easy to guess as its seed."""
    words = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return jnp.pad(words[::-1], (0, KEY_WORDS - 2))


# A pickled key names its generator's functions, so these are plain ones and must keep their names.
internals.register_secret_generator(
    NAME,
    key_shape=(KEY_WORDS,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    tag="chacha20",
)
