"""What can be composed: checked guarantees, and steps that have only a profile.

Runs in NumPy or JAX.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import special
from jaxcnd.tradeoffs import (
    FLOAT32_TOLERANCE,
    Group,
    Profile,
    Relation,
    SteepestLine,
    Tradeoff,
    holds,
    relation_of,
    require,
    require_tradeoff,
)

ONE_RECORD = Relation("add-remove")
NO_CHANCE = -1e300
"""Stands in for the log of zero, whose derivative is NaN."""
_WAIVED = ("symmetric", "nontrivial")


def ungrouped(f: Tradeoff) -> Tradeoff:
    """Return the curve that a group is made from. If it is valid or symmetric, so is the group."""
    return ungrouped(f.f) if isinstance(f, Group) else f


def require_guarantee(f: Tradeoff, name: str = "f") -> None:
    require_tradeoff(name, f)
    if not f._is_proven:
        require(ungrouped(f), "account for this curve", waive=_WAIVED)


def require_single(subject: str, f: Tradeoff, *numbers: Any, name: str = "f") -> None:
    """Refuse all but one concrete guarantee, with a single concrete value of each other number."""
    require_guarantee(f, name)
    if is_traced(f, numbers) or f._shape or any(map(np.ndim, numbers)):
        raise TypeError(f"{subject} takes one concrete guarantee, which is not traced or a batch.")


def require_add_remove(f: Tradeoff, verb: str, hint: str) -> None:
    if (relation := relation_of(f)) and relation.option != ONE_RECORD.option:
        raise ValueError(
            f'{verb} adds or removes a record, but f is about "{f.neighbours}". {hint}'
        )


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


def steepest_lines(f: Profile) -> tuple[SteepestLine, SteepestLine]:
    """Return any profile's line for removing a record, and that for adding one."""
    return f._steepest_lines() if isinstance(f, Asymmetric) else (f._steepest_line(),) * 2
