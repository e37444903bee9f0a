"""What a tile of replicates is reduced to on its device, and how the host adds tiles up.

The host holds the *totals* of each cell as float64, with an axis of parts and one of elements.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CENTRE_SAMPLE, _CENTRE_BITS = 1024, 20
"""A centre need only be near the mean, so it comes from few replicates and keeps few bits."""
_SAME_MEAN = 1e-3
"""Rounding on other hardware moves a mean by far less than this share of a standard deviation."""


class Summary(NamedTuple):
    """``reduce`` gives arrays of an element's shape, or one with a first axis of ``parts``."""

    name: str
    parts: int
    reduce: Callable[[Array, Array, Any], tuple[Array, ...]]
    merge: Callable[..., np.ndarray]
    agree: Callable[[float, np.ndarray, np.ndarray], bool]
    edges: Any = None


class Moments(NamedTuple):
    """The parts of the totals of ``MOMENTS``."""

    total: np.ndarray
    squares: np.ndarray
    """Of the deviations from the mean."""
    hits: np.ndarray
    """How many values were not 0."""
    ones: np.ndarray

    @classmethod
    def of(cls, totals: np.ndarray) -> "Moments":
        return cls(*np.moveaxis(totals, 1, 0))


def _moments(values: Array, mask: Array, _: None) -> tuple[Array, ...]:
    """Return a centre near the mean, a unit, sums of deviations and of squares, and two counts.

    The squares are in that unit, or those of tiny importance weights would underflow.
    """
    few = slice(_CENTRE_SAMPLE)
    centre = jnp.sum(values[few], axis=0, where=mask[few]) / jnp.maximum(mask[few].sum(), 1)
    # A short binary centre keeps the deviations of counts and indicators exact.
    kind = jnp.finfo(centre.dtype)
    short = lax.reduce_precision(centre, kind.nexp, _CENTRE_BITS)
    centre = jnp.where(jnp.isfinite(centre), short, 0.0)
    deviations = jnp.where(mask, values - centre, 0.0)
    counts = ((mask & flag).sum(axis=0, dtype=np.int32) for flag in (values != 0, values == 1))
    size = jnp.clip(jnp.abs(deviations).sum(axis=0), kind.tiny, 1 / kind.tiny / 2)
    unit = lax.reduce_precision(size, kind.nexp, 0)
    squares = ((deviations * (1 / unit)) ** 2).sum(axis=0)
    return centre, unit, deviations.sum(axis=0), squares, *counts


@np.errstate(invalid="ignore", over="ignore")
def _merge_moments(
    counts: np.ndarray, totals: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, tiles: np.ndarray
) -> np.ndarray:
    """Add tiles to the totals of cells. Each cell's tiles start at its entry in ``firsts``."""

    def by_cell(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x, firsts)

    old, (centre, unit, first, second, hits, ones) = Moments.of(totals), np.moveaxis(tiles, 1, 0)
    counts, sizes, second = counts[:, None], sizes[:, None], second * unit * unit
    total = old.total + by_cell(centre * sizes + first)
    mean = total / (counts + by_cell(sizes))
    gaps = centre + first / sizes - np.repeat(mean, np.diff(firsts, append=len(sizes)), axis=0)
    moved = np.where(counts > 0, counts * (old.total / np.maximum(counts, 1) - mean) ** 2, 0.0)
    squares = old.squares + moved + by_cell(second - first**2 / sizes + sizes * gaps**2)
    return np.stack([total, squares, old.hits + by_cell(hits), old.ones + by_cell(ones)], axis=1)


@np.errstate(invalid="ignore")
def _moments_agree(count: float, first: np.ndarray, second: np.ndarray) -> bool:
    ours, theirs = Moments.of(first), Moments.of(second)
    allowed = _SAME_MEAN * np.nan_to_num(np.sqrt(count * np.abs(ours.squares)), posinf=0)
    return np.allclose(ours.total, theirs.total, _SAME_MEAN**2 * 10, allowed, equal_nan=True)


MOMENTS = Summary("mean", len(Moments._fields), _moments, _merge_moments, _moments_agree)


def _tally(values: Array, mask: Array, slot: Array, edges: Array) -> tuple[Array]:
    """Count slots along the first axis, with a last one for NaN."""
    slots, elements = edges.size + 2, math.prod(values.shape[1:])
    slot = elements * jnp.where(jnp.isnan(values), slots - 1, slot)
    slot += jnp.arange(elements, dtype=slot.dtype).reshape(values.shape[1:])
    ones = jnp.broadcast_to(mask, slot.shape).astype(np.int32)
    counts = jnp.zeros(slots * elements, np.int32).at[slot].add(ones)
    return (counts.reshape(slots, *values.shape[1:]),)


def _bins_closed_left(values: Array, mask: Array, edges: Array) -> tuple[Array]:
    slot = jnp.searchsorted(edges, values, side="right", method="scan_unrolled")
    # The last bin is closed on both sides.
    return _tally(values, mask, slot - (values == edges[-1]), edges)


def _bins_closed_right(values: Array, mask: Array, edges: Array) -> tuple[Array]:
    return _tally(values, mask, jnp.searchsorted(edges, values, method="scan_unrolled"), edges)


def _merge_counts(
    _: np.ndarray, totals: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, tiles: np.ndarray
) -> np.ndarray:
    return totals + np.add.reduceat(tiles, firsts)


def _counts_agree(_: float, first: np.ndarray, second: np.ndarray) -> bool:
    # Rounding may move a value across an edge.
    return np.allclose(first, second, atol=1)


def bins(name: str, edges: np.ndarray) -> Summary:
    """Count the values below each edge, those above the last, and those that are NaN."""
    reduce = {"histogram": _bins_closed_left, "ecdf": _bins_closed_right}[name]
    return Summary(name, edges.size + 2, reduce, _merge_counts, _counts_agree, edges)
