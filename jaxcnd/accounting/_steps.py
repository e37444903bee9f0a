"""Steps that exist to be composed, and so have only what the grid reads: a profile."""

import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import PROBABILITY
from jaxcnd._math import special
from jaxcnd.tradeoffs import SteepestLine, Tradeoff, untagged

NO_CHANCE = -1e300
"""Stands in for the log of zero, whose derivative is NaN."""


def log_chance(chance: Array) -> Array:
    return special.at_least(special.safe_log(chance), NO_CHANCE)


class Step(Tradeoff):
    """A subclass defines ``_log_profile`` or ``_profile``, ``_steepest_line`` and ``_valid``."""

    _is_proven = True

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        remove, add = self._log_profile(epsilon)
        return jnp.exp(remove), jnp.exp(add)


class Lopsided(Tradeoff):
    """A guarantee for which adding a record may be the worse direction, and which knows when."""

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        """Return the line for removing a record, and that for adding one."""
        raise NotImplementedError

    def _steepest_line(self) -> SteepestLine:
        return SteepestLine(*map(jnp.maximum, *self._steepest_lines()))


class Sometimes(Step):
    """``rare`` with this chance and otherwise ``usual``, where the attacker is told which."""

    usual: Tradeoff
    rare: Tradeoff
    chance: Array

    def __init__(self, usual: Tradeoff, rare: Tradeoff, chance: Array) -> None:
        self.usual, self.rare, self.chance = usual, rare, chance

    def _describe(self) -> str:
        return f"sometimes({untagged(self.usual)}, {untagged(self.rare)}, chance={self.chance})"

    @property
    def _is_smooth(self) -> bool:
        return self.usual._is_smooth and self.rare._is_smooth

    def _valid(self) -> Array:
        return self.usual._valid() & self.rare._valid() & PROBABILITY.contains(self.chance)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        pairs = zip(self.usual._profile(epsilon), self.rare._profile(epsilon), strict=True)
        remove, add = ((1 - self.chance) * usual + self.chance * rare for usual, rare in pairs)
        return remove, add

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        usual, rare = (
            log_chance(chance) + special.at_least(jnp.stack(f._log_profile(epsilon)), NO_CHANCE)
            for f, chance in ((self.usual, 1 - self.chance), (self.rare, self.chance))
        )
        remove, add = jnp.logaddexp(usual, rare)
        return remove, add

    def _steepest_line(self) -> SteepestLine:
        return SteepestLine(
            *map(jnp.maximum, self.usual._steepest_line(), self.rare._steepest_line())
        )
