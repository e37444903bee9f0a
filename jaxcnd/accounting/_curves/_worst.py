"""The profile of whichever of several mechanisms the record is in.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd.accounting._curves._base import Asymmetric, Step, is_guarantee, steepest_lines
from jaxcnd.tradeoffs import Profile, SteepestLine, untagged


class WorstOf(Asymmetric, Step):
    """The largest of the parts' profiles. It is convex, as they are, and so a profile too."""

    parts: tuple[Profile, ...]

    def __init__(self, *parts: Profile) -> None:
        self.parts = parts

    def __repr__(self) -> str:
        return f"disjoint({', '.join(map(untagged, self.parts))})"

    @property
    def _runs_in_numpy(self) -> bool:
        return all(f._runs_in_numpy for f in self.parts)

    def _valid(self) -> Array:
        return functools.reduce(xp.logical_and, (is_guarantee(f, xp.zeros(())) for f in self.parts))

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return _largest(_in_order(f, f._profile(epsilon)) for f in self.parts)

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        return _largest(_in_order(f, f._log_profile(epsilon)) for f in self.parts)

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        return _largest(map(steepest_lines, self.parts))


def _in_order(f: Profile, both: tuple[Array, Array]) -> tuple[Array, Array]:
    """A user's curve may be in either order, so it counts as the worse in both."""
    return both if f._is_proven else (xp.maximum(*both),) * 2


def _largest(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: functools.reduce(xp.maximum, leaves), *trees)
