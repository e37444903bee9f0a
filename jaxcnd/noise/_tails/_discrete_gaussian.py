"""Discrete Gaussian noise, with each whole number's mass spread evenly over its cell.

Runs in NumPy or JAX.
"""

import numpy as np
from jax import Array

from jaxcnd._checks import POSITIVE
from jaxcnd._jax import backend
from jaxcnd._jax.backend import xp
from jaxcnd._math.discrete_normal import UNDERFLOW, DiscreteNormal
from jaxcnd.noise._tails._base import Tail, split_cell
from jaxcnd.noise._tails._steps import Rows, StepsTail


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


def tabulated(sigma: float) -> StepsTail:
    """Return the same tail as a table, whose size is a power of two so that few are compiled."""
    size = 2 << int(UNDERFLOW * sigma + 1).bit_length() - 1
    with backend.in_numpy():
        masses = DiscreteNormal(xp.asarray(sigma)).below(1.0 - xp.arange(size + 1))
    return StepsTail(Rows(masses), np.int32(0), np.int32(size), 1.0)  # type: ignore[arg-type]
