"""Gaussian differential privacy.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import math
from typing import Any

from jax import Array

from jaxcnd._checks import NON_NEGATIVE, Real
from jaxcnd._jax import backend
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._math import roots, special
from jaxcnd._math.standard import Normal
from jaxcnd.tradeoffs._base import Tradeoff, grouped
from jaxcnd.tradeoffs._profile import SteepestLine
from jaxcnd.tradeoffs._shift import ShiftFamily

_UNDERFLOW = 50.0
"""A normal score whose tail is zero in any precision, and whose square is finite."""
_FLOAT32_MARGIN = 2e-5
"""Float32's rounding is smaller than lowering epsilon and raising delta by this share."""


class GaussianDP(ShiftFamily):
    """Gaussian differential privacy: as hard as telling N(0, 1) from N(mu, 1).

    ``f(alpha) = Phi(Phi^-1(1 - alpha) - mu)``, where ``Phi`` is the standard normal cdf.

    Args:
        mu: 0 or more. A smaller one is more private.

    Guarantee:
        Adding normal noise has this curve, with ``mu`` the L2 sensitivity over the noise's
        standard deviation.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 2.3, after
        Dong, Roth and Su, arXiv 1905.02383.

    Examples:
        >>> print(f"{jaxcnd.GaussianDP(1.0).epsilon_at(1e-5):.3f}")
        4.377
    """

    mu: Array
    _standard = Normal()
    _runs_in_numpy = True

    def __init__(self, mu: Real) -> None:
        self.mu = NON_NEGATIVE.check("mu", mu)

    @property
    def _shift(self) -> Array:
        return self.mu

    def group(self, k: Real) -> Tradeoff:
        return grouped(self, k, lambda k: GaussianDP(k * self.mu))

    @property
    def _is_regular(self) -> Array:
        # A subnormal mu compares as positive, but XLA's arithmetic takes it for zero.
        return (self.mu >= special.tiny(self.mu)) & xp.isfinite(self.mu)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        regular = self._is_regular & xp.isfinite(epsilon)
        delta = _delta(xp.where(regular, self.mu, 1.0), xp.where(regular, epsilon, 0.0))
        # This is zero, with the slope that delta has as mu leaves zero.
        first_order = xp.where((self.mu == 0) & (epsilon == 0), self.mu, 0.0) / math.sqrt(
            2 * math.pi
        )
        delta = xp.where(regular, delta, xp.where(xp.isinf(self.mu), 1.0, first_order))
        return delta, delta

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        regular = self._is_regular
        mu = xp.where(regular, self.mu, 1.0)
        cutoff, a = special.mills_cutoff(epsilon), epsilon / mu - mu / 2
        far, a = regular & (a > cutoff), special.at_least(a, cutoff)
        asymptotic = special.safe_log(_far_fall(mu, a)) - a * a / 2 - special.LOG_SQRT_2PI
        direct = special.safe_log(self._profile(xp.where(far, 0.0, epsilon))[0])
        return (xp.where(far, asymptotic, direct),) * 2

    def _steepest_line(self) -> SteepestLine:
        epsilon = xp.where((self.mu > 0) & xp.isfinite(self.mu), xp.inf, xp.zeros_like(self.mu))
        return SteepestLine(epsilon, xp.isinf(self.mu).astype(epsilon.dtype))

    def _epsilon_at(self, delta: Array) -> Array:
        free = delta >= self._profile(xp.zeros_like(delta))[0]
        regular = ~free & (delta > 0) & xp.isfinite(self.mu)
        mu, delta = xp.where(regular, self.mu, 1.0), xp.where(regular, delta, 0.1)
        enough = mu * (mu / 2 - special.ndtri(delta)) * (1 + 2 * _FLOAT32_MARGIN)
        epsilon, _ = roots.solve(_log_excess, (mu, delta), enough, xp.zeros_like(enough))
        return xp.where(regular, epsilon, xp.where(free, 0.0, xp.inf))


