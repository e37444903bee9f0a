"""All that the grid asks of a guarantee. On the host, only this much is compiled."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import jit_small, on_host
from jaxcnd.tradeoffs import Tradeoff

_CHUNK = 4096
"""One shape serves the survey and both grids, and a call's overhead is small beside its work."""


@jit_small
def _both_directions(f: Tradeoff, losses: Array) -> Array:
    return jnp.stack(f._profile(losses))


def profile_at(f: Tradeoff, losses: Array) -> Array:
    """Return delta in each direction."""
    if not on_host():
        return _both_directions(f, losses)
    padded = np.pad(losses, (0, -losses.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    chunks = [_both_directions(f, chunk) for chunk in padded]
    return np.hstack([np.asarray(chunk) for chunk in chunks])[:, : losses.size]  # type: ignore[return-value]


@jit_small
def steepest_line(f: Tradeoff) -> Array:
    return jnp.stack(f._steepest_line())
