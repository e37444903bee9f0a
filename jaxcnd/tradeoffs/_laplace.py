"""The exact guarantee of the Laplace mechanism."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcnd._numerics.checks import NON_NEGATIVE, Real
from jaxcnd._numerics.special import at_least, excess
from jaxcnd.tradeoffs._shift import ShiftFamily, Standard


class _Laplace(Standard):
    def mass(self, x: Array) -> Array:
        tail = jnp.exp(jnp.where(x > 0, -x, x)) / 2
        return jnp.where(x > 0, 1 - tail, tail)

    def log_mass(self, x: Array) -> Array:
        return x - math.log(2)

    def log_density(self, x: Array) -> Array:
        return -jnp.abs(x) - math.log(2)

    def quantile(self, u: Array) -> Array:
        return jnp.log(2 * u)

    def central(self, z: Array) -> Array:
        half = jnp.expm1(jnp.where(z > 0, -z, z))
        return jnp.where(z > 0, -half, half)

    def variance(self) -> float:
        return 2.0

    def transform(self, tilt: Array, s: Array) -> tuple[Array, Array]:
        exists = tilt < 1
        s = jnp.where(exists, s, 0.0)
        return jnp.where(exists, 0.0, jnp.inf).astype(tilt.dtype), 1 / ((1 - s) * (1 + s))


class LaplaceDP(ShiftFamily):
    """The tradeoff between Laplace(0, 1) and Laplace(epsilon, 1), a little above ``ApproxDP``.

    >>> print(f"{jaxcnd.LaplaceDP(1.0)(0.25):.4f} {jaxcnd.ApproxDP(1.0)(0.25):.4f}")
    0.3679 0.3204
    """

    _standard = _Laplace()

    def __init__(self, epsilon: Real) -> None:
        self.epsilon = NON_NEGATIVE.check("epsilon", epsilon)

    @property
    def _shift(self) -> Real:
        return self.epsilon

    def _group(self, k: Real) -> "LaplaceDP":
        return LaplaceDP(k * self.epsilon)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        delta = -jnp.expm1(-excess(self.epsilon, epsilon) / 2)
        return delta, delta

    def _epsilon_at(self, delta: Array) -> Array:
        epsilon = self.epsilon + 2 * jnp.log1p(-jnp.where(delta < 1, delta, 0.0))
        return jnp.where(delta < 1, at_least(epsilon, 0.0), 0.0)
