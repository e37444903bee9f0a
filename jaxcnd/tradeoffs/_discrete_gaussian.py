"""The exact guarantee of discrete Gaussian noise on one whole number.

Runs in NumPy or JAX.
"""

from __future__ import annotations

from jax import Array

from jaxcnd._checks import COUNT, POSITIVE, Real
from jaxcnd._jax import derivatives, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import roots, special
from jaxcnd._math.discrete_normal import DiscreteNormal
from jaxcnd.tradeoffs._base import Tradeoff, grouped
from jaxcnd.tradeoffs._profile import SteepestLine

_ROUNDING_UNITS = 8
"""Of a tail, for each e-fold that it has fallen. Delta is a difference of two, and is raised."""


class DiscreteGaussianDP(Tradeoff):
    """As hard as telling discrete Gaussian noise from the same noise plus a whole ``shift``."""

    sigma: Array
    shift: Array
    _is_proven = True
    _runs_in_numpy = True

    def __init__(self, sigma: Real, shift: Real = 1) -> None:
        self.sigma = POSITIVE.check("sigma", sigma)
        whole = COUNT.check("shift", shift)
        self.shift = derivatives.not_differentiable(whole, "A discrete Gaussian", "its shift")

    def group(self, k: Real) -> Tradeoff:
        return grouped(self, k, lambda k: DiscreteGaussianDP(self.sigma, k * self.shift))

    def _valid(self) -> Array:
        return POSITIVE.contains(self.sigma) & COUNT.contains(self.shift)

    def _moved(self, u: Array, direction: int, reflect: bool) -> Array:
        """Return the mass below, or else above, the quantile of ``u`` after a shift."""
        law, inner = DiscreteNormal(self.sigma), (u > 0) & (u < 1)
        safe = xp.where(inner, u, 0.5)
        size, share = law.locate(xp.where(safe > 0.5, 1 - safe, safe))
        k = xp.where(safe > 0.5, size, -size) + direction * self.shift
        share = xp.where((safe > 0.5) != reflect, 1 - share, share)
        mass = special.at_most(law.below(-k if reflect else k) + share * law.pmf(k), 1.0)
        return xp.where(inner, mass, 1 - u if reflect else u)

    def _beta(self, alpha: Array) -> Array:
        return self._moved(alpha, 1, reflect=True)

    def _power(self, alpha: Array) -> Array:
        return self._moved(alpha, 1, reflect=False)

    def _level(self, power: Array) -> Array:
        return self._moved(power, -1, reflect=False)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (xp.exp(self._log_profile(epsilon)[0]),) * 2

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        """Canonne, Kamath and Steinke, arXiv 2004.00010, Theorem 7."""
        law, finite = DiscreteNormal(self.sigma), xp.where(xp.isinf(epsilon), 0.0, epsilon)
        cut = xlax.stop_gradient(xp.floor(finite * self.sigma**2 / self.shift - self.shift / 2))
        first, second = law.log_below(-cut), law.log_below(-cut - self.shift)
        rounding = xlax.stop_gradient(_ROUNDING_UNITS * special.eps(first) * (1 - second))
        share = -xp.expm1(special.at_most(finite + second - first, 0.0)) + rounding
        log_delta = first + xp.log(special.at_most(share, 1.0))
        return (xp.where(xp.isinf(epsilon) | xp.isinf(first), -xp.inf, log_delta),) * 2

    def _steepest_line(self) -> SteepestLine:
        zero = xp.zeros_like(self.sigma * self.shift)
        return SteepestLine(zero + xp.inf, zero)

    def _epsilon_at(self, delta: Array) -> Array:
        free = delta >= self._delta_at(xp.zeros_like(delta))
        regular = ~free & (delta > 0)
        delta = xp.where(regular, delta, 0.1)
        cut = 2 + self.sigma * xp.abs(special.ndtri(delta / 2))
        enough = (cut + self.shift / 2) * self.shift / self.sigma**2
        epsilon, _ = roots.solve(_log_excess, (self, delta), enough, xp.zeros_like(enough))
        return xp.where(regular, epsilon, xp.where(free, 0.0, xp.inf))


def _log_excess(params: tuple[DiscreteGaussianDP, Array], epsilon: Array) -> Array:
    f, delta = params
    return f._log_profile(epsilon)[0] - xp.log(delta)
