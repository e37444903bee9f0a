"""Discrete Gaussian noise, with each whole number's mass spread evenly over its cell.

Runs in NumPy or JAX.
"""

from jax import Array

from jaxcnd._checks import POSITIVE
from jaxcnd._jax.backend import xp
from jaxcnd._math.discrete_normal import DiscreteNormal
from jaxcnd.noise._tails._base import Tail, split_cell


class DiscreteGaussianTail(Tail):
    ok: Array
    law: DiscreteNormal

    def __init__(self, sigma: Array) -> None:
        self.ok = POSITIVE.contains(sigma)
        self.law = DiscreteNormal(xp.where(self.ok, sigma, 1.0))

    def valid(self) -> Array:
        return self.ok

    def mass(self, x: Array) -> Array:
        k, offset = split_cell(x)
        return self.law.beyond(k) + (offset + 0.5) * self.law.pmf(k)

    def log_density(self, x: Array) -> Array:
        return self.law.log_pmf(split_cell(x)[0])

    def quantile(self, u: Array) -> Array:
        k, share = self.law.locate(xp.where(u > 0, u, 0.5))
        return xp.where(u > 0, share - 0.5 - k, -xp.inf)
