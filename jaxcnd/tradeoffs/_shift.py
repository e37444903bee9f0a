"""Guarantees that compare a log-concave distribution with a shifted copy of itself."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import NON_NEGATIVE
from jaxcnd._math import special, standard
from jaxcnd._math.standard import Standard
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._curve import Half, WholeCurve


class ShiftFamily(Tradeoff):
    _standard: ClassVar[Standard]
    _is_proven = True

    @property
    def _shift(self) -> Array:
        raise NotImplementedError

    def _valid(self) -> Array:
        return NON_NEGATIVE.contains(self._shift)

    def _moved(self, u: Array, direction: int, reflect: int) -> Array:
        """Return ``cdf(reflect * (quantile(u) + direction * shift))``."""
        inner = (u > 0) & (u < 1)
        safe = jnp.where(inner, u, 0.5)
        z = self._standard.quantile(jnp.where(safe > 0.5, 1 - safe, safe))
        z = jnp.where(safe > 0.5, -z, z) + direction * special.at_most(
            self._shift, standard.ENDLESS_SHIFT
        )
        return jnp.where(inner, self._standard.cdf(reflect * z), u if reflect > 0 else 1 - u)

    def _beta(self, alpha: Array) -> Array:
        return self._moved(alpha, 1, -1)

    def _power(self, alpha: Array) -> Array:
        return self._moved(alpha, 1, 1)

    def _level(self, power: Array) -> Array:
        return self._moved(power, -1, 1)

    def _lower_half(self, like: Array) -> Half:
        shift = special.at_most(self._shift, standard.ENDLESS_SHIFT)
        return WholeCurve(self, self._standard.cdf(-shift / 2))
