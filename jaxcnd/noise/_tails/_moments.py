"""The variance and characteristic function by quadrature over unit cells, the centre's flat."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import loops, special
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._histogram import HistogramMgf

_BINS = 1024
"""Bins in a cell. Fourth-order rules reach 1e-9 on a smooth curve, and 1e-7 across a kink."""
_FEWEST_WIDTHS = 16
"""The limit on steps must span this many widths of the noise, or no sum could finish."""
_FREQUENCIES = 256
"""Of a characteristic function, summed together: their waves stay in cache."""
_OFFSETS = np.linspace(-0.5, 0.5, _BINS + 1)


def simpson_weights(bins: int) -> np.ndarray:
    return np.r_[1, np.tile([4, 2], bins // 2)[:-1], 1] / (3 * bins)


def _sum_cells(tail: Tail, term: Callable[..., Array], extra: Any, like: Array) -> Array:
    """Sum ``term(extra, k, mass)`` over the cells k = 1, 2, ..., given the cdf across each."""
    offsets = jnp.asarray(_OFFSETS, like.dtype)
    negligible = special.eps(like) / _BINS

    def step(params: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (tail, extra), (k, mass, total, lost) = params, state
        mass = tail.next_mass(mass, _OFFSETS.astype(k.dtype) - (k + 1))
        # Compensated, since a small epsilon means many terms.
        addend = term(extra, k + 1, mass) - lost
        lost = lax.optimization_barrier(total + addend) - total - addend
        return k + 1, mass, total + addend, lost

    def unfinished(params: Any, state: tuple[Array, ...]) -> Array:
        return state[1][0] > negligible

    peak = tail.peak(jnp.zeros_like(like))
    feasible = tail.valid() & (peak * loops.MAX_STEPS > _FEWEST_WIDTHS)
    centre = jnp.where(feasible, tail.cdf(offsets), 0.0)
    zero = jnp.zeros_like(like)
    start = jnp.zeros((), like.dtype), centre, zero, zero
    state = loops.iterate(step, unfinished, (tail, extra), start)
    return poison(state[2], feasible & ~unfinished(None, state))


def variance(tail: Tail, like: Array) -> Array:
    closed = tail.variance()
    return pytrees.map_members(_variance, tail, like) if closed is None else closed


def _variance(tail: Tail, like: Array) -> Array:
    """Integrate ``4 |x| cdf(x)`` over the lower half-line."""

    def term(_: None, k: Array, mass: Array) -> Array:
        distance = k - _OFFSETS.astype(k.dtype)
        return jnp.sum(distance * mass * simpson_weights(_BINS).astype(k.dtype))

    c = tail.mass(jnp.full_like(like, -0.5))
    return (1 + 4 * c) / 12 + 4 * _sum_cells(tail, term, None, like)


def cf(tail: Tail, t: Array) -> Array:
    finite = jnp.where(jnp.isinf(t), 0.0, t)
    if (value := tail.cf(finite)) is None:
        value = pytrees.map_members(_cf, tail, finite, batch_size=_FREQUENCIES)
    return jnp.where(jnp.isinf(t), 0.0, value)


def histogram_cf(tail: Tail, t: Array) -> Array:
    """For a tail whose centre need not be flat."""

    def one(tail: Tail, t: Array) -> Array:
        zero = jnp.zeros((), t.dtype)
        return HistogramMgf(tail, zero)(zero, t[None])[1][0].real

    return pytrees.map_members(one, tail, t, batch_size=_FREQUENCIES)


def _cf(tail: Tail, t: Array) -> Array:
    """Transform histograms of two bin widths exactly, and extrapolate to width zero."""
    middles = (_OFFSETS[1:] + _OFFSETS[:-1]) / 2
    pair_middles = np.repeat(_OFFSETS[1::2], 2)
    fine, coarse = special.sinc(t / (2 * _BINS)), special.sinc(t / _BINS)

    def extrapolated(wave: Callable[[Array], Array]) -> Array:
        narrow, wide = wave(t * middles.astype(t.dtype)), wave(t * pair_middles.astype(t.dtype))
        return (4 * fine * narrow - coarse * wide) / 3

    waves = extrapolated(jnp.cos), extrapolated(jnp.sin)

    def term(extra: Any, k: Array, mass: Array) -> Array:
        t, (cosines, sines) = extra
        bins = jnp.diff(mass)
        even, odd = (jnp.dot(wave, bins, precision="highest") for wave in (cosines, sines))
        return jnp.cos(t * k) * even + jnp.sin(t * k) * odd

    c = tail.mass(jnp.full((), -0.5, t.dtype))
    return (1 - 2 * c) * special.sinc(t / 2) + 2 * _sum_cells(tail, term, (t, waves), t)
