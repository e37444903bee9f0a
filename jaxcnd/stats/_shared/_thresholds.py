"""Tests that reject when a count plus noise passes a cut."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcnd._numerics import solve, special
from jaxcnd.noise import Tail
from jaxcnd.stats._shared._arguments import Alternative

BATCH = 1024
"""Elements that are worked on together: few enough to stay in cache, whatever the input's size."""


def cuts(distance: Array, alternative: Alternative) -> tuple[Array | None, Array | None]:
    """Return the deviations below and above which a value is as extreme as ``distance``."""
    if alternative == "two-sided":
        size = jnp.where(distance < 0, -distance, distance)
        return -size, size
    return (distance, None) if alternative == "less" else (None, distance)


def rejection(tail: Tail, deviation: Array, below: Array | None, above: Array | None) -> Array:
    """Return the chance that ``deviation`` plus noise falls outside the cuts."""
    low = 0.0 if below is None else tail.cdf(below - deviation)
    return jnp.add(low, 0.0 if above is None else tail.cdf(deviation - above))


def critical_distance(
    size: Callable[[Any, Array], Array],
    params: Any,
    tail: Tail,
    alpha: Array,
    reach: Array,
    alternative: Alternative,
) -> Array:
    """Solve ``size(params, distance) = alpha``, for counts within ``reach`` of their mean."""
    far = reach - tail.quantile(jnp.minimum(alpha, 1 - alpha) / 4)
    ends = {"two-sided": (far, 0 * far), "greater": (far, -far), "less": (-far, far)}[alternative]

    def excess(fixed: Any, distance: Array) -> Array:
        return special.safe_log(size(fixed[0], distance)) - jnp.log(fixed[1])

    return solve(excess, (params, alpha), *ends, special.eps(alpha))[0]
