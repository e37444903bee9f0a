"""The exact guarantee of the Laplace mechanism."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, Real
from jaxcnd._math import special
from jaxcnd._math.standard import Laplace
from jaxcnd.tradeoffs._base import Tradeoff, grouped
from jaxcnd.tradeoffs._shift import ShiftFamily


class LaplaceDP(ShiftFamily):
    """The Laplace mechanism's exact curve: that of telling Laplace(0, 1) from Laplace(epsilon, 1).

    Args:
        epsilon: The sensitivity over the noise's scale, 0 or more.

    Guarantee:
        It implies pure epsilon-DP, and is a little stronger than ``ApproxDP(epsilon)``.

    References:
        Dong, Roth and Su, arXiv 1905.02383.

    Examples:
        >>> print(f"{jaxcnd.LaplaceDP(1.0)(0.25):.4f} {jaxcnd.ApproxDP(1.0)(0.25):.4f}")
        0.3679 0.3204
    """

    epsilon: Array
    _standard = Laplace()

    def __init__(self, epsilon: Real) -> None:
        self.epsilon = NON_NEGATIVE.check("epsilon", epsilon)

    @property
    def _shift(self) -> Array:
        return self.epsilon

    def group(self, k: Real) -> Tradeoff:
        return grouped(self, k, lambda k: LaplaceDP(k * self.epsilon))

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        delta = -jnp.expm1(-special.excess(self.epsilon, epsilon) / 2)
        return delta, delta

    def _epsilon_at(self, delta: Array) -> Array:
        epsilon = self.epsilon + 2 * jnp.log1p(-jnp.where(delta < 1, delta, 0.0))
        return jnp.where(delta < 1, special.at_least(epsilon, 0.0), 0.0)
