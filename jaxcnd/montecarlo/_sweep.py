"""Run one function over a grid of settings."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxcnd._checks import POSITIVE, describe, prng_key
from jaxcnd.montecarlo._grid import Grid
from jaxcnd.montecarlo._precision import is_precise, mean_and_stderr, successes
from jaxcnd.montecarlo._results import Sweep
from jaxcnd.montecarlo._stream import Run
from jaxcnd.montecarlo._summaries import MOMENTS, Moments


def sweep(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Mapping[str, Iterable[Any]],
    *,
    args: tuple[Any, ...] = (),
    stderr: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Sweep:
    """Average a random function in every *cell* of a grid: each combination of its settings.

    Args:
        fn: One replicate: ``fn(key, *args, **setting)`` returns a pytree of real arrays, of the
            same shapes in every cell. JAX must be able to trace it.
        key: A JAX key. Replicate ``i`` has the same key in every cell, and the same as in ``mean``,
            so differences between cells are precise.
        replicates: How many times to run ``fn`` in each cell, or with ``stderr`` the most.
        grid: The values of each named setting. Numbers, and pytrees of one structure such as noises
            of one kind, are traced and share a compiled program. Strings, functions, bools and
            other values compile once each. To set a shape, pass ``range(n)`` and take its length.
        args: Further arguments of ``fn``, the same in every cell.
        stderr: A cell stops once every one of its means has this standard error, after at least
            1,024 replicates. A mean whose values have not yet varied has not got there.
        checkpoint: A file in which to save the work every few seconds. The same call then resumes
            from it, on any devices. More replicates, or a smaller ``stderr``, extend it.
        chunk_size: How many replicates a device runs at once. By default that depends on the work
            and the memory that ``fn`` needs. The draws do not depend on it.
        progress: Whether a run of over a second shows a bar, if standard error is a terminal.

    Returns:
        Each cell's means and standard errors. A NaN replicate makes only its own mean NaN.

    Examples:
        >>> def is_far(key, noise, distance):
        ...     return abs(noise.sample(key)) > distance
        >>> grid = {"noise": [jaxcnd.Tulap(0.5), jaxcnd.Tulap(1.0)], "distance": [0.5, 1.5, 2.5]}
        >>> print(jaxcnd.montecarlo.sweep(is_far, jax.random.key(0), 100_000, grid).mean.round(1))
        [[0.8 0.5 0.3]
         [0.5 0.2 0.1]]
    """
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict from names to lists of values, got {describe(grid)}.")
    if not grid:
        raise ValueError("grid must name at least one setting. For none, use mean.")
    if stderr is not None and np.ndim(stderr := POSITIVE.check("stderr", stderr)):  # type: ignore[assignment]
        raise ValueError(f"stderr must be one number, got shape {np.shape(stderr)}.")
    target = None if stderr is None else float(stderr)
    run = Run(fn, prng_key(key), replicates, Grid(grid), args, MOMENTS, target)
    run.finish(chunk_size, checkpoint, progress)
    return _result(run)


def sweep_with_own_keys(
    fn: Callable[..., Any], keys: Array, replicates: int, grid: Mapping[str, Any], checkpoint: Any
) -> Sweep:
    """Like ``sweep``, with a key for each cell, so that the cells are independent."""
    run = Run(fn, keys, replicates, Grid(grid), (), MOMENTS)
    run.finish(None, checkpoint, progress=True)
    return _result(run)


def compile_sweep(fn: Callable[..., Any], keys: Array, grid: Mapping[str, Any]) -> None:
    """Leave a later sweep's programs in JAX's caches. It runs nothing, so any thread may do it."""
    for program in Run(fn, keys, 1, Grid(grid), (), MOMENTS).programs:
        program.compile(None)


def _result(run: Run) -> Sweep:
    found, shape = Moments.of(run.totals(run.table)), run.grid.shape
    mean, stderr = map(run.unflattened, mean_and_stderr(run.counts, found))
    reached: Any = None
    if run.stderr is not None:
        reached = is_precise(run.counts, found, run.stderr).all(axis=1).reshape(shape)
    counts = run.counts.astype(np.int64).reshape(shape)
    return Sweep(run.grid.values, mean, stderr, counts, reached, run.unflattened(successes(found)))
