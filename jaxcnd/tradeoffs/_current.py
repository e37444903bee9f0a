"""Keep JAX's caches from answering with a user's curve as it once was.

``jit`` knows a function by its identity, and keeps whatever globals it read the first time.
"""

import contextlib
import hashlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxcnd._jax import internals, precision
from jaxcnd._jax.pytrees import Node, is_traced
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._custom import CustomTradeoff

_FINGERPRINT = internals.make_user_context(None)
"""Part of the key of every compiled function."""
_PROBES = np.r_[np.linspace(0, 1, 513), 2.0 ** -np.arange(10, 1000, 2)]
"""Convex curves that agree to the last bit at all of these are the same curve."""


def _runs_user_code(f: Tradeoff) -> bool:
    return isinstance(f, CustomTradeoff) or type(f).__call__ is not Tradeoff.__call__


def _fingerprint(node: Node) -> bytes | None:
    """Digest what each curve that a user wrote gives right now, with nothing compiled."""
    if is_traced(node):
        return None
    curves = [f for f in node._nodes() if isinstance(f, Tradeoff) and _runs_user_code(f)]
    if not curves:
        return None
    digest = hashlib.blake2s()
    with precision.host_float64():
        for f in precision.cast(curves, np.float64):
            shape = f._shape
            alpha = jnp.asarray(np.broadcast_to(_PROBES, (*shape[::-1], _PROBES.size)).T)
            with jax.disable_jit():
                for values in [f._beta(alpha), *([f._power(alpha)] if f._is_precise else [])]:
                    digest.update(np.asarray(values).tobytes())
    return digest.digest()


@contextlib.contextmanager
def current_curves(node: Node) -> Iterator[bytes | None]:
    """Compile anew if a curve in ``node`` has changed. Yield a key for the caller's own cache."""
    fingerprint = _fingerprint(node)
    with _FINGERPRINT(fingerprint):
        yield fingerprint
