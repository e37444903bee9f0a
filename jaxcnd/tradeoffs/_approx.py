"""(epsilon, delta)-DP."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, Real, broadcastable
from jaxcnd._math import special
from jaxcnd.tradeoffs._base import DELTA_HINT, Tradeoff
from jaxcnd.tradeoffs._curve import Half, WholeCurve


class ApproxDP(Tradeoff):
    """(epsilon, delta)-DP, as a tradeoff function.

    ``f(alpha) = max(0, 1 - delta - exp(epsilon) alpha, exp(-epsilon) (1 - delta - alpha))``

    Args:
        epsilon: 0 or more. A smaller one is more private.
        delta: A probability, such as 1e-5. With 0 this is pure epsilon-DP.

    Guarantee:
        A mechanism has this curve exactly when it is (epsilon, delta)-DP.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 2.2.

    Examples:
        >>> print(f"{jaxcnd.ApproxDP(1.0, 1e-5).power(0.01):.5f}")
        0.02719
    """

    epsilon: Array
    delta: Array
    _is_proven = True

    def __init__(self, epsilon: Real, delta: Real = 0.0) -> None:
        self.epsilon = NON_NEGATIVE.check("epsilon", epsilon)
        self.delta = PROBABILITY.check("delta", delta, DELTA_HINT)
        if np.ndim(self.delta):
            broadcastable(epsilon=self.epsilon, delta=self.delta)

    def _valid(self) -> Array:
        return NON_NEGATIVE.contains(self.epsilon) & PROBABILITY.contains(self.delta)

    def _lines(self, alpha: Array, complement: Array) -> tuple[Array, Array, Array]:
        """Whether ``alpha`` is on the steep line, the power there, and ``f`` on the flat line."""
        steep = self.delta + special.safe_exp(self.epsilon) * alpha
        flat = special.at_least(jnp.exp(-self.epsilon) * (complement - self.delta), 0.0)
        return alpha <= self._lower_half(alpha).c, steep, flat

    def _beta(self, alpha: Array) -> Array:
        is_steep, steep, flat = self._lines(alpha, 1 - alpha)
        return jnp.where(is_steep, special.at_least(1 - steep, flat), flat)

    def _power(self, alpha: Array) -> Array:
        is_steep, steep, flat = self._lines(alpha, 1 - alpha)
        return jnp.where(is_steep, special.at_most(steep, 1.0), 1 - flat)

    def _level(self, power: Array) -> Array:
        is_steep, steep, flat = self._lines(1 - power, power)
        return jnp.where(is_steep, special.at_least(1 - steep, flat), flat)

    def _lower_half(self, like: Array) -> Half:
        return WholeCurve(self, (1 - self.delta) * jax.nn.sigmoid(-self.epsilon))

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        shortfall = -jnp.expm1(-special.excess(self.epsilon, epsilon))
        delta = self.delta + (1 - self.delta) * jax.nn.sigmoid(self.epsilon) * shortfall
        return delta, delta

    def _epsilon_at(self, delta: Array) -> Array:
        room = (1 - self.delta) * jax.nn.sigmoid(self.epsilon)
        free = delta - self.delta >= room
        share = jnp.where(free, 0.0, (delta - self.delta) / jnp.where(free, 1.0, room))
        epsilon = jnp.where(free, 0.0, special.at_least(self.epsilon + jnp.log1p(-share), 0.0))
        return jnp.where(delta < self.delta, jnp.inf, epsilon)
