"""Basic composition, which needs no grid: the rounds' largest losses, added up.

Runs in NumPy or JAX.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd.accounting._composition._blocks import is_elementwise
from jaxcnd.accounting._composition._members import steepest_line
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.tradeoffs import SteepestLine

_FORGIVEN = 1e-12
"""The rounding in a sum of the rounds' own deltas, which a caller may have formed another way."""


class BasicComposition(NamedTuple):
    """The composition is ``(epsilon, delta)``-DP, and has no smaller delta at any epsilon."""

    epsilon: Array
    delta: Array
    atom: Array
    """The largest loss of the round that adds most to the total, or zero if none has one."""

    @classmethod
    def of(cls, rounds: tuple[Rounds, ...], direction: int | None = None) -> "BasicComposition":
        def lines(r: Rounds) -> Array:
            if backend.is_numpy() and is_elementwise(r.members):
                # Parameters that are in range give no NaN, and others are poisoned later.
                return xp.column_stack(r.members._steepest_line())
            return r.map(functools.partial(steepest_line, direction))

        largest, floors = xp.concatenate([lines(r) for r in rounds]).T
        times = xlax.stop_gradient(xp.concatenate([r.times for r in rounds]))
        finite = xlax.stop_gradient(xp.where(xp.isinf(largest), 0.0, largest))
        certain = floors >= 1
        survives = times @ xp.log1p(-xp.where(certain, 0.0, floors))
        delta = xp.where(certain.any(), 1.0, -xp.expm1(survives))
        return cls(times @ largest, delta, finite[xp.argmax(times * finite)])

    def epsilon_at(self, delta: Array) -> Array:
        return xp.where(self.delta <= delta * (1 + _FORGIVEN), self.epsilon, np.inf)

    def delta_at(self, epsilon: Array) -> Array:
        return SteepestLine(self.epsilon, self.delta).delta_at(epsilon)
