"""The rounds of a composition, stacked so that like rounds are traced once.

Runs in NumPy or JAX.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import COUNT, Domain
from jaxcnd._jax import entry, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node, Shape, is_traced
from jaxcnd.accounting._base import is_guarantee
from jaxcnd.tradeoffs import Tradeoff, untagged

TRACED_TIMES = Domain("lie in [1, 1e9]", lambda t: (t >= 1) & (t <= 1e9))
TIMES = Domain(
    "be a whole number from 1 to 1e9", lambda t: COUNT.contains(t) & TRACED_TIMES.contains(t)
)
FRACTION_HINT = "Only a traced count may be fractional."
_SHOWN = 4
_SAME_BOTH_WAYS = 1e-9, 1e-15
"""The relative and absolute rounding between the two directions of a symmetric curve."""


class Rounds(Node):
    """Guarantees of one structure, with a first axis on every leaf, and how often each is used."""

    members: Any
    times: Array
    _counts = TIMES

    def __init__(self, members: Any, times: Array) -> None:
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
            return f._member(shape, index), xp.broadcast_to(times, shape).ravel()[index]

        return type(self)(*xlax.vmap(pick)(self.members, self.times))

    def map(self, fn: Callable[[Tradeoff], Any]) -> Any:
        """Stack ``fn(member)``. The counts set the length, since a member may have no leaves."""
        return xlax.map(lambda one: fn(one[0]), (self.members, self.times))

    def repeated(self, times: Array) -> "Rounds":
        return type(self)(self.members, _stack([own * times for own in self.times]))

    def rows(self) -> Iterator[tuple[Any, Array]]:
        """Yield each member, and how often it is used."""
        for i, times in enumerate(self.times):
            yield jax.tree.map(operator.itemgetter(i), self.members), times


class FractionalRounds(Rounds):
    """Rounds whose counts were traced when they were composed, and so need not be whole."""

    _counts = TRACED_TIMES


class Recipe(Node):
    """The rounds of a composition, kept so that each question gets a grid that suits it."""

    rounds: tuple[Rounds, ...]
    _runs_in_numpy = True

    def __init__(self, *rounds: Rounds) -> None:
        self.rounds = rounds

    def describe(self) -> str:
        """Write the call to ``compose`` that these rounds amount to, in short if they are many."""
        if not all(hasattr(leaf, "shape") for leaf in jax.tree.leaves(self)):
            return f"compose({self.rounds})"
        every = ((r, i) for r in self.rounds for i in range(len(r.times)))
        shown = [_plain_row((r.members, r.times), i) for r, i in itertools.islice(every, _SHOWN)]
        hidden = sum(len(r.times) for r in self.rounds) - len(shown)
        counts = [f"{times:.10g}" if isinstance(times, float) else f"{times}" for _, times in shown]
        if len(set(counts)) == 1 and not hidden:
            return f"compose({', '.join(untagged(f) for f, _ in shown)}, times={counts[0]})"
        parts = [
            f"compose({untagged(f)}, times={n})" for (f, _), n in zip(shown, counts, strict=True)
        ]
        return f"compose({', '.join(parts)}{f', and {hidden:,} more' if hidden else ''})"


def _plain_row(tree: Any, i: int) -> Any:
    return jax.tree.map(lambda x: x[i] if x.ndim > 1 or is_traced(x) else x[i].item(), tree)


def stacked(rounds: tuple[Rounds, ...], fn: Callable[[Tradeoff], Array]) -> Array:
    """Stack ``fn(member)`` over the members of every kind."""
    return xp.concatenate([r.map(fn) for r in rounds])


def all_valid(rounds: tuple[Rounds, ...]) -> Array:
    return xp.asarray(entry.run(_all_valid, rounds, light=True))


def _all_valid(rounds: tuple[Rounds, ...]) -> Array:
    each_valid = [
        jax.vmap(is_guarantee)(r.members, r.times) & r._counts.contains(r.times) for r in rounds
    ]
    return jnp.concatenate(each_valid).all()


def order_unknown(rounds: tuple[Rounds, ...], readings: Array) -> Array:
    """Return which members must count as the worse of their two directions in both.

    Accounting's own curves put removing a record first, but a user's may be in either order. That
    matters once a second member differs by direction. ``readings`` is by member and direction.
    """
    first, second = (readings[:, i].reshape(len(readings), -1) for i in range(2))
    lopsided = ~xp.isclose(first, second, *_SAME_BOTH_WAYS).all(axis=1)
    by_user = np.concatenate([np.full(r.times.size, not r.members._is_proven) for r in rounds])
    return by_user & (lopsided.sum() > 1)


def _stack(leaves: Sequence[Any]) -> Any:
    return (jnp if is_traced(leaves) else np).stack(leaves)


def group_alike(guarantees: Sequence[Tradeoff], times: Array | float) -> list[Rounds]:
    groups: dict[Any, list[Tradeoff]] = {}
    for f in guarantees:
        leaves, structure = jax.tree.flatten(f)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(f)
    return [
        Rounds(jax.tree.map(lambda *leaves: _stack(leaves), *alike), _stack([times] * len(alike)))
        for alike in groups.values()
    ]


def joined(rounds: Sequence[Rounds]) -> list[Rounds]:
    """Join rounds of one structure, which would otherwise each be traced."""
    groups: dict[Any, list[Rounds]] = {}
    for r in rounds:
        leaves, structure = jax.tree.flatten(r)
        groups.setdefault((structure, tuple(x.shape[1:] for x in leaves)), []).append(r)

    def join(*leaves: Any) -> Any:
        return (jnp if is_traced(leaves) else np).concatenate(leaves)

    return [jax.tree.map(join, *alike) if alike[1:] else alike[0] for alike in groups.values()]


def spread_out(f: Tradeoff, times: Array) -> Rounds:
    """Make one round of each element of a batched guarantee."""
    shape = np.broadcast_shapes(f._shape, np.shape(times))
    if not math.prod(shape):
        raise ValueError("A schedule must have at least one step.")
    return entry.run(_spread_out, f, times, precision="float64", light=True)


def _spread_out(f: Tradeoff, times: Array) -> Rounds:
    shape = np.broadcast_shapes(f._shape, times.shape)
    members = jax.vmap(lambda i: f._member(shape, i))(jnp.arange(math.prod(shape)))
    return Rounds(members, jnp.broadcast_to(times, shape).ravel())
