"""Fit a ``Table`` to any noise, on the host and in float64.

The recursion carries a kink to the same offset in every unit cell. So one partition of
[-1/2, 1/2] serves all cells, and is refined until every piece is within the tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import entry, internals, meshes, precision
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tabulate._table import Table
from jaxcnd.noise._tails._base import Tail
from jaxcnd.tradeoffs import is_precise, kinks

MAX_PIECES = 1 << 21
"""About 100 MB in float64."""
_SAMPLES, _FITTED = np.array([0, 0.1, 0.27, 0.5, 0.73, 0.9, 1]), (2, 4)
"""A cubic passes through a piece's ends and two near-Chebyshev points. The others test it."""
_BETWEEN_SAMPLES = 3
"""The error between the tested points, a kink's included, is at most this many times theirs."""
_RELATIVE_TOLERANCE = 1e-6
"""Keeps the far tail accurate, where the absolute tolerance says nothing."""
_STEP_ROUNDING = 1e-14
"""The rounding of one step of the recursion. Over many it adds up as a random walk."""
_STRAIGHT = 1e-12
"""A piece that bows by this share of its mass does so by rounding."""
_NARROWEST = 2.0**-40
"""A part this short is not split, since rounding would soon make its samples coincide."""
_COLUMNS, _BLOCK_SIZE = 256, 2**22
"""The most offsets in one compiled call, and the most masses."""
_MAX_KINKS = 256
"""A curve with more knots is refined as if it were smooth."""
_GUIDE_SHIFTS = 18, 16, 14, 12
"""A guide has 32 to 2,048 buckets an octave: the fewest that give the shallowest search."""


class _Pieces(NamedTuple):
    """Arrays over (cell, part of the cell)."""

    low: np.ndarray
    high: np.ndarray
    cubics: np.ndarray
    error: np.ndarray


def fit_table(
    noise: Noise, tolerance: float, deepest: float, dtype: np.dtype
) -> tuple[Table, float]:
    """Return a table in ``dtype`` that reaches the mass ``deepest``, and its error."""
    with precision.host_float64():
        exact = precision.cast(noise, np.float64)
        landmarks = entry.run(_landmarks, exact, deepest, light=True)
        tail, bounded_end, deepest_end, bends, start = landmarks
        bounded = bool(np.isfinite(bounded_end))
        reach = -float(bounded_end if bounded else deepest_end)
        if not reach < MAX_PIECES / 2:
            raise ValueError(
                f"This noise is too wide for a table of {MAX_PIECES:,} pieces. "
                "Use a named family such as ApproxDP, whose draws take constant time without one."
            )
        breaks = np.r_[0.0, -reach, np.asarray(bends)[np.isfinite(bends)]]
        breaks = np.unique(np.r_[-0.5, breaks - np.round(breaks), 0.5])
        # Errors this small are the rounding of f itself, which no refinement removes.
        scale = float(start) if is_precise(noise.tradeoff) else 1.0
        rounding = _STEP_ROUNDING * scale * max(reach, 1.0) ** 0.5
        pieces = _refine(tail, breaks, reach, tolerance, rounding)
    return _assemble(pieces, bounded, dtype)


def _landmarks(noise: Noise, floor: Array) -> tuple[Tail, Array, Array, Array, Array]:
    """Return the tail, its quantiles at 0 and at ``floor``, its kinks, and the power at zero."""
    f, zero = noise.tradeoff, jnp.zeros(())
    tail, knots = noise._tail(zero), kinks(f)
    knots = knots if knots.size <= _MAX_KINKS else knots[:0]
    x = tail.quantile(jnp.concatenate([jnp.stack([zero, floor]), jnp.minimum(knots, 0.5)]))
    # A kink at alpha has a mirror image at f(alpha), which lands on the opposite offset.
    return tail, x[0], x[1], jnp.concatenate([x[2:], -x[2:]]), f.power(zero)


def _cells(tail: Tail, offsets: Array, count: int) -> Array:
    """Return the cdf at ``offsets - k`` for ``k = 0..count - 1``."""

    def outward(mass: Array, k: Array) -> tuple[Array, Array]:
        return tail.next_mass(mass, offsets - k - 1), mass

    return lax.scan(outward, tail.cdf(offsets), jnp.arange(count, dtype=offsets.dtype))[1]