def _delta(mu: Array, epsilon: Array) -> Array:
    """Return ``Phi(-a) - exp(epsilon) Phi(-a - mu)``, with ``a = epsilon / mu - mu / 2``."""
    if mu.dtype == xp.float64:
        return _exact_delta(mu, epsilon)
    raised = _exact_delta(mu, epsilon * (1 - _FLOAT32_MARGIN)) * (1 + _FLOAT32_MARGIN)
    return special.at_most(raised, 1.0)


@custom_jvp
def _exact_delta(mu: Array, epsilon: Array) -> Array:
    small = _is_small(mu)
    if backend.is_numpy() and not small.any():
        return special.at_least(_delta_by_difference(mu, epsilon), 0.0)
    delta = xp.where(
        small,
        _delta_by_expansion(xp.where(small, mu, 1.0), epsilon),
        _delta_by_difference(xp.where(small, 1.0, mu), epsilon),
    )
    return special.at_least(delta, 0.0)


@_exact_delta.defjvp
def _exact_delta_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Neither slope cancels, so one form serves where delta needs three.
    _, density, other_tail = _at_threshold(*primals)
    return _exact_delta(*primals), density * tangents[0] - other_tail * tangents[1]


def _is_small(mu: Array) -> Array:
    """Whether the expansion's error, ``mu^4 / 240``, is less than what the difference loses."""
    return mu < special.by_precision(mu, 0.2, 2e-3)


def _at_threshold(mu: Array, epsilon: Array) -> tuple[Array, Array, Array]:
    """Return ``a``, ``phi(a)`` and ``exp(epsilon) Phi(-a - mu)``."""
    a = special.at_most(
        special.at_most(epsilon, mu * (mu + 2 * _UNDERFLOW)) / mu - mu / 2, _UNDERFLOW
    )
    b, cutoff = a + mu, special.mills_cutoff(a)
    density = xp.exp(-a * a / 2 - special.LOG_SQRT_2PI)
    # Far out, exp(epsilon) would overflow while Phi(-b) underflows.
    near = special.safe_exp(xp.where(b < cutoff, epsilon, 0.0)) * special.ndtr(-b)
    far = density * special.far_mills_ratio(special.at_least(b, cutoff))
    return a, density, xp.where(b < cutoff, near, far)


def _delta_by_difference(mu: Array, epsilon: Array) -> Array:
    (a, density, other_tail), cutoff = _at_threshold(mu, epsilon), special.mills_cutoff(mu)
    far = density * _far_fall(mu, special.at_least(a, cutoff))
    return xp.where(a < cutoff, special.ndtr(-a) - other_tail, far)


def _delta_by_expansion(mu: Array, epsilon: Array) -> Array:
    """Delta is ``phi(a)`` times the fall of Mills' ratio over ``[a, a + mu]``: a short integral."""
    middle = special.at_most(epsilon, _UNDERFLOW * mu) / mu
    cutoff = special.mills_cutoff(middle)
    x = special.at_most(middle, cutoff)
    slope = 1 - x * special.ndtr(-x) * xp.exp(x * x / 2 + special.LOG_SQRT_2PI)
    near = mu * (slope + mu * mu * ((3 + x * x) * slope - 1) / 24)
    fall = xp.where(middle < cutoff, near, _far_fall(mu, special.at_least(middle, cutoff) - mu / 2))
    return xp.exp(-((middle - mu / 2) ** 2) / 2 - special.LOG_SQRT_2PI) * fall


def _far_fall(mu: Array, a: Array) -> Array:
    """Return the fall of Mills' ratio from a large ``a`` to ``a + mu``, without cancelling."""
    # Each term c / x^k falls by c (u^k - v^k), and u - v divides that.
    u, v = 1 / a, 1 / (a + mu)
    total, quotient, v_power = xp.zeros_like(u), xp.ones_like(u), v
    for coefficient in special.MILLS_SERIES:
        total += coefficient * quotient
        quotient, v_power = u * u * quotient + (u + v) * v_power, v_power * v * v
    return mu * u * v * total


def _log_excess(params: tuple[Array, Array], epsilon: Array) -> Array:
    mu, delta = params
    return special.safe_log(_delta(mu, epsilon)) - xp.log(delta)
