"""(epsilon, delta)-DP, and the closed form of its canonical noise, the Tulap distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import NON_NEGATIVE, PROBABILITY, Real
from jaxcnd._numerics.special import at_least, at_most, exprel, safe_exp, safe_log
from jaxcnd.tradeoffs._base import DELTA_HINT, Tradeoff
from jaxcnd.tradeoffs._tail import Tail, centre_mass, split_cell


class ApproxDP(Tradeoff):
    """(epsilon, delta)-DP.

    ``f(alpha) = max(0, 1 - delta - exp(epsilon) alpha, exp(-epsilon) (1 - delta - alpha))``

    >>> print(f"{jaxcnd.ApproxDP(1.0, 1e-5).power(0.01):.5f}")
    0.02719
    """

    def __init__(self, epsilon: Real, delta: Real = 0.0) -> None:
        self.epsilon = NON_NEGATIVE.check("epsilon", epsilon)
        self.delta = PROBABILITY.check("delta", delta, DELTA_HINT)

    def _valid(self) -> Array:
        return NON_NEGATIVE.contains(self.epsilon) & PROBABILITY.contains(self.delta)

    def _lines(self, alpha: Array, complement: Array) -> tuple[Array, Array, Array]:
        """Whether ``alpha`` is on the steep line, the power there, and ``f`` on the flat line."""
        steep = self.delta + safe_exp(self.epsilon) * alpha
        flat = at_least(jnp.exp(-self.epsilon) * (complement - self.delta), 0.0)
        return alpha <= self._fixed(alpha.dtype), steep, flat

    def _beta(self, alpha: Array) -> Array:
        is_steep, steep, flat = self._lines(alpha, 1 - alpha)
        return jnp.where(is_steep, at_least(1 - steep, flat), flat)

    def _power(self, alpha: Array) -> Array:
        is_steep, steep, flat = self._lines(alpha, 1 - alpha)
        return jnp.where(is_steep, at_most(steep, 1.0), 1 - flat)

    def _level(self, power: Array) -> Array:
        is_steep, steep, flat = self._lines(1 - power, power)
        return jnp.where(is_steep, at_least(1 - steep, flat), flat)

    def _fixed(self, dtype: Any) -> Array:
        return (1 - self.delta) * jax.nn.sigmoid(-self.epsilon)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        shortfall = -jnp.expm1(-excess(self.epsilon, epsilon))
        delta = self.delta + (1 - self.delta) * jax.nn.sigmoid(self.epsilon) * shortfall
        return delta, delta

    def _epsilon_at(self, delta: Array) -> Array:
        room = (1 - self.delta) * jax.nn.sigmoid(self.epsilon)
        free = delta - self.delta >= room
        share = jnp.where(free, 0.0, (delta - self.delta) / jnp.where(free, 1.0, room))
        epsilon = jnp.where(free, 0.0, at_least(self.epsilon + jnp.log1p(-share), 0.0))
        return jnp.where(delta < self.delta, jnp.inf, epsilon)

    def _closed_form(self) -> Tail:
        return TulapTail(self)


def excess(own: Array, epsilon: Array) -> Array:
    """Return ``max(own - epsilon, 0)``, which is zero when both are infinite."""
    return jnp.where(own > epsilon, own - epsilon, 0.0)


class TulapTail(Tail):
    """The density is ``height * exp(-epsilon k)`` on the k-th cell, until the mass runs out."""

    def __init__(self, f: ApproxDP) -> None:
        self.f = f
        # Beyond this exp(-epsilon) is zero anyway, and products with it stay finite.
        self.epsilon, self.delta = at_most(f.epsilon, 1e4), f.delta
        self.c = f._fixed(f.epsilon.dtype)
        self.height = jnp.tanh(self.epsilon / 2) + 2 * f.delta * jax.nn.sigmoid(-self.epsilon)

    def valid(self) -> Array:
        return self.f._valid() & (self.height > 0)

    def _cells(self, k: Array) -> Array:
        """Return the sum of ``exp(-epsilon j)`` over ``j = 1..k``."""
        decay = at_most(k * self.epsilon, 1e4)
        k = jnp.where(decay < 1e4, k, 1e4 / jnp.where(decay < 1e4, 1.0, self.epsilon))
        return jnp.exp(-self.epsilon) * k * exprel(-decay) / exprel(-self.epsilon)

    def mass(self, x: Array) -> Array:
        k, offset = split_cell(x)
        untruncated = centre_mass(offset, self.c, self.height) * jnp.exp(-k * self.epsilon)
        return at_least(untruncated - self.delta * self._cells(k), 0.0)

    def _log_decay(self, k: Array) -> Array:
        return jnp.where(k > 0, -k * jnp.where(k > 0, self.f.epsilon, 0.0), 0.0)

    def log_mass(self, x: Array) -> Array:
        k, offset = split_cell(x)
        untruncated = safe_log(centre_mass(offset, self.c, self.height)) + self._log_decay(k)
        mass = self.mass(x)
        direct = (self.delta > 0) | (mass > special.tiny(x) ** 0.25)
        return jnp.where(direct, safe_log(jnp.where(direct, mass, 1.0)), untruncated)

    def log_density(self, x: Array) -> Array:
        k, _ = split_cell(x)
        inside = (self.delta == 0) | (k == 0) | (self.mass(x) > 0)
        return jnp.where(inside, jnp.log(self.height) + self._log_decay(k), -jnp.inf)

    def quantile(self, u: Array) -> Array:
        epsilon = at_most(self.epsilon, -math.log(special.tiny(u)))
        rate = exprel(epsilon)
        # A step moves u by `gap`, and multiplies the gap by exp(epsilon).
        gap = self.delta + u * (epsilon * rate)
        outer, endless = u < self.c, gap <= 0
        gap = jnp.where(outer & ~endless, gap, 1.0)
        distance = jnp.where(outer, self.c - u, 0.0) * rate
        near = distance * epsilon < 1e-3 * gap
        plain = jnp.where(near, distance, 0.0) / jnp.where(near, gap, 1.0)
        series = plain * special.horner([1 / j for j in range(1, 7)], -plain * epsilon)
        logarithm = special.log1p_ratio(distance * epsilon, gap) / jnp.where(
            epsilon > 0, epsilon, 1.0
        )
        steps = jnp.where(near, series, logarithm)
        k = lax.stop_gradient(jnp.ceil(steps))
        inside = (k - steps) * exprel(epsilon * (k - steps)) / rate
        x = jnp.where(endless, -jnp.inf, inside - 0.5 - k)
        centre = outer | (u > 0) | (self.delta > 0) | jnp.isinf(self.f.epsilon)
        return jnp.where(outer, x, jnp.where(centre, (u - 0.5) / self.height, -jnp.inf))

    def extent(self, depth: float = 0.0) -> tuple[Array, Array]:
        """Return the number of whole cells beside the centre, and the width of the last part.

        An unbounded support is cut where the density has fallen by ``exp(-depth)``.
        """
        bounded = self.delta > 0
        edge = self.quantile(jnp.where(bounded, 0.0, 0.5).astype(self.c.dtype))
        reach = jnp.where(bounded, -edge - 0.5, depth / jnp.where(bounded, 1.0, self.epsilon))
        whole = lax.stop_gradient(jnp.floor(reach))
        return whole, jnp.where(bounded, reach - whole, 1.0)

    def variance(self) -> Array:
        whole, part = self.extent(depth=60.0)
        mass, _, second = _geometric_moments(self.epsilon, whole)
        middle = whole + (1 + part) / 2
        last = jnp.exp(-self.epsilon * (whole + 1)) * part * (middle**2 + part**2 / 12)
        return self.height / 12 + 2 * self.height * (second + mass / 12 + last)

    def mgf(self, tilt: Array, t: Array) -> tuple[Array, Array]:
        whole, part = self.extent(depth=special.by_precision(t, 80.0, 700.0))
        epsilon, s = self.epsilon, tilt + 1j * t
        angle = t - 2 * jnp.pi * jnp.round(t / (2 * jnp.pi))
        # Each exponent is measured from the largest, at the centre or at one of the last two cells.
        last = tilt * (whole + part) - (whole + 1) * epsilon
        peak = lax.stop_gradient(jnp.maximum(jnp.maximum(whole * (tilt - epsilon), last), 0.0))

        def cells(z: Array) -> Array:
            """Sum ``exp(z k - peak)`` over ``k = 1..whole``, starting from its larger end."""
            rising = z.real > 0
            fall = jnp.where(rising, -z, z)
            return (
                jnp.exp(jnp.where(rising, whole * z, z) - peak)
                * whole
                * exprel(whole * fall)
                / exprel(fall)
            )

        inner = (
            jnp.exp(-peak)
            + cells(tilt - epsilon + 1j * angle)
            + cells(-tilt - epsilon - 1j * angle)
        )
        ends = jnp.exp(last - peak + 1j * (angle * whole + t * part))
        ends += jnp.exp(-(whole + 1) * (epsilon + tilt + 1j * angle) - peak)
        value = exprel(-s) * inner + part * exprel(-s * part) * ends
        return tilt / 2 + peak, self.height * jnp.exp(0.5j * t) * value


def _geometric_moments(epsilon: Array, count: Array) -> tuple[Array, Array, Array]:
    """Return the sums of ``k^p exp(-epsilon k)`` over ``k = 1..count``, for p = 0, 1 and 2.

    Built up by doubling from positive terms, since the closed form cancels for a small epsilon.
    """

    def append(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        n, s0, s1, s2 = state
        decay = jnp.exp(-epsilon * n)
        s0, s1, s2 = (
            s0 + decay * s0,
            s1 + decay * (s1 + n * s0),
            s2 + decay * (s2 + n * (2 * s1 + n * s0)),
        )
        odd = jnp.floor(count / bit) % 2
        n = 2 * n + odd
        term = odd * jnp.exp(-epsilon * n)
        return (n, s0 + term, s1 + n * term, s2 + n * n * term), None

    bits = jnp.asarray([2.0**j for j in range(63, -1, -1)], count.dtype)
    _, s0, s1, s2 = lax.scan(append, (jnp.zeros_like(count),) * 4, bits)[0]
    return s0, s1, jnp.where(count < 2.0**64, s2, jnp.inf)
