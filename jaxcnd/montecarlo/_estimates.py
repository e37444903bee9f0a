"""Means, histograms and empirical cdfs: what a chunk is reduced to, and how chunks add up."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import Real, real
from jaxcnd.montecarlo._stream import Run

_CENTRE_SAMPLE, _CENTRE_BITS = 1024, 20
"""A centre need only be near the mean, so it comes from few replicates and keeps few bits."""


class Estimate(NamedTuple):
    """The result of ``mean`` or ``ecdf``, as NumPy float64 in the structure of ``fn``'s result.

    Attributes:
        mean: The averages over the replicates.
        stderr: Their standard errors.
    """

    mean: Any
    stderr: Any


class Histogram(NamedTuple):
    """The result of ``histogram``, as NumPy integers in the structure of ``fn``'s result.

    Attributes:
        counts: The number of replicates in each bin, on a last axis.
        below: The number below the first edge.
        above: The number above the last edge.
        nan: The number that were NaN.
    """

    counts: Any
    below: Any
    above: Any
    nan: Any


def mean(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    *,
    args: tuple[Any, ...] = (),
    chunk_size: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Average a random function over independent keys, in constant memory and on every device.

    Args:
        fn: One replicate: ``fn(key, *args)`` returns a pytree of real arrays. JAX must be able to
            trace it.
        key: A JAX key, from which each replicate gets its own.
        replicates: How many times to run ``fn``.
        args: Further arguments of ``fn``. New values of the same shapes do not recompile.
        chunk_size: How many replicates a device runs at once, by default as many as fit in 256 MB,
            up to about a million. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        The mean and standard error of each element. A NaN replicate makes that element's NaN.

    Examples:
        >>> result = jaxcnd.montecarlo.mean(jax.random.uniform, jax.random.key(0), 1_000_000)
        >>> print(f"{result.mean:.2f} {result.stderr:.5f}")
        0.50 0.00029
    """
    run = Run(fn, key, replicates, args, chunk_size, _moments, None)
    count, totals = 0, [(0.0, 0.0)] * run.structure.num_leaves
    with np.errstate(invalid="ignore", divide="ignore"):
        for size, leaves in run.results(progress):
            totals = [
                _merge(count, *total, size, *leaf)
                for total, leaf in zip(totals, leaves, strict=True)
            ]
            count += size
        means = [total / count for total, _ in totals]
        errors = [np.sqrt(np.maximum(squares, 0) / (count - 1) / count) for _, squares in totals]
    return Estimate(run.structure.unflatten(means), run.structure.unflatten(errors))


def histogram(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    edges: Real,
    *,
    args: tuple[Any, ...] = (),
    chunk_size: int | None = None,
    progress: bool = True,
) -> Histogram:
    """Count how often each element of a random function's result falls in each bin.

    Args:
        fn: One replicate: ``fn(key, *args)`` returns a pytree of real arrays. JAX must be able to
            trace it.
        key: A JAX key, from which each replicate gets its own.
        replicates: How many times to run ``fn``.
        edges: Two or more strictly increasing numbers. As in NumPy, a bin includes its left edge,
            and the last bin both.
        args: Further arguments of ``fn``. New values of the same shapes do not recompile.
        chunk_size: How many replicates a device runs at once, by default as many as fit in 256 MB,
            up to about a million. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        The counts in each bin, and of the replicates that fell in none.

    Examples:
        >>> key = jax.random.key(0)
        >>> result = jaxcnd.montecarlo.histogram(jax.random.uniform, key, 1000, [0, 0.3, 1])
        >>> print((result.counts / 1000).round(1), result.above)
        [0.3 0.7] 0
    """
    edges = _increasing("edges", edges, 2)
    run = Run(fn, key, replicates, args, chunk_size, _bins_closed_left, edges)
    counts = run.summed(progress)
    parts = (slice(1, -2), 0, -2, -1)
    return Histogram(*(run.structure.unflatten([c[..., part] for c in counts]) for part in parts))


