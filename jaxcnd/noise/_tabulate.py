"""Fit the table behind ``CND.tabulate``, on the host and in float64.

The recursion carries a kink to the same offset in every unit cell. So one partition of
[-1/2, 1/2] serves all cells, and is refined until every piece is within the tolerance.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics.checks import LEVEL
from jaxcnd._numerics.precision import cast, default_float, host_float64
from jaxcnd._numerics.tree import is_traced
from jaxcnd.noise._base import Noise
from jaxcnd.noise._table import Table, TabulatedNoise
from jaxcnd.tradeoffs._tail import Tail

MAX_PIECES = 1 << 21
_SAMPLES = np.array([0, 0.1, 0.27, 0.5, 0.73, 0.9, 1])
_FITTED = (2, 4)
_RELATIVE_TOLERANCE = 1e-6
_NARROWEST = 2.0**-40
_COLUMNS = 256
_MAX_KINKS = 256


class _Pieces(NamedTuple):
    """Arrays over (cell, part of the cell)."""

    low: np.ndarray
    high: np.ndarray
    cubics: np.ndarray
    error: np.ndarray


def tabulate(noise: Noise, tolerance: float | None) -> TabulatedNoise:
    if is_traced(noise, tolerance):
        raise TypeError(
            "tabulate chooses the table's size from the values of f, so it cannot be traced. "
            "Call it outside jit, vmap and grad and pass the table in, or use CND(f) itself."
        )
    if noise._shape:
        raise ValueError(f"tabulate takes one guarantee, got a batch of shape {noise._shape}.")
    dtype = default_float()
    double = dtype == np.float64
    wanted = float(
        LEVEL.check("tolerance", (1e-9 if double else 1e-6) if tolerance is None else tolerance)
    )
    floor = 1e-36 if double else 1e-30
    with host_float64():
        exact = cast(noise, np.float64)
        tail, bounded_end, deepest, kinks, start = _survey(exact, floor)
        bounded = bool(np.isfinite(bounded_end))
        reach = -float(bounded_end if bounded else deepest)
        if not reach < MAX_PIECES / 2:
            raise ValueError(
                f"This noise is too wide for a table of {MAX_PIECES:,} pieces. "
                "Use a named family such as ApproxDP, whose draws take constant time without one."
            )
        breaks = np.r_[0.0, -reach, np.asarray(kinks)[np.isfinite(kinks)]]
        breaks = np.unique(np.r_[-0.5, breaks - np.round(breaks), 0.5])
        # Errors this small are the rounding of f itself, which no refinement removes.
        rounding = (
            1e-14 * (float(start) if noise.tradeoff._precise else 1.0) * max(reach, 1.0) ** 0.5
        )
        pieces = _refine(tail, breaks, reach, wanted, rounding)
    table, error = _assemble(pieces, bounded, dtype)
    if error > wanted:
        warnings.warn(f"The table reached an error of {error:.2g}, not {wanted:.2g}.", stacklevel=3)
    return TabulatedNoise(noise.tradeoff, table, error)


@jax.jit
def _survey(noise: Noise, floor: Array) -> tuple[Tail, Array, Array, Array, Array]:
    """Return the tail, its quantiles at 0 and at ``floor``, its kinks, and the power at zero."""
    f, zero = noise.tradeoff, jnp.zeros(())
    tail, kinks = noise._tail(zero), f._kinks()
    if kinks is None or kinks.size > _MAX_KINKS:
        kinks = jnp.zeros(0)
    x = tail.quantile(jnp.concatenate([jnp.stack([zero, floor]), jnp.minimum(kinks, 0.5)]))
    # A kink at alpha has a mirror image at f(alpha), which lands on the opposite offset.
    return tail, x[0], x[1], jnp.concatenate([x[2:], -x[2:]]), f._power(zero)


@functools.partial(jax.jit, static_argnums=2)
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
    columns = int(np.clip(2**22 // rows, 8, _COLUMNS))
    padded = np.pad(offsets.ravel(), (0, -offsets.size % columns)).reshape(-1, columns)
    mass = np.hstack([np.asarray(_cells(tail, block, rows))[:cells] for block in padded])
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
        miss = np.abs(t + t * (1 - t) * (a[..., None] + b[..., None] * t) - _SAMPLES[1:-1]).max(
            axis=-1
        )
        steepest = (np.diff(mass) / np.diff(_SAMPLES)).max(axis=-1)
    # The factor covers what lies between the tested points, a kink included.
    error = np.where(used, np.minimum(3 * miss * steepest, high - low), -1.0)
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

    depth, shift, guide = min(
        (_guide(edges, shift) for shift in (18, 16, 14, 12)), key=lambda g: g[0]
    )

    # Padding to a power of two lets tables of like size share compiled code.
    padding = (1 << (edges.size + (1 << depth)).bit_length()) - edges.size

    def column(values: np.ndarray, fill: float) -> Array:
        return jnp.asarray(np.pad(values, (0, padding), constant_values=fill), dtype)

    with jax.core.eval_context():
        table = Table(
            edges=column(edges, 1.0),
            widths=column(np.maximum(widths, np.finfo(dtype).tiny), 1.0),
            cubics=tuple(column(row, 1.0) for row in pieces.cubics),
            guide=jnp.asarray(guide, np.int32),
            rate=jnp.asarray(rate, dtype),
            shift=shift,
            depth=depth,
        )
    return table, float(np.max(pieces.error + stored))


def _guide(edges: np.ndarray, shift: int) -> tuple[int, int, np.ndarray]:
    """Bucket masses by their float32 bits above ``shift``. Return the search depth that leaves."""
    buckets = (int(np.float32(0.5).view(np.int32)) >> shift) + 2
    bounds = (np.arange(buckets, dtype=np.int32) << shift).view(np.float32).astype(np.float64)
    # The margins allow for the rounding of masses and edges, and for flushed subnormals.
    first = np.searchsorted(edges, bounds[:-1] * (1 - 2e-7), side="right") - 1
    first = np.where(bounds[:-1] <= np.finfo(np.float32).tiny, 0, np.maximum(first, 0))
    last = np.searchsorted(edges, bounds[1:] * (1 + 2e-7), side="right") - 1
    return int(np.max(last - first)).bit_length(), shift, first