def _fit(tail: Tail, left: np.ndarray, right: np.ndarray, reach: float) -> _Pieces:
    """Interpolate the quantile on the parts ``[left, right]`` of each cell, and test between."""
    cells = int(np.ceil(reach + 0.5))
    offsets = left[:, None] + (right - left)[:, None] * _SAMPLES
    offsets[:, -1] = right
    # Shapes come from a short list, so that few are compiled.
    rows = max(16, 4 ** int(np.ceil(np.log2(cells) / 2)))
    columns = int(np.clip(_BLOCK_SIZE // rows, 8, _COLUMNS))
    padded = np.pad(offsets.ravel(), (0, -offsets.size % columns)).reshape(-1, columns)
    blocks = (entry.run(_cells, tail, block, light=True, count=rows) for block in padded)
    mass = np.hstack([np.asarray(block)[:cells] for block in blocks])
    mass = mass[:, : offsets.size].reshape(cells, *offsets.shape)
    if np.isnan(mass).any():
        raise ValueError("Cannot tabulate: f is NaN at some alpha in float64.")

    x = offsets - np.arange(cells)[:, None, None]
    low, high = mass[..., 0], mass[..., -1]
    used = (x[..., 3] < 0) & (x[..., 3] > -reach) & (high > low)
    with np.errstate(all="ignore"):
        t = (mass - low[..., None]) / (high - low)[..., None]
        t1, t2 = t[..., _FITTED[0]], t[..., _FITTED[1]]
        # The cubic is the chord plus t (1 - t) (a + b t), in units of the piece's length.
        bow1, bow2 = ((_SAMPLES[i] - t[..., i]) / (t[..., i] * (1 - t[..., i])) for i in _FITTED)
        b = (bow2 - bow1) / (t2 - t1)
        a = bow1 - b * t1
        # A steeper bow could turn back on itself, so the chord stands in until it is split.
        gentle = (np.abs(a) < 0.5) & (np.abs(a + b) < 0.5)
        a, b = np.where(gentle, a, 0.0), np.where(gentle, b, 0.0)
        t = t[..., 1:-1]
        fitted = t + t * (1 - t) * (a[..., None] + b[..., None] * t)
        miss = np.abs(fitted - _SAMPLES[1:-1]).max(axis=-1)
        steepest = (np.diff(mass) / np.diff(_SAMPLES)).max(axis=-1)
    error = np.where(used, np.minimum(_BETWEEN_SAMPLES * miss * steepest, high - low), -1.0)
    length = right - left
    cubics = np.stack([x[..., 0], length * (1 + a), length * (b - a), -length * b])
    return _Pieces(low, high, cubics, error)


def _refine(
    tail: Tail, breaks: np.ndarray, reach: float, tolerance: float, rounding: float
) -> _Pieces:
    """Split parts until their pieces pass. Return the pieces in use, flat and in order."""
    left, right = breaks[:-1], breaks[1:]
    accepted, parts = [], 0
    while left.size:
        fit = _fit(tail, left, right, reach)
        allowed = np.maximum(np.minimum(tolerance / 2, _RELATIVE_TOLERANCE * fit.high), rounding)
        split = (fit.error > allowed).any(axis=0) & (right - left > _NARROWEST)
        if (parts + left.size + 3 * split.sum()) * len(fit.low) > MAX_PIECES:
            split[:] = False
        keep = (fit.error >= 0) & ~split
        accepted.append(_Pieces(*(x[..., keep] for x in fit)))
        parts += int((~split).sum())
        quarters = np.linspace(left[split], right[split], 5)
        left, right = quarters[:-1].ravel(), quarters[1:].ravel()
    flat = _Pieces(*(np.concatenate(x, axis=-1) for x in zip(*accepted, strict=True)))
    order = np.argsort(flat.cubics[0])
    return _Pieces(*(x[..., order] for x in flat))


def _assemble(pieces: _Pieces, bounded: bool, dtype: np.dtype) -> tuple[Table, float]:
    widths = pieces.high - pieces.low
    edges = np.maximum.accumulate(pieces.low)
    starts, lengths = pieces.cubics[0], pieces.cubics[1:].sum(axis=0)
    # The slope of the log mass over the last cell is no more than any slope beyond it.
    inner = np.interp(starts[0] + 1, np.r_[starts, 0.0], np.r_[edges, 0.5])
    rate = 1.0 if bounded or edges[0] <= 0 else np.log(inner / edges[0])
    edges[0] *= not bounded
    stored = np.finfo(dtype).eps * (np.abs(starts) * widths / lengths + pieces.high)

    # A polygon's pieces are straight, which saves two lookups.
    bows = np.abs(pieces.cubics[2:]).sum(axis=0) / lengths * widths
    straight = np.all(bows <= _STRAIGHT * pieces.high)
    terms, error = ((starts, lengths), bows) if straight else (pieces.cubics, 0.0)
    guides = (_guide(edges, shift) for shift in _GUIDE_SHIFTS)
    depth, shift, guide = min(guides, key=lambda g: g[0])

    # Padding to a power of two lets tables of like size share compiled code.
    padding = (1 << (edges.size + (1 << depth)).bit_length()) - edges.size

    def column(values: np.ndarray, fill: float) -> Array:
        return jnp.asarray(np.pad(values, (0, padding), constant_values=fill), dtype)

    with internals.eval_context(), meshes.without_mesh():
        table = Table(
            edges=column(edges, 1.0),
            widths=column(np.maximum(widths, np.finfo(dtype).tiny), 1.0),
            cubics=tuple(column(row, 1.0) for row in terms),
            guide=jnp.asarray(guide, np.int32),
            rate=jnp.asarray(rate, dtype),
            shift=shift,
            depth=depth,
        )
    return table, float(np.max(pieces.error + error + stored))


def _guide(edges: np.ndarray, shift: int) -> tuple[int, int, np.ndarray]:
    """Bucket masses by their float32 bits above ``shift``. Return the search depth that leaves."""
    buckets = (int(np.float32(0.5).view(np.int32)) >> shift) + 2
    bounds = (np.arange(buckets, dtype=np.int32) << shift).view(np.float32).astype(np.float64)
    # The margins allow for the rounding of masses and edges, and for flushed subnormals.
    first = np.searchsorted(edges, bounds[:-1] * (1 - 2e-7), side="right") - 1
    first = np.where(bounds[:-1] <= np.finfo(np.float32).tiny, 0, np.maximum(first, 0))
    last = np.searchsorted(edges, bounds[1:] * (1 + 2e-7), side="right") - 1
    return int(np.max(last - first)).bit_length(), shift, first
