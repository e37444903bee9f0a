"""Standard symmetric, log-concave distributions, in forms that are accurate in the lower tail.

Runs in NumPy or JAX.
"""

import math

from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node
from jaxcnd._math import special

ENDLESS_SHIFT = 1e4
"""Every tail has underflowed this far out, so a larger shift is held here and stays finite."""
_NORMAL_UNDERFLOW = -50.0


class Standard(Node):
    """A distribution with no parameters. A subclass defines the methods that its users call."""

    def cdf(self, z: Array) -> Array:
        raise NotImplementedError

    def log_cdf(self, z: Array) -> Array:
        """Return the log of the cdf, for ``z <= 0``."""
        raise NotImplementedError

    def log_density(self, z: Array) -> Array:
        raise NotImplementedError

    def quantile(self, u: Array) -> Array:
        """Return the quantile, for ``u <= 1/2``."""
        raise NotImplementedError

    def central(self, z: Array) -> Array:
        """Return ``2 cdf(z) - 1`` without cancelling near zero."""
        raise NotImplementedError

    def variance(self) -> float:
        raise NotImplementedError

    def mgf(self, tilt: Array, s: Array) -> tuple[Array, Array]:
        """Return the mgf at ``s``, whose real part is ``tilt``, as ``exp(first) * second``."""
        raise NotImplementedError


class Normal(Standard):
    def cdf(self, z: Array) -> Array:
        return special.ndtr(special.at_least(z, _NORMAL_UNDERFLOW))

    def log_cdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def log_density(self, z: Array) -> Array:
        return -z * z / 2 - special.LOG_SQRT_2PI

    def quantile(self, u: Array) -> Array:
        return special.ndtri(u)

    def central(self, z: Array) -> Array:
        return special.erf(z * math.sqrt(0.5))

    def variance(self) -> float:
        return 1.0

    def mgf(self, tilt: Array, s: Array) -> tuple[Array, Array]:
        return tilt * tilt / 2, xp.exp((s - tilt) * (s + tilt) / 2)


class Laplace(Standard):
    def cdf(self, z: Array) -> Array:
        tail = xp.exp(xp.where(z > 0, -z, z)) / 2
        return xp.where(z > 0, 1 - tail, tail)

    def log_cdf(self, z: Array) -> Array:
        return z - math.log(2)

    def log_density(self, z: Array) -> Array:
        return -xp.abs(z) - math.log(2)

    def quantile(self, u: Array) -> Array:
        return xp.log(2 * u)

    def central(self, z: Array) -> Array:
        half = xp.expm1(xp.where(z > 0, -z, z))
        return xp.where(z > 0, -half, half)

    def variance(self) -> float:
        return 2.0

    def mgf(self, tilt: Array, s: Array) -> tuple[Array, Array]:
        exists = tilt < 1
        s = xp.where(exists, s, 0.0)
        return xp.where(exists, 0.0, xp.inf).astype(tilt.dtype), 1 / ((1 - s) * (1 + s))
