"""A group's profile from a table of its tangents, since a search at each node is too slow."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd._jax import entry, pytrees
from jaxcnd._math import special
from jaxcnd.accounting._rounds import Recipe, Rounds
from jaxcnd.tradeoffs import Group, SteepestLine, Tradeoff, delta_from_table, tangent_table


class _TangentTable(Tradeoff):
    """As much of a guarantee as composition reads."""

    tables: list[Any]
    line: SteepestLine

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
        ceiling = jnp.where(jnp.isinf(self.line.epsilon), 1.0, self.line.delta_at(epsilon))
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
