"""All that the grid asks of a guarantee. On the host, only this much is compiled.

A NaN fails every comparison and could pass for no loss, so it is read as the worst answer.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import backend, entry
from jaxcnd.accounting._steps import Lopsided
from jaxcnd.tradeoffs import Tradeoff

_CHUNK = 4096
"""One shape serves the survey and both grids, and a call's overhead is small beside its work."""


def _both_directions(f: Tradeoff, losses: Array) -> Array:
    delta = jnp.stack(f._profile(losses))
    return jnp.where(jnp.isnan(delta), 1.0, delta)


def profile_at(f: Tradeoff, losses: Array) -> Array:
    """Return delta in each direction."""
    if not backend.is_numpy():
        return entry.run(_both_directions, f, losses, light=True)
    padded = np.pad(losses, (0, -losses.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    chunks = [entry.run(_both_directions, f, chunk, light=True) for chunk in padded]
    return np.hstack([np.asarray(chunk) for chunk in chunks])[:, : losses.size]  # type: ignore[return-value]


def steepest_line(direction: int | None, f: Tradeoff) -> Array:
    """Return the line for one direction, or with None for both."""
    return entry.run(_steepest_line, f, light=True, direction=direction)


def _steepest_line(f: Tradeoff, direction: int | None) -> Array:
    if direction is not None and isinstance(f, Lopsided):
        line = jnp.stack(f._steepest_lines()[direction])
    else:
        line = jnp.stack(f._steepest_line())
    return jnp.where(jnp.isnan(line).any(), jnp.array([np.inf, 1.0]), line)
