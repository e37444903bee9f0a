"""Noise whose density is constant on each of many equal steps, read from a table.

Runs in NumPy or JAX.
"""

import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node, Shape
from jaxcnd._math import special
from jaxcnd.noise._tails._base import Tail, split_cell
from jaxcnd.noise._tails._moments import histogram_cf


class Rows(Node):
    """The tables of a whole batch, end to end, so that members that are alike can share one."""

    masses: Array

    def __init__(self, masses: Array) -> None:
        self.masses = masses

    @property
    def _shape(self) -> Shape:
        return ()


class StepsTail(Tail):
    """Entry ``first + k`` of ``rows`` is the mass below ``(1/2 - k) * step``. ``last``'s is 0."""

    rows: Rows
    first: Array
    last: Array
    step: Array
    has_lookups = True

    def __init__(self, rows: Rows, first: Array, last: Array, step: Array) -> None:
        self.rows, self.first, self.last, self.step = rows, first, last, step

    def valid(self) -> Array:
        return self.step > 0

    def _entry(self, index: Array) -> Array:
        return xlax.at(self.rows.masses)[xp.minimum(index, self.last)].get()

    def _ends(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the masses at the two ends of the step that holds ``x``, and its place there."""
        k, offset = split_cell(x / self.step)
        index = self.first + xp.where(k < self.rows.masses.size, k, -1).astype(np.int32)
        index = xp.where(index < self.first, self.last, index)
        return self._entry(index + 1), self._entry(index), offset + 0.5

    def mass(self, x: Array) -> Array:
        below, through, share = self._ends(x)
        return below + share * (through - below)

    def log_mass(self, x: Array) -> Array:
        return special.safe_log(self.mass(x))

    def log_density(self, x: Array) -> Array:
        below, through, _ = self._ends(x)
        return special.safe_log((through - below) / self.step)

    def quantile(self, u: Array) -> Array:
        def halve(turn: Array, index: Array) -> Array:
            further = index + (stride >> turn).astype(np.int32)
            mass = self._entry(further)
            return xp.where((mass >= u) & (mass > 0), further, index)

        turns = self.rows.masses.size.bit_length()
        stride = xp.asarray(1 << turns - 1, np.int32)
        index = xlax.fori_loop(0, turns, halve, self.first + xp.zeros_like(u).astype(np.int32))
        below, through = self._entry(index + 1), self._entry(index)
        k = (index - self.first).astype(u.dtype)
        share = (u - below) / special.at_least(through - below, special.tiny(u))
        return (share - 0.5 - k) * self.step

    def cf(self, t: Array) -> Array:
        return histogram_cf(self, t)
