"""(epsilon, delta)-DP."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcnd._numerics import (
    NON_NEGATIVE,
    PROBABILITY,
    Real,
    at_least,
    at_most,
    broadcastable,
    excess,
    safe_exp,
)
from jaxcnd.tradeoffs._base import DELTA_HINT, Tradeoff


class ApproxDP(Tradeoff):
    """(epsilon, delta)-DP.

    ``f(alpha) = max(0, 1 - delta - exp(epsilon) alpha, exp(-epsilon) (1 - delta - alpha))``

    >>> print(f"{jaxcnd.ApproxDP(1.0, 1e-5).power(0.01):.5f}")
    0.02719
    """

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
        steep = self.delta + safe_exp(self.epsilon) * alpha
        flat = at_least(jnp.exp(-self.epsilon) * (complement - self.delta), 0.0)
        return alpha <= self._fixed_point(alpha.dtype), steep, flat

    def _beta(self, alpha: Array) -> Array:
        is_steep, steep, flat = self._lines(alpha, 1 - alpha)
        return jnp.where(is_steep, at_least(1 - steep, flat), flat)

    def _power(self, alpha: Array) -> Array:
        is_steep, steep, flat = self._lines(alpha, 1 - alpha)
        return jnp.where(is_steep, at_most(steep, 1.0), 1 - flat)

    def _level(self, power: Array) -> Array:
        is_steep, steep, flat = self._lines(1 - power, power)
        return jnp.where(is_steep, at_least(1 - steep, flat), flat)

    def _fixed_point(self, dtype: DTypeLike) -> Array:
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
