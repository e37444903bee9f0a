"""The distribution of a binomial count plus noise.

Runs in NumPy or JAX.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import entry, precision
from jaxcnd._jax.backend import xp
from jaxcnd._math import pmf
from jaxcnd.noise import Tail
from jaxcnd.stats._shared._thresholds import rejection

_MOST_FOR_COMPLEMENT = 1e-3
"""A small rate may have been found as ``1 - p``, with the rounding of ``p``. It seldom was, so no
more than this share of a count is allowed for that."""
_TERMS_IN_NUMPY = 5e6
"""NumPy sums about this many in the time that a test takes to compile."""
_TERMS_PER_ROOT = 6.5
"""A sum covers 13 standard deviations of the count, each at most half the root of ``n``."""


class NoisyCount(NamedTuple):
    """``sign * (Binomial(n, p) + noise)``.

    Attributes:
        sign: Where it is -1, ``p`` is the rate of failures, and more still means more successes.
        unit: The relative rounding of the caller's rate, which is that of successes.
    """

    tail: Tail
    n: Array
    p: Array
    sign: Any = 1.0
    unit: Any = 0.0

    @property
    def mean(self) -> Array:
        return self.sign * self.n * self.p

    @property
    def doubt(self) -> Array:
        given, coarsest = xp.where(self.sign < 0, 1 - self.p, self.p), self.unit * self.n
        return given * coarsest + xp.minimum(coarsest, _MOST_FOR_COMPLEMENT)

    def reach(self, alpha: Array) -> Array:
        """Return a distance from the mean that brackets the count's part in a critical value."""
        return pmf.spread(self.n, self.p, -xp.log(xp.minimum(alpha, 1 - alpha) / 4))

    def outside(self, below: Array | None, above: Array | None, centre: Any = None) -> Array:
        """Return the chance of lying past either cut, measured from ``centre`` or the mean."""
        if centre is not None:
            below, above = (x if x is None else x + (centre - self.mean) for x in (below, above))
        n, p = self.n, self.p
        furthest = xp.maximum(0.0 if below is None else -below, 0.0 if above is None else above)
        reach = xp.minimum(pmf.reach(n, p, xp.maximum(furthest, 0)), n * xp.maximum(p, 1 - p))
        return pmf.sum_around(_term, (self, below, above), n * p, reach)


def _term(params: tuple[NoisyCount, Any, Any], count: Array) -> Array:
    (tail, n, p, sign, _), below, above = params
    chances = pmf.binomial_pmf(count, n, p)
    return chances * rejection(tail, sign * pmf.deviation(count, n, p), below, above)


def numpy_batch(n: Any, sums: int) -> int:
    """Return how many questions, each of so many sums over a count, NumPy answers sooner."""
    if not precision.is_local(n):
        return 0
    terms = sums * _TERMS_PER_ROOT * math.sqrt(np.max(np.asarray(n), initial=1))
    return min(entry.FEW, int(_TERMS_IN_NUMPY / terms))
