"""A guarantee as (epsilon, delta) pairs, which is all that composition reads.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node
from jaxcnd._math import special


class SteepestLine(NamedTuple):
    """The least delta that a guarantee has at any epsilon, and an epsilon at which it has it."""

    epsilon: Array
    delta: Array

    def delta_at(self, epsilon: Array) -> Array:
        """Return a delta that this line alone implies."""
        shortfall = -xp.expm1(-special.excess(self.epsilon, epsilon))
        return self.delta + (1 - self.delta) * shortfall


class Profile(Node):
    """The hooks that guarantees share with the steps of a composition.

    A hook takes arrays of one precision, runs inside ``jit``, and checks nothing. A class
    with ``_runs_in_numpy`` has these hooks written with ``xp``, and composes with no compiling.
    """

    def _valid(self) -> Array:
        """Whether the parameters are in range. Traced ones cannot be refused, so they give NaN."""
        return xp.array(True)

    @property
    def _is_proven(self) -> bool:
        """Whether being ``_valid`` is enough to trust this, with no numerical check.

        Its curve, if it has one, is then a symmetric tradeoff function, and its profile has
        removing a record first.
        """
        return False

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        """Return delta at ``epsilon >= 0`` for each order of the two neighbouring datasets."""
        raise NotImplementedError

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        """Return the log of ``_profile``. Override it to reach deltas that underflow."""
        forward, backward = self._profile(epsilon)
        return special.safe_log(forward), special.safe_log(backward)

    def _delta_at(self, epsilon: Array) -> Array:
        """Return the larger delta of ``_profile``. Override it if that is always the same one."""
        return xp.maximum(*self._profile(epsilon))

    def _steepest_line(self) -> SteepestLine:
        """Return the pair with the least delta, which keeps pure DP pure under composition."""
        raise NotImplementedError
