"""The rounds of a composition, stacked so that like rounds are traced once."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics.checks import COUNT, Domain, Real
from jaxcnd._numerics.host import each, namespace
from jaxcnd._numerics.tree import Node, Shape, is_traced
from jaxcnd.accounting._base import in_float64, is_guarantee
from jaxcnd.tradeoffs import Tradeoff

TIMES = Domain("be a whole number from 1 to 1e9", lambda t: COUNT.contains(t) & (t <= 1e9))
_SAME_BOTH_WAYS = 1e-9, 1e-15
"""The relative and absolute rounding between the two directions of a symmetric curve."""


class Rounds(Node):
    """Guarantees of one structure, with a first axis on every leaf, and how often each is used."""

    def __init__(self, members: Any, times: Real) -> None:
        self.members, self.times = members, times

    def _first(self) -> Tradeoff:
        return jax.tree.map(lambda x: x[0], self.members)

    def _nodes(self) -> Iterator[Node]:
        return self._first()._nodes()

    @property
    def _shape(self) -> Shape:
        return np.broadcast_shapes(self._first()._shape, np.shape(self.times)[1:])

    def _member(self, shape: Shape, index: Array) -> "Rounds":
        def pick(f: Tradeoff, times: Array) -> tuple[Tradeoff, Array]:
            return f._member(shape, index), jnp.broadcast_to(times, shape).ravel()[index]

        return Rounds(*jax.vmap(pick)(self.members, self.times))

    def map(self, fn: Callable[[Tradeoff], Any]) -> Any:
        """Stack ``fn(member)``. The counts set the length, since a member may have no leaves."""
        return each(lambda one: fn(one[0]), (self.members, self.times))

    def repeated(self, times: Real) -> "Rounds":
        return Rounds(self.members, _stack([own * times for own in self.times]))


def stacked(rounds: tuple[Rounds, ...], fn: Callable[[Tradeoff], Array]) -> Array:
    """Stack ``fn(member)`` over the members of every kind."""
    return namespace(rounds[0].times).concatenate([r.map(fn) for r in rounds])


@jax.jit
def all_valid(rounds: tuple[Rounds, ...]) -> Array:
    def valid(f: Tradeoff, times: Array) -> Array:
        return is_guarantee(f, times) & TIMES.contains(times)

    return jnp.concatenate([jax.vmap(valid)(r.members, r.times) for r in rounds]).all()


def order_unknown(rounds: tuple[Rounds, ...], readings: Array) -> Array:
    """Return which members must count as the worse of their two directions in both.

    Accounting's own curves put removing a record first, but a user's may be in either order. That
    matters once a second member differs by direction. ``readings`` is by member and direction.
    """
    first, second = (readings[:, i].reshape(len(readings), -1) for i in range(2))
    lopsided = ~namespace(readings).isclose(first, second, *_SAME_BOTH_WAYS).all(axis=1)
    by_user = np.concatenate([np.full(r.times.size, not r.members._is_proven) for r in rounds])
    return by_user & (lopsided.sum() > 1)


def _stack(leaves: Sequence[Any]) -> Any:
    return (jnp if is_traced(leaves) else np).stack(leaves)


def group_alike(guarantees: Sequence[Tradeoff], times: Real) -> list[Rounds]:
    groups: dict[Any, list[Tradeoff]] = {}
    for f in guarantees:
        leaves, structure = jax.tree.flatten(f)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(f)
    return [
        Rounds(jax.tree.map(lambda *leaves: _stack(leaves), *alike), _stack([times] * len(alike)))
        for alike in groups.values()
    ]


def spread_out(f: Tradeoff, times: Real) -> Rounds:
    """Make one round of each element of a batched guarantee."""
    shape = np.broadcast_shapes(f._shape, np.shape(times))
    if not math.prod(shape):
        raise ValueError("A schedule must have at least one step.")
    return in_float64(_spread_out, f, times)


@jax.jit
def _spread_out(f: Tradeoff, times: Array) -> Rounds:
    shape = np.broadcast_shapes(f._shape, times.shape)
    members = jax.vmap(lambda i: f._member(shape, i))(jnp.arange(math.prod(shape)))
    return Rounds(members, jnp.broadcast_to(times, shape).ravel())
