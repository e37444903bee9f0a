"""What a composition asks of its members, besides their profiles.

Runs in NumPy or JAX.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, eager, entry, pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._rounds import TIMES, TRACED_TIMES, Recipe, Rounds
from jaxcnd.accounting._curves._base import is_guarantee, steepest_lines
from jaxcnd.accounting._curves._mixtures import GaussianStep, Mixture
from jaxcnd.accounting._curves._sampled import Subsampled
from jaxcnd.tradeoffs import (
    CurveOf,
    GaussianDP,
    Group,
    Profile,
    SteepestLine,
    delta_from_table,
    tangent_table,
)


def steepest_line(direction: int | None, f: Profile) -> Array:
    """Return the line for one direction, or with None for both."""
    return entry.run(_steepest_line, f, numpy_up_to=1, light=True, direction=direction)


def _steepest_line(f: Profile, direction: int | None) -> Array:
    line = xp.stack(f._steepest_line() if direction is None else steepest_lines(f)[direction])
    # A NaN could pass for no loss, so it is read as the worst answer.
    return xp.where(xp.isnan(line).any(), xp.array([np.inf, 1.0]), line)


def all_valid(rounds: tuple[Rounds, ...]) -> Any:
    """Whether every member is a guarantee, and every count is in range."""
    rounds = eager.values(rounds) if backend.has_values() else rounds
    kinds = [
        entry.run(
            _all_valid,
            r.members,
            r.times,
            numpy_up_to=np.inf,
            light=True,
            whole=not r.is_fractional,
        )
        for r in rounds
    ]
    return np.all(kinds) if backend.has_values() else xp.stack(kinds).all()


def _all_valid(members: Profile, times: Array, whole: bool) -> Array:
    valid = members._valid() if members._runs_in_numpy else jax.vmap(is_guarantee)(members, times)
    return valid.all() & (TIMES if whole else TRACED_TIMES).contains(times).all()


def is_smooth(f: Profile) -> bool:
    """Whether the privacy loss is known to have a density, as second derivatives need."""
    if isinstance(f, Subsampled | CurveOf):
        return is_smooth(f.f)
    if isinstance(f, Mixture):
        return is_smooth(f.usual) and is_smooth(f.rare)
    return isinstance(f, GaussianDP | GaussianStep)


class _TangentTable(Profile):
    """A group's profile from a table of its tangents, since a search at each node is too slow."""

    tables: list[Any]
    line: SteepestLine
    _vectors = ("tables",)
    _is_precise = False

    def __init__(self, f: Group) -> None:
        directions = [False] if f._is_proven else [False, True]
        self.tables = [tangent_table(f, inverse) for inverse in directions]
        self.line = f._steepest_line()

    @property
    def _is_proven(self) -> bool:
        return len(self.tables) == 1

    def _steepest_line(self) -> SteepestLine:
        return self.line

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        # An endless loss is not reached at any finite epsilon, where the table must take over.
        ceiling = xp.where(xp.isinf(self.line.epsilon), 1.0, self.line.delta_at(epsilon))
        deltas = [special.at_most(delta_from_table(t, epsilon), ceiling) for t in self.tables]
        return deltas[0], deltas[-1]


def with_groups_tabulated(rounds: tuple[Rounds, ...]) -> tuple[Rounds, ...]:
    """Replace every group in the rounds, however deep, with its table."""

    def is_whole(node: Any) -> bool:
        # An inner composition has its lines, and no more need of the groups in its recipe.
        return isinstance(node, Group | Recipe)

    def tabulated(f: Any) -> Any:
        return jax.tree.map(
            lambda x: entry.run(_TangentTable, x, light=True) if isinstance(x, Group) else x,
            f,
            is_leaf=is_whole,
        )

    def has_group(r: Rounds) -> bool:
        return any(isinstance(x, Group) for x in jax.tree.leaves(r.members, is_leaf=is_whole))

    return tuple(
        pytrees.replace(r, members=r.map(tabulated)) if has_group(r) else r for r in rounds
    )