def ecdf(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    points: Real,
    *,
    args: tuple[Any, ...] = (),
    chunk_size: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the cdf of each element of a random function's result.

    Args:
        fn: One replicate: ``fn(key, *args)`` returns a pytree of real arrays. JAX must be able to
            trace it.
        key: A JAX key, from which each replicate gets its own.
        replicates: How many times to run ``fn``.
        points: Strictly increasing numbers at which to estimate it.
        args: Further arguments of ``fn``. New values of the same shapes do not recompile.
        chunk_size: How many replicates a device runs at once, by default as many as fit in 256 MB,
            up to about a million. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        The share of replicates that are at most each point, on a last axis, and its standard error.
        A NaN replicate makes that element's estimates NaN.

    Examples:
        >>> result = jaxcnd.montecarlo.ecdf(jax.random.uniform, jax.random.key(0), 1000, [0.3, 0.8])
        >>> print(result.mean.round(1))
        [0.3 0.8]
    """
    points = _increasing("points", points, 1)
    run = Run(fn, key, replicates, args, chunk_size, _bins_closed_right, points)
    shares = [
        np.where(c[..., -1:] > 0, np.nan, np.cumsum(c[..., :-2], axis=-1) / run.replicates)
        for c in run.summed(progress)
    ]
    errors = [np.sqrt(p * (1 - p) / run.replicates) for p in shares]
    return Estimate(run.structure.unflatten(shares), run.structure.unflatten(errors))


def _increasing(name: str, values: Real, fewest: int) -> np.ndarray:
    values = np.atleast_1d(np.asarray(real(name, values), np.float64))
    if (
        values.ndim != 1
        or values.size < fewest
        or np.isnan(values).any()
        or np.any(np.diff(values) <= 0)
    ):
        raise ValueError(
            f"{name} must be a strictly increasing vector of at least {fewest} numbers."
        )
    return values


def _moments(values: Array, mask: Array, _: None) -> tuple[Array, Array, Array]:
    """Return a centre near the mean, and the sums of deviations from it and of their squares."""
    few = slice(_CENTRE_SAMPLE)
    centre = jnp.sum(values[few], axis=0, where=mask[few]) / jnp.maximum(mask[few].sum(), 1)
    # A short binary centre keeps the deviations of counts and indicators exact.
    short = lax.reduce_precision(centre, jnp.finfo(centre.dtype).nexp, _CENTRE_BITS)
    centre = jnp.where(jnp.isfinite(centre), short, 0.0)
    deviations = jnp.where(mask, values - centre, 0.0)
    return centre, deviations.sum(axis=0), (deviations**2).sum(axis=0)


def _merge(
    count: int, total: Any, squares: Any, size: int, centre: Any, first: Any, second: Any
) -> tuple[Any, Any]:
    """Add a chunk to a running sum and sum of squared deviations."""
    centre, first, second = (np.asarray(x, np.float64) for x in (centre, first, second))
    gap = centre + first / size - total / count if count else 0.0
    between = gap**2 * count * size / (count + size)
    return total + centre * size + first, squares + second - first**2 / size + between


def _tally(values: Array, mask: Array, slot: Array, edges: Array) -> Array:
    """Count slots along the first axis, with a last one for NaN."""
    slots, elements = edges.size + 2, math.prod(values.shape[1:])
    first_slots = slots * jnp.arange(elements).reshape(values.shape[1:])
    slot = first_slots + jnp.where(jnp.isnan(values), slots - 1, slot)
    ones = jnp.broadcast_to(mask, slot.shape).astype(np.int32)
    counts = jnp.zeros(elements * slots, np.int32).at[slot].add(ones)
    return counts.reshape(*values.shape[1:], slots)


def _bins_closed_left(values: Array, mask: Array, edges: Array) -> Array:
    slot = jnp.searchsorted(edges, values, side="right", method="scan_unrolled")
    # The last bin is closed on both sides.
    return _tally(values, mask, slot - (values == edges[-1]), edges)


def _bins_closed_right(values: Array, mask: Array, edges: Array) -> Array:
    return _tally(values, mask, jnp.searchsorted(edges, values, method="scan_unrolled"), edges)
