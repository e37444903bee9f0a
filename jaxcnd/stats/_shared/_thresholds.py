"""Tests that reject when a count plus noise passes a cut."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._numerics import (
    can_widen,
    frozen,
    solve,
    special,
    xp,
)
from jaxcnd.noise import Tail
from jaxcnd.stats._shared._arguments import Alternative

BATCH = 1024
"""Elements that are worked on together: few enough to stay in cache, whatever the input's size."""
_FIXED_WORK, _GAIN_FROM_BATCHING = 30, 1.8
"""On a CPU: an element's least cost, as the root of a size, and its factor for going alone."""
_TIE_UNITS, _MOST_TIE = 4, 0.25
"""The rounding in a count's distance from its mean, which must stay well under half a count."""


def cuts(distance: Array, alternative: Alternative) -> tuple[Array | None, Array | None]:
    """Return the deviations below and above which a value is as extreme as ``distance``."""
    if alternative == "two-sided":
        size = xp.where(distance < 0, -distance, distance)
        return -size, size
    return (distance, None) if alternative == "less" else (None, distance)


def on_lattice(
    tail: Tail, centre: Array, below: Any, above: Any, *, with_ties: bool = False
) -> tuple[Any, Any]:
    """For whole noise, move cuts on ``value - centre`` to halfway between the values beside them.

    ``with_ties`` makes sure that a value on a cut is past it, whatever the rounding.
    """
    if not tail.is_whole:
        return below, above

    def halfway_past(centre: Array, cut: Array) -> Array:
        rounding = _TIE_UNITS * special.eps(cut) * (1 + xp.abs(centre) + xp.abs(cut))
        slack = xp.minimum(rounding, _MOST_TIE) if with_ties else 0.0
        return xp.floor(frozen(centre + cut + slack)) - centre + 0.5

    below = None if below is None else halfway_past(centre, below)
    return below, None if above is None else -halfway_past(-centre, -above)


def noise_reach(tail: Tail, chance: Array) -> Array:
    """Return a distance that the noise reaches, on one side, with at most this chance."""
    return tail.is_whole / 2 - tail.quantile(chance)


def rejection(tail: Tail, deviation: Array, below: Array | None, above: Array | None) -> Array:
    """Return the chance that ``deviation`` plus noise falls outside the cuts."""
    low = 0.0 if below is None else tail.cdf(below - deviation)
    return xp.add(low, 0.0 if above is None else tail.cdf(deviation - above))


def critical_distance(
    size: Callable[[Any, Array], Array],
    params: Any,
    tail: Tail,
    alpha: Array,
    reach: Array,
    alternative: Alternative,
) -> Array:
    """Solve ``size(params, distance) = alpha``, for counts within ``reach`` of their mean."""
    far = reach + noise_reach(tail, xp.minimum(alpha, 1 - alpha) / 4)
    ends = {"two-sided": (far, 0 * far), "greater": (far, -far), "less": (-far, far)}[alternative]

    def excess(fixed: Any, distance: Array) -> Array:
        return special.safe_log(size(fixed[0], distance)) - xp.log(fixed[1])

    return solve(excess, (params, alpha), *ends, special.eps(alpha))[0]


def batch_size_for(n: Array, usual: int) -> int | None:
    """Return how many elements to work on together, or None for one at a time.

    Elements that go together all sum as many terms as the largest, about the root of its size.
    """
    if not np.size(n) or not can_widen(n) or jax.default_backend() != "cpu":
        return usual
    work = np.sqrt(np.asarray(n, np.float64)) + _FIXED_WORK
    return None if work.max() > _GAIN_FROM_BATCHING * work.mean() else usual
