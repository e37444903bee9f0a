"""A key that cannot be guessed."""

from __future__ import annotations

import secrets

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import internals
from jaxcnd._math import chacha

_SEED_BYTES = 4 * chacha.KEY_WORDS


def secure_key(seed: bytes | None = None) -> Array:
    """Return a JAX key with 256 secret bits, whose draws come from the cipher ChaCha20.

    Use it for any run on real data. Without ``jax_enable_x64``, ``jax.random.key(seed)`` keeps only
    32 bits of its seed, so an attacker can try them all. This key works wherever that one does.

    Args:
        seed: 32 secret bytes, to repeat a run or to give several processes one key. By default
            they come from the operating system's entropy.

    Returns:
        A key. Neither it nor a key made from it shows its bits when printed.

    Guarantee:
        ``jax.random.bits`` gives the cipher's keystream for a nonce of zero, however it is sharded.
        ``split`` and ``fold_in`` use other nonces. Noise in floating point can still give a value
        away in its last digits, so publish a statistic with ``release``.

    References:
        Nir and Langley, ChaCha20 and Poly1305 for IETF Protocols, RFC 8439.

    Examples:
        >>> print(jaxcnd.secure_key())
        Array((), dtype=key<chacha20>), which is secret
        >>> print(hex(jax.random.bits(jaxcnd.secure_key(bytes(32)), dtype="uint32")))
        0xade0b876
    """
    if seed is None:
        if internals.under_trace():
            raise TypeError(
                "Call secure_key outside jit, vmap and grad, and pass the key in. A compiled "
                "program would keep one key, and repeat its noise in every call."
            )
        seed = secrets.token_bytes(_SEED_BYTES)
    # No message shows the seed itself.
    if not isinstance(seed, bytes | bytearray):
        raise TypeError(
            f"seed must be {_SEED_BYTES} bytes, such as secrets.token_bytes({_SEED_BYTES}), got "
            f"a value of type {type(seed).__name__}."
        )
    if len(seed) != _SEED_BYTES:
        raise ValueError(f"seed must be {_SEED_BYTES} bytes long, got {len(seed)}.")
    words = np.frombuffer(seed, "<u4").astype(np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl=chacha.NAME)
