"""The Gil-Pelaez integral for two groups of one size and one rate, folded onto half a period.

The counts' factor is then real and has period 2 pi. It is evaluated once, and the noise's bumps at
the multiples of 2 pi enter through a matrix product. Frequencies here are in turns per count.

Runs in NumPy or JAX.
"""

import functools
from typing import NamedTuple

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.stats._inversion._groups import Estimate, Groups, Transform

_TOLERANCE = 1e-5, 5e-8
"""By precision. Tighter than the general method's, so that fewer small tails need a saddle."""
_NODES, _BUMPS = 32, 32
"""The sides of one matrix product."""
_MOST_BUMPS, _MOST_NODES = 1 << 12, 1 << 20
"""Limits of some seconds' work, past which the error says so."""
_WINDOW_MARGIN = 5
"""Nodes end where the counts' factor is this many e-folds below the tolerance."""
_ROUNDING_UNITS = 16


class _Nodes(NamedTuple):
    """The first ``used`` of the midpoints that are ``1 / (2 half_period)`` apart."""

    half_period: Array
    used: Array


def equal_group_tails(groups: Groups, t: Array) -> Estimate:
    """Return ``P(T > t)`` to a fixed absolute error."""
    tolerance, n = special.by_precision(t, *_TOLERANCE), groups.size[0]
    reach = n * groups.radius(tolerance / 8)
    inside = xp.abs(n * t) < reach
    x = xp.where(inside, n * t, 0.0)
    variance = 2 * n * xp.min(groups.rate[0] * (1 - groups.rate[0]))
    nodes = _lay_nodes(reach + xp.abs(x).max(), variance, tolerance)

    def left_out(bumps: Array) -> Array:
        # The integrand is at most corners / (pi frequency^3) times the counts' factor.
        corners, frequency = groups.peaks().prod() / xp.pi**2, bumps - 0.5
        return special.i0e(variance) * corners / xp.pi * (0.5 + 1 / frequency) / frequency**2

    def add_bumps(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = state
        return done + _BUMPS, _add_bumps(groups, x, nodes, done, total)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] == 0) | ((left_out(state[0]) > tolerance) & (state[0] < _MOST_BUMPS))

    start = xp.zeros_like(reach), xp.zeros((t.size, _NODES), t.dtype)
    done, total = xlax.while_loop(unfinished, add_bumps, start)
    # Aliasing and the nodes outside the window take half of the tolerance between them.
    error = left_out(done) + tolerance / 2 + _ROUNDING_UNITS * special.eps(t)
    error += xp.where(nodes.used <= _MOST_NODES, 0.0, 1.0)
    return Estimate(xp.where(inside, 0.5 - total.sum(axis=1), t < 0), xp.full_like(t, error))


def _lay_nodes(period: Array, variance: Array, tolerance: float) -> _Nodes:
    """Cover the frequencies at which ``exp(-2 variance sin^2(pi frequency))`` is not negligible."""
    half_period, e_folds = xp.ceil(period / 2), -xp.log(tolerance) + _WINDOW_MARGIN
    window = xp.arcsin(xp.sqrt(e_folds / xp.maximum(2 * variance, e_folds))) / xp.pi
    return _Nodes(half_period, xp.minimum(xp.ceil(2 * half_period * window), half_period))


def _add_bumps(groups: Groups, x: Array, nodes: _Nodes, first: Array, total: Array) -> Array:
    """Add the next bumps on both sides of zero, at every node, to each element's partial sums."""
    n, spread = groups.size[0], 4 * groups.rate[0] * (1 - groups.rate[0])
    bumps, zero = first + xp.arange(_BUMPS, dtype=x.dtype), xp.zeros_like(first)
    turns = (x - xp.round(x))[:, None] * bumps
    even, odd = special.sin_turns(turns + 0.25, rough=True), special.sin_turns(turns, rough=True)

    def add_nodes(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = state
        k = start + 0.5 + xp.arange(_NODES, dtype=x.dtype)
        base = k / (2 * nodes.half_period)
        frequency = xp.stack([bumps, -bumps])[..., None] + base
        cf = groups.noises.vmap(functools.partial(Transform.cf, t=2 * xp.pi * frequency)).prod(0)
        weights = cf / (2 * xp.pi * nodes.half_period * frequency)
        counted_twice = xp.where(bumps == 0, 2, 1)[:, None]
        right, left = xp.where(k < nodes.used, weights, 0.0) / counted_twice
        cosines = special.matmul(even, right + left)
        sines = special.matmul(odd, right - left)

        counts = xp.exp(n * xp.log1p(-spread[:, None] * special.sin_turns(base / 2) ** 2))
        phase = x[:, None] * base
        waves = (
            special.sin_turns(phase, rough=True) * cosines
            + special.sin_turns(phase + 0.25, rough=True) * sines
        )
        return start + _NODES, total + counts * waves

    last = xp.minimum(nodes.used, _MOST_NODES)
    return xlax.while_loop(lambda state: state[0] < last, add_nodes, (zero, total))[1]
