"""The distribution of a binomial count plus noise.

Runs in NumPy or JAX.
"""

from collections.abc import Callable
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
_WHOLE_BUDGETS, _LEAST_WORK = 12, 4
"""A whole batch gets three times as long, and its terms are a quarter of the work. Even a count
that hardly varies has as many terms as this many standard deviations add."""
_MOST_WHOLE = 1 << 13
"""Past this a caller is likely to come back, and to gain from a compiled program."""


class NoisyCount(NamedTuple):
    """``sign * (Binomial(n, p) + noise)``.

    Attributes:
        sign: Where it is -1, ``p`` is the rate of failures, and more still means more successes.
        rate_eps: The relative rounding of the caller's rate, which is that of successes.
    """

    tail: Tail
    n: Array
    p: Array
    sign: Any = 1.0
    rate_eps: Any = 0.0

    @property
    def mean(self) -> Array:
        return self.sign * self.n * self.p

    @property
    def mean_rounding(self) -> Array:
        given, coarsest = xp.where(self.sign < 0, 1 - self.p, self.p), self.rate_eps * self.n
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
    chances = pmf.binomial_pmf_outward(count, n, p)
    return chances * rejection(tail, sign * pmf.deviation(count, n, p), below, above)


def binomial_variance(n: np.ndarray, p: np.ndarray) -> np.ndarray:
    return n * p * (1 - p)


def numpy_batch(
    budget: float, variance: Callable[..., np.ndarray], *args: Any, whole: bool = False
) -> int:
    """Return the largest batch that NumPy finishes in about a third of a second.

    Compiling takes several times as long, but only once, so longer work is compiled. A sum over a
    count costs in proportion to the count's standard deviation, whatever the noise.

    Args:
        budget: The standard deviation at which one element takes all of that time.
        variance: Gives the counts' variances from ``args``, as NumPy arrays.
        *args: Arrays, which may be traced.
        whole: Whether NumPy takes the batch whole, and so is allowed about a second.
    """
    most = _MOST_WHOLE if whole else entry.FEW
    if not precision.is_local(args) or not all(0 < np.size(x) <= most for x in args):
        return 0
    arrays = [np.asarray(x, np.float64) for x in args]
    if np.broadcast(*arrays).size > most:
        return 0
    with np.errstate(all="ignore"):
        variances = variance(*arrays)
    deviations = np.sqrt(np.fmax(variances, 1))
    if whole and deviations.max() <= budget:
        return min(most, int(_WHOLE_BUDGETS * budget / (deviations.mean() + _LEAST_WORK)))
    return min(most, int(budget / deviations.mean()))
