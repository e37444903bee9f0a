"""The rounds of a composition, stacked so that like rounds are traced once.

Runs in NumPy or JAX.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import COUNT, Domain
from jaxcnd._jax import pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node, Shape, is_traced
from jaxcnd.tradeoffs import Profile, untagged

MOST_TIMES = 1e9
TRACED_TIMES = Domain("lie in [1, 1e9]", lambda t: (t >= 1) & (t <= MOST_TIMES))
TIMES = Domain(
    "be a whole number from 1 to 1e9", lambda t: COUNT.contains(t) & TRACED_TIMES.contains(t)
)
FRACTION_HINT = "Only a traced count may be fractional."
_SHOWN = 4
_SAME_BOTH_WAYS = 1e-9, 1e-15
"""The relative and absolute rounding between the two directions of a symmetric curve."""


class Rounds(Node):
    """Guarantees of one structure, with a first axis on every leaf, and how often each is used."""

    members: Profile
    times: Array
    is_fractional: bool = False
    """Whether the counts were traced when they were composed, and so need not be whole."""
    _static = ("is_fractional",)

    def __init__(self, members: Profile, times: Array) -> None:
        self.members, self.times = members, times

    def _first(self) -> Profile:
        return jax.tree.map(lambda x: x[0], self.members)

    def _nodes(self) -> Iterator[Node]:
        return self._first()._nodes()

    @property
    def _shape(self) -> Shape:
        return np.broadcast_shapes(self._first()._shape, np.shape(self.times)[1:])

    def _member(self, shape: Shape, index: Array) -> "Rounds":
        def pick(f: Profile, times: Array) -> tuple[Profile, Array]:
            return f._member(shape, index), xp.broadcast_to(times, shape).ravel()[index]

        members, times = xlax.vmap(pick)(self.members, self.times)
        return pytrees.replace(self, members=members, times=times)

    def map(self, fn: Callable[[Profile], Any]) -> Any:
        """Stack ``fn(member)``. The counts set the length, since a member may have no leaves."""
        return xlax.map(lambda one: fn(one[0]), (self.members, self.times))

    def rows(self) -> Iterator[tuple[Any, Array]]:
        """Yield each member, and how often it is used."""
        for i, times in enumerate(self.times):
            yield jax.tree.map(operator.itemgetter(i), self.members), times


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


def stacked(rounds: tuple[Rounds, ...], fn: Callable[[Profile], Array]) -> Array:
    """Stack ``fn(member)`` over the members of every kind."""
    return xp.concatenate([r.map(fn) for r in rounds])


def order_unknown(rounds: tuple[Rounds, ...], readings: Array) -> Array:
    """Return which members must count as the worse of their two directions in both.

    Accounting's own curves put removing a record first, but a user's may be in either order. That
    matters once a second member differs by direction. ``readings`` is by member and direction.
    """
    first, second = (readings[:, i].reshape(len(readings), -1) for i in range(2))
    asymmetric = ~xp.isclose(first, second, *_SAME_BOTH_WAYS).all(axis=1)
    by_user = np.concatenate([np.full(r.times.size, not r.members._is_proven) for r in rounds])
    return by_user & (asymmetric.sum() > 1)
