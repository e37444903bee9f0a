"""Goodness of fit, independence and equal rates, for tables of noisy counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxcnd._checks import (
    Real,
    real,
    require_same_labels,
)
from jaxcnd.noise import LinfNoise
from jaxcnd.stats._shared._arguments import (
    PMF,
    CountNoise,
    check_size,
)
from jaxcnd.stats._shared._result import TestResult
from jaxcnd.stats._tables._run import run


def goodness_of_fit_test(
    key: Array,
    noisy_counts: Real,
    p: Real,
    noise: CountNoise | LinfNoise,
    *,
    n: Real | None = None,
    sensitivity: Real = 1,
    replicates: int = 999,
) -> TestResult:
    """Test whether noisy counts come from a multinomial distribution with probabilities ``p``.

    Args:
        key: A JAX key for the simulation. It need not be secret, but choose it before you look.
        noisy_counts: The counts with their noise, on a last axis. Other axes are a batch.
        p: Each cell's probability under the null hypothesis, on a last axis.
        noise: The noise of which each cell has its own draw, or a ``LinfNoise`` for them all. An
            array of parameters broadcasts against the cells, so each may have its own.
        n: The true total, if it is public. With None it is estimated from the noisy counts.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.
        replicates: How many tables to simulate, at least 19. The least p-value is one over one more
            than this.

    Returns:
        A ``TestResult``, whose ``error`` is the p-value's Monte Carlo standard error. Without
        noise the statistic is Pearson's chi-square.

    Guarantee:
        With ``n`` the test is exact: it rejects a true null with at most the chance of its level.
        Without, it is approximate, and docs/tables.md has its measured size. This is
        post-processing, so it spends no privacy.

    References:
        Kifer and Rogers, arXiv 1610.07662, for the statistic.

    Examples:
        >>> counts, noise = [71.3, 22.8, 4.1], jaxcnd.LaplaceNoise(scale=2)
        >>> test = jaxcnd.stats.goodness_of_fit_test
        >>> print(f"{test(jax.random.key(0), counts, [0.5, 0.3, 0.2], noise, n=100).pvalue:.3f}")
        0.001
    """
    require_same_labels(noisy_counts=noisy_counts, p=p)
    cells, p = _check_cells("noisy_counts", noisy_counts, 1), PMF.check("p", p)
    if np.shape(p)[-1] != cells.shape[-1]:
        raise ValueError(
            f"p must have a probability for each of the {cells.shape[-1]} cells, got "
            f"{np.shape(p)[-1]}."
        )
    given = {"noisy_counts": cells, "p": p, **_check_total(n, 1)}
    return run("fit", key, given, noise, sensitivity, replicates)


def independence_test(
    key: Array,
    noisy_table: Real,
    noise: CountNoise | LinfNoise,
    *,
    n: Real | None = None,
    sensitivity: Real = 1,
    replicates: int = 999,
) -> TestResult:
    """Test whether the rows and the columns of a table of noisy counts are independent.

    Args:
        key: A JAX key for the simulation. It need not be secret, but choose it before you look.
        noisy_table: The counts with their noise, on the last two axes. Others are a batch.
        noise: The noise of which each cell has its own draw, or a ``LinfNoise`` for them all. An
            array of parameters broadcasts against the cells, so each may have its own.
        n: The true total, if it is public. With None it is estimated from the noisy table.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.
        replicates: How many tables to simulate, at least 19. The least p-value is one over one more
            than this.

    Returns:
        A ``TestResult``, whose ``error`` is the p-value's Monte Carlo standard error. Without
        noise the statistic is Pearson's chi-square.

    Guarantee:
        The null is estimated from the noisy margins, so the test is approximate. docs/tables.md has
        its measured size. This is post-processing, so it spends no privacy.

    References:
        Kifer and Rogers, arXiv 1610.07662, for the minimum chi-square with noise.

    Examples:
        >>> table, noise = [[61.2, 18.9, -1.4], [20.3, 71.7, 12.5]], jaxcnd.LaplaceNoise(scale=2)
        >>> print(f"{jaxcnd.stats.independence_test(jax.random.key(0), table, noise).pvalue:.3f}")
        0.001
    """
    given = {"noisy_table": _check_cells("noisy_table", noisy_table, 2), **_check_total(n, 2)}
    return run("independence", key, given, noise, sensitivity, replicates)


def proportions_test(
    key: Array,
    noisy_counts: Real,
    sizes: Real,
    noise: CountNoise | LinfNoise,
    *,
    sensitivity: Real = 1,
    replicates: int = 999,
) -> TestResult:
    """Test whether several groups have the same rate, from a noisy count in each.

    Args:
        key: A JAX key for the simulation. It need not be secret, but choose it before you look.
        noisy_counts: Each group's count with its noise, on a last axis. Other axes are a batch.
        sizes: Each group's size, which is public. A group of size 0 is left out.
        noise: The noise of which each cell has its own draw, or a ``LinfNoise`` for them all. An
            array of parameters broadcasts against the cells, so each may have its own.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.
        replicates: How many tables to simulate, at least 19. The least p-value is one over one more
            than this.

    Returns:
        A ``TestResult``, whose ``error`` is the p-value's Monte Carlo standard error. Without
        noise the statistic is Pearson's chi-square.

    Guarantee:
        The common rate is estimated from the noisy counts, so the test is approximate.
        docs/tables.md has its measured size. This is post-processing, so it spends no privacy.

    References:
        Kifer and Rogers, arXiv 1610.07662, for the minimum chi-square with noise.

    Examples:
        >>> counts, noise = [12, 19, 58], jaxcnd.DiscreteGaussian(2.0)
        >>> result = jaxcnd.stats.proportions_test(jax.random.key(0), counts, [90, 100, 110], noise)
        >>> print(f"{result.pvalue:.3f}")
        0.001
    """
    require_same_labels(noisy_counts=noisy_counts, sizes=sizes)
    cells = _check_cells("noisy_counts", noisy_counts, 1)
    given = {"noisy_counts": cells, "sizes": check_size("sizes", sizes, may_be_zero=True)}
    return run("equal rates", key, given, noise, sensitivity, replicates)


def _check_cells(name: str, value: Real, axes: int) -> Array:
    cells = real(name, value)
    if np.ndim(cells) < axes or min(cells.shape[-axes:]) < 2:
        wanted = "two cells on its last axis" if axes == 1 else "two rows and two columns"
        raise ValueError(f"{name} must have at least {wanted}, got shape {np.shape(cells)}.")
    return cells


def _check_total(n: Real | None, axes: int) -> dict[str, Any]:
    """Give a total the axes of its table, so that all the arguments broadcast together."""
    if n is None:
        return {}
    n = check_size("n", n, may_be_zero=True)
    return {"n": n[..., *[None] * axes] if np.ndim(n) else n}
