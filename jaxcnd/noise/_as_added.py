"""Noise as inference sees it: scaled by a sensitivity, perhaps rounded, and read by its tail.

Runs in NumPy or JAX.
"""

import warnings

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import POSITIVE, Real, broadcastable
from jaxcnd._jax import entry, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import special
from jaxcnd.noise._base import Noise, require_noise
from jaxcnd.noise._discrete import DiscreteCND
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise
from jaxcnd.noise._tails._base import Mgf, Tail
from jaxcnd.noise._tails._histogram import HistogramMgf
from jaxcnd.tradeoffs import ApproxDP


def as_added(noise: Noise | DiscreteCND, sensitivity: Real) -> Noise:
    """Return the distribution of a noisy value less the true one."""
    sensitivity = POSITIVE.check("sensitivity", sensitivity)
    is_one = isinstance(sensitivity, float) and sensitivity == 1
    if isinstance(noise, DiscreteCND):
        if not is_one:
            raise ValueError(
                "A DiscreteCND has its own sensitivity. Pass DiscreteCND(f, sensitivity), and "
                "leave out sensitivity=."
            )
        return _Rounded(noise._noise, noise.sensitivity, _is_geometric(noise))
    require_noise(noise)
    if isinstance(noise, GaussianNoise | LaplaceNoise) and _is_noiseless(noise):
        warnings.warn(
            f"{noise!r} is no noise at all, so ties count as a half and a test can exceed its "
            "level. For counts without noise, pass DiscreteCND(ApproxDP(inf)).",
            stacklevel=4,
        )
    broadcastable(noise=noise, sensitivity=sensitivity)
    return noise if is_one else _Rescaled(noise, sensitivity)


def _is_noiseless(noise: Noise) -> bool:
    return not is_traced(noise) and bool(np.isinf(jax.tree.leaves(noise)).any())


def _is_geometric(noise: DiscreteCND) -> bool:
    """Spread over its cells, two-sided geometric noise is Tulap's again, with its closed forms."""
    f, scale = noise.tradeoff, noise.sensitivity
    if not isinstance(f, ApproxDP) or is_traced(f.delta, scale):
        return False
    return not (np.any(f.delta) or np.any(np.not_equal(scale, 1)))


def is_whole(noise: Noise) -> bool:
    return isinstance(noise, _Rounded)


def tail_of(noise: Noise, like: Array) -> Tail:
    """Return the lower tail of traced noise whose leaves have the precision of ``like``."""
    return noise._tail(xp.zeros((), like.dtype))


def reach_of(noise: Noise, chance: float) -> Array:
    """Return the distance that a draw exceeds with this chance, or NaN if that is past a limit."""
    return entry.run(_reach, noise, chance, numpy_up_to=np.inf)


def _reach(noise: Noise, chance: Array) -> Array:
    tail = tail_of(noise, chance)
    return poison(-tail.quantile(xp.broadcast_to(chance, noise._shape)), tail.valid())


class _Rescaled(Noise):
    noise: Noise
    scale: Array

    def __init__(self, noise: Noise, scale: Array) -> None:
        self.noise, self.scale = noise, scale

    @property
    def _runs_in_numpy(self) -> bool:
        return self.noise._runs_in_numpy

    def _tail(self, like: Array) -> Tail:
        return _RescaledTail(self.noise._tail(like), self.scale)


class _Rounded(_Rescaled):
    is_flat: bool
    _static = ("is_flat",)

    def __init__(self, noise: Noise, scale: Array, is_flat: bool) -> None:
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
