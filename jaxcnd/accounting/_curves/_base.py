"""What can be composed: checked guarantees, and steps that have only a profile.

Runs in NumPy or JAX.
"""

from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.tradeoffs import (
    FLOAT32_TOLERANCE,
    Group,
    Profile,
    SteepestLine,
    Tradeoff,
    holds,
    require,
    require_tradeoff,
)

NO_CHANCE = -1e300
"""Stands in for the log of zero, whose derivative is NaN."""
_WAIVED = ("symmetric", "nontrivial")


def ungrouped(f: Tradeoff) -> Tradeoff:
    """Return the curve that a group is made from. If it is valid or symmetric, so is the group."""
    return ungrouped(f.f) if isinstance(f, Group) else f


def require_guarantee(f: Tradeoff) -> None:
    require_tradeoff("f", f)
    if not f._is_proven:
        require(ungrouped(f), "account for this curve", waive=_WAIVED)


def is_guarantee(f: Profile, like: Array, waive: tuple[str, ...] = _WAIVED) -> Array:
    # The curve may have been built in float32, so it is held to that standard.
    if f._is_proven or not isinstance(f, Tradeoff):
        return f._valid()
    return f._valid() & holds(ungrouped(f), like, waive=waive, tolerance=FLOAT32_TOLERANCE)


def log_chance(chance: Array) -> Array:
    return special.at_least(special.safe_log(chance), NO_CHANCE)


class Step(Profile):
    """A mechanism that has a profile but no curve, so users only get it inside a composition.

    A subclass defines ``_profile``, ``_steepest_line`` and ``_valid``.
    """

    _is_proven = True


class Asymmetric(Profile):
    """A profile for which adding a record may be worse than removing one."""

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        """Return the line for removing a record, and that for adding one."""
        raise NotImplementedError

    def _steepest_line(self) -> SteepestLine:
        return SteepestLine(*map(xp.maximum, *self._steepest_lines()))
