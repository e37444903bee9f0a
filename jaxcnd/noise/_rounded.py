"""Noise that is multiplied by a sensitivity, and perhaps rounded, as its tail shows it.

Runs in NumPy or JAX.
"""

from typing import Any

from jax import Array

from jaxcnd._checks import POSITIVE
from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tails._base import Mgf, Tail
from jaxcnd.noise._tails._histogram import HistogramMgf


class FromTail(Noise):
    """Noise whose tail has been built already."""

    tail: Tail
    _runs_in_numpy = True

    def __init__(self, tail: Tail) -> None:
        self.tail = tail

    def _tail(self, like: Array) -> Tail:
        return self.tail


class Rescaled(Noise):
    noise: Noise
    scale: Array

    def __init__(self, noise: Noise, scale: Array) -> None:
        self.noise, self.scale = noise, scale

    @property
    def _runs_in_numpy(self) -> bool:
        return self.noise._runs_in_numpy

    def _tail(self, like: Array) -> Tail:
        return _RescaledTail(self.noise._tail(like), self.scale)


class Rounded(Rescaled):
    """``round(scale * noise)``. It ``is_flat`` if that density is already constant on each cell."""

    is_flat: bool
    _static = ("is_flat",)

    def __init__(self, noise: Noise, scale: Any, is_flat: bool) -> None:
        super().__init__(noise, scale)
        self.is_flat = is_flat

    def _tail(self, like: Array) -> Tail:
        tail = self.noise._tail(like)
        return (_FlatTail if self.is_flat else _RoundedTail)(tail, self.scale)


class _RescaledTail(Tail):
    tail: Tail
    ok: Array
    scale: Array

    def __init__(self, tail: Tail, scale: Array) -> None:
        self.tail, self.ok = tail, POSITIVE.contains(scale)
        self.scale = xp.where(self.ok, scale, 1.0)

    def valid(self) -> Array:
        return self.tail.valid() & self.ok

    def mass(self, x: Array) -> Array:
        return self.tail.mass(x / self.scale)

    def log_density(self, x: Array) -> Array:
        return self.tail.log_density(x / self.scale) - xp.log(self.scale)

    def quantile(self, u: Array) -> Array:
        return self.scale * self.tail.quantile(u)

    def draw(self, u: Array) -> Array:
        return self.scale * self.tail.draw(u)

    def mgf(self) -> Mgf:
        # A histogram's bins follow the unit cells, so it is taken before the scaling.
        mgf = self.tail.mgf() or HistogramMgf(self.tail, xp.zeros_like(self.scale))
        return _RescaledMgf(mgf, self.scale)


class _RescaledMgf(Mgf):
    mgf: Mgf
    scale: Array

    def __init__(self, mgf: Mgf, scale: Array) -> None:
        self.mgf, self.scale = mgf, scale

    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        return self.mgf(tilt * self.scale, None if t is None else t * self.scale)


class _FlatTail(_RescaledTail):
    """Rounded noise whose density was already flat on each cell."""

    is_whole = True


class _RoundedTail(Tail):
    """The rounded noise, with each whole number's mass spread evenly over its cell."""

    tail: Tail
    is_whole = True

    def __init__(self, tail: Tail, scale: Array) -> None:
        self.tail = _RescaledTail(tail, scale)

    def valid(self) -> Array:
        return self.tail.valid()

    def _cell(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the left edge of the cell, the mass below it and the mass in it."""
        edge = xlax.stop_gradient(xp.round(x)) - 0.5
        below, through = self.tail.cdf(xp.stack([edge, edge + 1]))
        return edge, below, through - below

    def mass(self, x: Array) -> Array:
        edge, below, inside = self._cell(x)
        return below + inside * (x - edge)

    def log_density(self, x: Array) -> Array:
        return special.safe_log(self._cell(x)[2])

    def quantile(self, u: Array) -> Array:
        edge, below, inside = self._cell(self.tail.quantile(u))
        return edge + xp.clip((u - below) / xp.where(inside > 0, inside, 1.0), 0, 1)
