"""The rounds of a composition, stacked so that like rounds are traced once."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics.checks import Real
from jaxcnd._numerics.tree import Node, Shape, is_traced
from jaxcnd.accounting._base import in_float64
from jaxcnd.tradeoffs import Tradeoff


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
        return jax.lax.map(lambda one: fn(one[0]), (self.members, self.times))

    def repeated(self, times: Real) -> "Rounds":
        return Rounds(self.members, _stack([own * times for own in self.times]))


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
