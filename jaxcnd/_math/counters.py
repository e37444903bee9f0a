"""Number the elements of an array, for a generator that enciphers a counter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import pytrees
from jaxcnd._jax.pytrees import Shape


def flat_counters(shape: Shape) -> tuple[Array, Array]:
    """Return the high and the low word of each element's flat index."""
    size, low = pytrees.known_size(shape), _flat_index(shape, np.uint32)
    if size is not None and size < 2**32:
        return jnp.zeros_like(low), low
    # The index may wrap, which would repeat draws. A float one is near enough to count wraps.
    wraps = (_flat_index(shape, np.float32) - low.astype(np.float32)) * 2.0**-32
    return (wraps + 0.5).astype(np.uint32), low


def _flat_index(shape: Shape, dtype: Any) -> Array:
    index = jnp.zeros(shape, dtype)
    for axis, size in enumerate(shape):
        # A size of 2^32 or more wraps, as the index does.
        length = np.asarray(size) if isinstance(size, int) else jnp.asarray(size)
        index = index * length.astype(dtype) + lax.broadcasted_iota(dtype, shape, axis)
    return index
