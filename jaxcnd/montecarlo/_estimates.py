"""The mean, the histogram or the empirical cdf of one random function."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import Real, prng_key, real
from jaxcnd.montecarlo._grid import Grid
from jaxcnd.montecarlo._precision import mean_and_stderr, successes

# Old pickles look for the results' classes in this module.
from jaxcnd.montecarlo._results import Estimate, Histogram, estimate
from jaxcnd.montecarlo._stream import Run
from jaxcnd.montecarlo._summaries import MOMENTS, Moments, bins


def mean(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    *,
    args: tuple[Any, ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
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
        checkpoint: A file in which to save the work every few seconds. The same call then resumes
            from it, on any devices, and more replicates extend it.
        chunk_size: How many replicates a device runs at once. By default that depends on the work
            and the memory that ``fn`` needs. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        The mean and standard error of each element. A NaN replicate makes that element's NaN.

    Examples:
        >>> result = jaxcnd.montecarlo.mean(jax.random.uniform, jax.random.key(0), 1_000_000)
        >>> print(f"{result.mean:.2f} {result.stderr:.5f}")
        0.50 0.00029
    """
    run = Run(fn, prng_key(key), replicates, Grid({}), args, MOMENTS)
    run.finish(chunk_size, checkpoint, progress)
    found = Moments.of(run.totals(run.table))
    means, errors = map(run.unflattened, mean_and_stderr(run.counts, found))
    return estimate(means, errors, run.replicates, run.unflattened(successes(found)))


def histogram(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    edges: Real,
    *,
    args: tuple[Any, ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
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
        checkpoint: A file in which to save the work every few seconds. The same call then resumes
            from it, on any devices, and more replicates extend it.
        chunk_size: How many replicates a device runs at once. By default that depends on the work
            and the memory that ``fn`` needs. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        The counts in each bin, and of the replicates that fell in none.

    Examples:
        >>> key = jax.random.key(0)
        >>> result = jaxcnd.montecarlo.histogram(jax.random.uniform, key, 1000, [0, 0.3, 1])
        >>> print((result.counts / 1000).round(1), result.above)
        [0.3 0.7] 0
    """
    summary = bins("histogram", _increasing("edges", edges, 2))
    run = Run(fn, prng_key(key), replicates, Grid({}), args, summary)
    run.finish(chunk_size, checkpoint, progress)
    counts = run.totals(run.table).swapaxes(1, 2).astype(np.int64)
    parts = (run.unflattened(counts[..., part]) for part in (slice(1, -2), 0, -2, -1))
    return jax.tree.map(np.asarray, Histogram(*parts))


def ecdf(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    points: Real,
    *,
    args: tuple[Any, ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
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
        checkpoint: A file in which to save the work every few seconds. The same call then resumes
            from it, on any devices, and more replicates extend it.
        chunk_size: How many replicates a device runs at once. By default that depends on the work
            and the memory that ``fn`` needs. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        The share of replicates that are at most each point, on a last axis, and its standard error.
        A NaN replicate makes that element's estimates NaN.

    Examples:
        >>> result = jaxcnd.montecarlo.ecdf(jax.random.uniform, jax.random.key(0), 1000, [0.3, 0.8])
        >>> print(result.mean.round(1))
        [0.3 0.8]
    """
    summary = bins("ecdf", _increasing("points", points, 1))
    run = Run(fn, prng_key(key), replicates, Grid({}), args, summary)
    run.finish(chunk_size, checkpoint, progress)
    counts = run.totals(run.table).swapaxes(1, 2)
    below = np.where(counts[..., -1:] > 0, np.nan, np.cumsum(counts[..., :-2], axis=-1))
    shares = below / run.replicates
    errors = np.sqrt(shares * (1 - shares) / run.replicates)
    shares, errors, below = map(run.unflattened, (shares, errors, below))
    return estimate(shares, errors, run.replicates, below)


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
