"""Gaussian differential privacy."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import NON_NEGATIVE, Real
from jaxcnd._numerics.roots import solve
from jaxcnd._numerics.special import at_least, at_most, ndtr
from jaxcnd.tradeoffs._shift import ShiftFamily, Standard


class _Normal(Standard):
    def mass(self, x: Array) -> Array:
        return ndtr(at_least(x, -50.0))

    def log_mass(self, x: Array) -> Array:
        return special.log_ndtr(x)

    def log_density(self, x: Array) -> Array:
        return -x * x / 2 - special.LOG_SQRT_2PI

    def quantile(self, u: Array) -> Array:
        return special.ndtri(u)

    def central(self, z: Array) -> Array:
        return special.erf(z * math.sqrt(0.5))

    def variance(self) -> float:
        return 1.0

    def transform(self, tilt: Array, s: Array) -> tuple[Array, Array]:
        return tilt * tilt / 2, jnp.exp((s - tilt) * (s + tilt) / 2)


class GaussianDP(ShiftFamily):
    """mu-GDP: ``f(alpha) = Phi(Phi^-1(1 - alpha) - mu)``, which compares N(0, 1) with N(mu, 1).

    >>> print(f"{jaxcnd.GaussianDP(1.0).epsilon_at(1e-5):.3f}")
    4.377
    """

    _standard = _Normal()

    def __init__(self, mu: Real) -> None:
        self.mu = NON_NEGATIVE.check("mu", mu)

    @property
    def _shift(self) -> Real:
        return self.mu

    def _group(self, k: Real) -> "GaussianDP":
        return GaussianDP(k * self.mu)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        regular = (self.mu > 0) & jnp.isfinite(self.mu) & jnp.isfinite(epsilon)
        delta = _delta(jnp.where(regular, self.mu, 1.0), jnp.where(regular, epsilon, 0.0))
        delta = jnp.where(regular, delta, jnp.isinf(self.mu).astype(delta.dtype))
        return delta, delta

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        regular = (self.mu > 0) & jnp.isfinite(self.mu)
        mu = jnp.where(regular, self.mu, 1.0)
        cutoff, a = special.mills_cutoff(epsilon), epsilon / mu - mu / 2
        far, a = regular & (a > cutoff), at_least(a, cutoff)
        ratio = special.far_mills_ratio(a) - special.far_mills_ratio(a + mu)
        asymptotic = special.safe_log(ratio) - a * a / 2 - special.LOG_SQRT_2PI
        direct = special.safe_log(self._profile(jnp.where(far, 0.0, epsilon))[0])
        return (jnp.where(far, asymptotic, direct),) * 2

    def _epsilon_at(self, delta: Array) -> Array:
        free = delta >= self._standard.central(self.mu / 2)
        regular = ~free & (delta > 0) & jnp.isfinite(self.mu)
        mu, delta = jnp.where(regular, self.mu, 1.0), jnp.where(regular, delta, 0.1)
        enough = mu * (mu / 2 - special.ndtri(delta))
        epsilon, _ = solve(_log_excess, (mu, delta), enough, jnp.zeros_like(enough))
        return jnp.where(regular, epsilon, jnp.where(free, 0.0, jnp.inf))


def _delta(mu: Array, epsilon: Array) -> Array:
    """Return ``Phi(-a) - exp(epsilon) Phi(-b)``, without letting either factor overflow."""
    a = at_most(epsilon / mu - mu / 2, 50.0)
    b, cutoff = a + mu, special.mills_cutoff(a)
    near = special.safe_exp(jnp.where(b < cutoff, epsilon, 0.0)) * ndtr(-b)
    far = jnp.exp(-a * a / 2 - special.LOG_SQRT_2PI) * special.far_mills_ratio(at_least(b, cutoff))
    return at_least(ndtr(-a) - jnp.where(b < cutoff, near, far), 0.0)


def _log_excess(params: tuple[Array, Array], epsilon: Array) -> Array:
    mu, delta = params
    return special.safe_log(_delta(mu, epsilon)) - jnp.log(delta)
