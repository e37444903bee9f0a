"""An epoch in which each record joins one step, before its profile has been worked out.

Runs in NumPy or JAX.
"""

import jax
from jax import Array

from jaxcnd._checks import Domain
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._rounds import TIMES
from jaxcnd.accounting._curves._base import Asymmetric, Step, is_guarantee, steepest_lines
from jaxcnd.tradeoffs import Profile, SteepestLine, untagged

STEPS = Domain("be a whole number from 0 to 1e9", lambda n: (n == 0) | TIMES.contains(n))


class Allocated(Asymmetric, Step):
    """``steps`` uses of ``f``, of which the record joins one. With no steps it loses nothing.

    It has no ``_profile``. A composition reads its ``AllocationTable`` instead.
    """

    f: Profile
    steps: Array
    nodes: int = 1024
    """Of its table. Work grows with the square of this, as the error falls."""
    _static = ("nodes",)

    def __init__(self, f: Profile, steps: Array) -> None:
        self.f, self.steps = f, steps

    def __repr__(self) -> str:
        steps = f"{self.steps:.10g}" if isinstance(self.steps, float) else self.steps
        return f"allocate({untagged(self.f)}, {steps})"

    @property
    def _runs_in_numpy(self) -> bool:
        return self.f._runs_in_numpy

    def _valid(self) -> Array:
        return STEPS.contains(self.steps) & is_guarantee(self.f, self.steps)

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        remove, (epsilon, delta) = steepest_lines(self.f)
        # The record is ruled out only if every step rules it out. All but one may do so.
        steps = xp.maximum(self.steps, 1.0)
        # That chance must not underflow, which would pass for pure DP.
        chance = xp.where(delta > 0, special.at_least(delta**steps, special.tiny(steps)), 0.0)
        add = SteepestLine(epsilon + xp.where(delta > 0, xp.log(steps), 0.0), chance)
        return jax.tree.map(lambda x: xp.where(self.steps > 0, x, 0.0), (remove, add))
