"""Canonical noise whose quantile function was fitted once, by ``CND.tabulate``."""

from __future__ import annotations

from jax import Array

from jaxcnd.noise._base import Noise
from jaxcnd.noise._tails._base import Tail
from jaxcnd.tradeoffs import Tradeoff


class TabulatedNoise(Noise):
    """The result of ``CND(f).tabulate()``: a ``Noise`` whose cost does not depend on ``f``.

    Attributes:
        tradeoff: The guarantee ``f``, which holds to within the fit's error.
        error: A bound on ``|F(quantile(u)) - u|``, where ``F`` is the exact cdf of ``CND(f)``.
    """

    _table: Tail
    error: float | Array

    def __init__(self, tradeoff: Tradeoff, table: Tail, error: float | Array) -> None:
        self.tradeoff, self._table, self.error = tradeoff, table, error

    def __repr__(self) -> str:
        return f"TabulatedNoise({self.tradeoff!r}, error={self.error})"

    def _tail(self, like: Array) -> Tail:
        return self._table
