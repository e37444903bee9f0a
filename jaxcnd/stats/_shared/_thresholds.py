"""Tests that reject when a count plus noise passes a cut.

Runs in NumPy or JAX.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import precision, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import roots, special
from jaxcnd.noise import Tail
from jaxcnd.stats._shared._arguments import Alternative

BATCH = 1024
"""Elements that are worked on together: few enough to stay in cache, whatever the input's size."""
_FIXED_WORK, _GAIN_FROM_BATCHING = 30, 1.8
"""On a CPU: an element's least cost, as the root of a size, and its factor for going alone."""
_TIE_UNITS, _MOST_TIE = 4, 0.25
"""The rounding in a count's distance from its mean, which must stay well under half a count."""


class Null(Protocol):
    """The distribution of a noisy count under a null hypothesis. It is a pytree."""

    @property
    def tail(self) -> Tail: ...

    @property
    def mean(self) -> Array: ...

    @property
    def mean_rounding(self) -> Array:
        """How far twice the mean may be from what the caller meant, whose numbers are rounded."""

    def outside(self, below: Array | None, above: Array | None) -> Array:
        """Return the chance that the noisy count less its mean lies past either cut."""


def cuts(distance: Array, alternative: Alternative) -> tuple[Array | None, Array | None]:
    """Return the deviations below and above which a value is as extreme as ``distance``."""
    if alternative == "two-sided":
        size = xp.where(distance < 0, -distance, distance)
        return -size, size
    return (distance, None) if alternative == "less" else (None, distance)


def on_lattice(
    tail: Tail, centre: Array, below: Any, above: Any, slack: Array | float = 0.0
) -> tuple[Any, Any]:
    """For whole noise, move cuts on ``value - centre`` to halfway between the values beside them.

    A value within ``slack`` of a cut ends up past it.
    """
    if not tail.is_whole:
        return below, above

    def halfway_past(centre: Array, cut: Array) -> Array:
        return xp.floor(xlax.stop_gradient(centre + cut + slack)) - centre + 0.5

    below = None if below is None else halfway_past(centre, below)
    return below, None if above is None else -halfway_past(-centre, -above)


def tie_slack(null: Null, distance: Array) -> Array:
    """Return how much nearer the mean a whole value may seem, and still tie with ``distance``."""
    rounding = _TIE_UNITS * special.eps(distance) * (1 + xp.abs(null.mean) + xp.abs(distance))
    return xlax.stop_gradient(xp.minimum(null.mean_rounding + rounding, _MOST_TIE))


def pvalue_at(null: Null, distance: Array, alternative: Alternative) -> Array:
    """Return the chance of a value as extreme as one at this signed distance, ties included."""
    both = cuts(distance, alternative)
    return null.outside(*on_lattice(null.tail, null.mean, *both, tie_slack(null, distance)))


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

    return roots.solve(excess, (params, alpha), *ends, special.eps(alpha))[0]


def critical_cuts(
    null: Null, alpha: Array, reach: Array, alternative: Alternative
) -> tuple[Array | None, Array | None]:
    """Return the cuts past which a value has a p-value of at most ``alpha``."""
    distance = smooth_distance(null, alpha, reach, alternative)
    below, above = cuts(distance, alternative)
    if not null.tail.is_whole:
        return below, above

    def settled(cut: Array, side: int) -> Array:
        """Only the value whose cell holds the cut is in doubt, so its own p-value decides."""
        nearest = xp.round(xlax.stop_gradient(null.mean + cut + side * tie_slack(null, cut)))
        value = nearest - null.mean
        pvalue = pvalue_at(xlax.stop_gradient(null), xlax.stop_gradient(value), alternative)
        return value + side * xp.where(pvalue <= alpha, -0.5, 0.5)

    below = None if below is None else settled(below, -1)
    return below, None if above is None else settled(above, 1)


def smooth_distance(null: Null, alpha: Array, reach: Array, alternative: Alternative) -> Array:
    """Return the critical distance, with any whole noise spread evenly over its cells."""

    def size(null: Null, distance: Array) -> Array:
        return null.outside(*cuts(distance, alternative))

    return critical_distance(size, null, null.tail, alpha, reach, alternative)


def batch_size_for(n: Array, usual: int) -> int | None:
    """Return how many elements to work on together, or None for one at a time.

    Elements that go together all sum as many terms as the largest, about the root of its size.
    """
    if not np.size(n) or not precision.is_local(n) or jax.default_backend() != "cpu":
        return usual
    work = np.sqrt(np.asarray(n, np.float64)) + _FIXED_WORK
    return None if work.max() > _GAIN_FROM_BATCHING * work.mean() else usual
