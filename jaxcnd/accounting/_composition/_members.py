"""All that a composition asks of its members. When the grid is in NumPy, only this is compiled.

A NaN fails every comparison and could pass for no loss, so it is read as the worst answer.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import backend, entry, pytrees
from jaxcnd._math import special
from jaxcnd.accounting._composition._rounds import TIMES, TRACED_TIMES, Recipe, Rounds
from jaxcnd.accounting._curves._base import Asymmetric, is_guarantee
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

_CHUNK = 4096
"""One shape serves the survey and both grids, and a call's overhead is small beside its work."""


def _profile(f: Profile, losses: Array, either_order: Array) -> Array:
    delta = jnp.stack(f._profile(losses))
    delta = jnp.where(jnp.isnan(delta), 1.0, delta)
    return delta if f._is_proven else jnp.where(either_order, delta.max(axis=0), delta)


def _chunks(x: Array, mode: Any) -> list[np.ndarray]:
    padded = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % _CHUNK)], mode)
    return np.split(padded, padded.shape[-1] // _CHUNK, axis=-1)


def profile_at(f: Profile, losses: Array, either_order: Any = np.False_) -> Array:
    """Return delta in each direction, or with ``either_order`` the worse of them in both."""
    if not backend.is_numpy():
        return entry.run(_profile, f, losses, either_order, light=True)
    parts = [entry.run(_profile, f, x, either_order, light=True) for x in _chunks(losses, "edge")]
    return np.hstack([np.asarray(part) for part in parts])[:, : losses.size]  # type: ignore[return-value]


def _profile_vjp(f: Profile, losses: Array, either_order: Array, weights: Array) -> list[Array]:
    def weighted(f: Profile) -> Array:
        return jnp.sum(weights * _profile(f, losses, either_order))

    return pytrees.float_leaves(jax.grad(weighted, allow_int=True)(f))


def profile_vjp(f: Profile, losses: Array, either_order: Array, weights: Array) -> list[Array]:
    """Return the gradient of a weighted sum of ``profile_at``, in each float leaf of ``f``."""
    if not backend.is_numpy():
        return _profile_vjp(f, losses, either_order, weights)
    chunks = zip(_chunks(losses, "edge"), _chunks(weights, "constant"), strict=True)
    parts = [entry.run(_profile_vjp, f, x, either_order, w, light=True) for x, w in chunks]
    return [np.sum(leaf, axis=0) for leaf in zip(*backend.to_numpy(parts), strict=True)]


def steepest_line(direction: int | None, f: Profile) -> Array:
    """Return the line for one direction, or with None for both."""
    return entry.run(_steepest_line, f, light=True, direction=direction)


def _steepest_line(f: Profile, direction: int | None) -> Array:
    if direction is not None and isinstance(f, Asymmetric):
        line = jnp.stack(f._steepest_lines()[direction])
    else:
        line = jnp.stack(f._steepest_line())
    return jnp.where(jnp.isnan(line).any(), jnp.array([np.inf, 1.0]), line)


def all_valid(rounds: tuple[Rounds, ...]) -> Array:
    """Whether every member is a guarantee, and every count is in range."""
    return entry.run(_all_valid, rounds, light=True)


def _all_valid(rounds: tuple[Rounds, ...]) -> Array:
    def valid(r: Rounds) -> Array:
        counts = TRACED_TIMES if r.is_fractional else TIMES
        return jax.vmap(is_guarantee)(r.members, r.times) & counts.contains(r.times)

    return jnp.concatenate([valid(r) for r in rounds]).all()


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
