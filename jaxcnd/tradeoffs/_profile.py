"""A curve as (epsilon, delta) pairs: the second half of the internal interface.

Every method here takes arrays of one precision, runs inside ``jit``, and checks nothing. The
defaults search the curve's tangents.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._jax import precision
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.tradeoffs import _tangents
from jaxcnd.tradeoffs._curve import Curve


class SteepestLine(NamedTuple):
    """The least delta that a guarantee has at any epsilon, and an epsilon at which it has it."""

    epsilon: Array
    delta: Array

    def delta_at(self, epsilon: Array) -> Array:
        """Return a delta that this line alone implies."""
        shortfall = -xp.expm1(-special.excess(self.epsilon, epsilon))
        return self.delta + (1 - self.delta) * shortfall


class Profiled(Curve):
    @property
    def _is_smooth(self) -> bool:
        """Whether the privacy loss is known to have a density, as second derivatives need."""
        return False

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        """Return delta at ``epsilon >= 0`` for ``f`` and for its inverse."""
        return _tangents.both_ways(_tangents.delta_at, self, epsilon)

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        forward, backward = self._profile(epsilon)
        return special.safe_log(forward), special.safe_log(backward)

    def _delta_at(self, epsilon: Array) -> Array:
        return jnp.maximum(*self._profile(epsilon))

    def _epsilon_at(self, delta: Array) -> Array:
        return jnp.maximum(*_tangents.both_ways(_tangents.epsilon_at, self, delta))

    def _steepest_line(self) -> SteepestLine:
        floor = self._delta_at(jnp.full(self._shape, jnp.inf, precision.common_float(self)))
        return SteepestLine(self._epsilon_at(lax.stop_gradient(floor)), floor)
