"""Find the highest of a function's many peaks."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._jax import xlax

_CANDIDATES, _ZOOM, _ZOOMS = 32, 64, 2
"""The highest peaks on the grid are each looked at twice more, this many times closer."""


def highest(
    fn: Callable[[Array], Array], ends: tuple[float, float], nodes: int
) -> tuple[Array, Array]:
    """Return where an elementwise ``fn`` is largest, and the spacing to which that was found."""
    x = jnp.linspace(*ends, nodes)
    values = fn(x)
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    peaks = jnp.where((values >= padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)

    def zoom(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = jnp.clip(state[0][:, None] + state[1] * jnp.linspace(-1, 1, 2 * _ZOOM + 1), *ends)
        return x[jnp.arange(len(x)), jnp.argmax(fn(x), axis=1)], state[1] / _ZOOM

    start = x[lax.top_k(peaks, _CANDIDATES)[1]], x[1] - x[0]
    candidates, spacing = xlax.fori_loop(0, _ZOOMS, zoom, start)
    return candidates[jnp.argmax(fn(candidates))], spacing
