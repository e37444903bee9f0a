"""The discrete Gaussian distribution, for any sigma, with relative accuracy in its tails.

Runs in NumPy or JAX.
"""

import math

from jax import Array

from jaxcnd._jax import batched, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node
from jaxcnd._math import special

_NARROWEST = 1e-9
"""A smaller sigma is held here, so that the logs of its chances stay finite in float32."""
UNDERFLOW = 40.0
"""Every chance has underflowed this many sigmas out."""
_TERMS, _E_FOLDS = 24, 32.0
"""A tail is summed directly if this many of its terms fall by this much."""
_MIDPOINT_ERRORS = (
    -1 / 24, 7 / 5760, -31 / 967680, 127 / 154828800, -73 / 3503554560,
    1414477 / 2678117105664000, -8191 / 612141052723200, 16931177 / 49950709902213120000,
    -5749691557 / 669659197233029971968000,
)  # fmt: skip
"""``B_2m(1/2) / (2m)!``, for the Bernoulli polynomials ``B``."""


class DiscreteNormal(Node):
    """The chance of a whole number ``k`` is proportional to ``exp(-k^2 / 2 sigma^2)``."""

    sigma: Array
    total: Array

    def __init__(self, sigma: Array) -> None:
        self.sigma = special.at_least(sigma, _NARROWEST)
        self.total = 1 + 2 * self._weight_from(xp.ones_like(self.sigma))

    def log_pmf(self, k: Array) -> Array:
        return -((k / self.sigma) ** 2) / 2 - xp.log(self.total)

    def pmf(self, k: Array) -> Array:
        return self._weight(k) / self.total

    def beyond(self, k: Array) -> Array:
        """Return the chance of more than ``k``, for ``k >= 0``."""
        return self._weight_from(k + 1) / self.total

    def below(self, k: Array) -> Array:
        """Return the chance of less than any whole ``k``."""
        tail = self.beyond(xp.where(k > 0, k - 1, -k))
        return xp.where(k > 0, 1 - tail, tail)

    def log_below(self, k: Array) -> Array:
        """Return the log of ``below``, also where that underflows."""
        first = 1 + xp.maximum(-k, 0)
        is_short, series, correction = self._expansions(first)
        edge = (first - 0.5) / self.sigma
        mills = xp.exp(special.log_ndtr(-edge) + special.LOG_SQRT_2PI + edge**2 / 2)
        # Far out that cancels, and has a series.
        mills = xp.where(edge > UNDERFLOW, special.far_mills_ratio(xp.maximum(edge, 1.0)), mills)
        ratio = xp.where(is_short, series, self.sigma * mills + correction)
        log_tail = self.log_pmf(xp.where(is_short, first, first - 0.5)) + xp.log(ratio)
        return xp.where(k > 0, xp.log(self.below(xp.maximum(k, 1))), log_tail)

    def locate(self, u: Array) -> tuple[Array, Array]:
        """Return the ``k >= 0`` and the share with ``u = beyond(k) + share * pmf(k)``.

        ``u`` must be in (0, 1/2]. The tail from ``k`` on lies between a normal's at ``k - 1`` and
        at ``k`` (Canonne, Kamath and Steinke, arXiv 2004.00010), which leaves two candidates.
        """
        inner = xlax.stop_gradient(xp.floor(-self.sigma * special.ndtri(u)))
        between = self.beyond(inner)
        k = xp.where(between >= u, inner + 1, inner)
        chance = self.pmf(k)
        share = (u - self.beyond(k)) / xp.where(chance > 0, chance, 1.0)
        return k, special.at_least(special.at_most(share, 1.0), 0.0)

    def _weight(self, k: Array) -> Array:
        return xp.exp(
            -((special.at_most(xp.abs(k), UNDERFLOW * self.sigma + 1) / self.sigma) ** 2) / 2
        )

    def _weight_from(self, k: Array) -> Array:
        """Sum the weights of ``k >= 1`` and all above it."""
        k = special.at_most(k, UNDERFLOW * self.sigma + 1)
        is_short, series, correction = self._expansions(k)
        integral = math.sqrt(2 * math.pi) * self.sigma * special.ndtr((0.5 - k) / self.sigma)
        weight = self._weight(xp.where(is_short, k, k - 0.5))
        return xp.where(is_short, weight * series, integral + weight * correction)

    def _expansions(self, k: Array) -> tuple[Array, Array, Array]:
        """Return whether the sum from ``k`` is short, and that sum over its first term.

        The third result is for a long sum: its excess over the integral from ``k - 1/2``, over the
        weight there. That is Euler and Maclaurin's formula, with Hermite's polynomials.
        """
        curvature = 1 / self.sigma**2
        is_short = _TERMS * (k + _TERMS / 2) * curvature >= _E_FOLDS
        terms = [xp.exp(-j * j / 2 * curvature) for j in range(_TERMS)]
        series = special.horner(terms, xp.exp(-k * curvature))
        correction = xp.zeros_like(series)
        if batched.is_surely(is_short):
            return is_short, series, correction
        curvature = xp.where(is_short, 0.0, curvature)
        slope = (k - 0.5) * curvature
        even, odd = xp.ones_like(slope), slope
        for m, coefficient in enumerate(_MIDPOINT_ERRORS):
            correction = correction + coefficient * odd
            even = slope * odd - (2 * m + 1) * curvature * even
            odd = slope * even - (2 * m + 2) * curvature * odd
        return is_short, series, correction
