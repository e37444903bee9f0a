"""A noise, or anything made from one, for each of two groups.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node


class PerGroup(Node):
    """Holds two things, or one that the groups share and that is then worked on only once."""

    each: tuple[Any, ...]

    def __init__(self, *each: Any) -> None:
        self.each = each

    @property
    def _runs_in_numpy(self) -> bool:
        return all(one._runs_in_numpy for one in self.each)

    @property
    def both(self) -> tuple[Any, Any]:
        return self.each[0], self.each[-1]

    def map(self, fn: Callable[[Any], Any]) -> "PerGroup":
        return PerGroup(*map(fn, self.each))

    def read(self, fn: Callable[[Any], Any]) -> Array:
        """Return ``fn`` of each group's, on a first axis."""
        values = [*map(fn, self.each)]
        return xp.stack(xp.broadcast_arrays(values[0], values[-1]))

    def across(self, fn: Callable[..., Array], *rows: Array) -> Array:
        """Return ``fn`` of each group's and of its own row of the arguments."""
        if len(self.each) == 1:
            return xlax.vmap(functools.partial(fn, self.each[0]))(*rows)
        return xp.stack([fn(one, *(row[g] for row in rows)) for g, one in enumerate(self.each)])

    def elementwise(self, fn: Callable[[Any, Array], Array], rows: Array) -> Array:
        """Like ``across``, for a function that can take both rows in one call."""
        return fn(self.each[0], rows) if len(self.each) == 1 else self.across(fn, rows)
