"""The tests that Awan and Vadhan compare theirs with. None is recommended for private data.

Each compares the rate behind ``x`` of ``n`` with that behind ``y`` of ``m``, and "less" says that
the first is lower. Those that take raw counts say whether they are private.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import Real, one_of, prng_key, static_count
from jaxcnd._jax import entry, precision, shards
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import bits
from jaxcnd.noise import Noise, Tulap
from jaxcnd.stats._comparator_pvalues import (
    by_bootstrap,
    by_conditioning,
    by_normal_approximation,
    is_count,
)
from jaxcnd.stats._shared._arguments import (
    ALTERNATIVES,
    Alternative,
    CountNoise,
    check_counts,
    check_groups,
    check_noise,
    check_test,
)
from jaxcnd.stats._shared._precision import precision_for, rounded_result
from jaxcnd.stats._shared._result import TestResult

__all__ = [
    "bootstrap_test",
    "nonprivate_umpu_test",
    "normal_test",
    "plugin_test",
    "semiprivate_test",
    "z_test",
]


def z_test(
    x: Real, n: Real, y: Real, m: Real, alternative: Alternative = "two-sided"
) -> TestResult:
    """Run the classic pooled z-test on raw counts. **It is not private.**

    Args:
        x: The first group's true count.
        n: The first group's size.
        y: The second group's true count.
        m: The second group's size.
        alternative: "two-sided", or "less" or "greater" for a first rate below or above the second.

    Returns:
        A ``TestResult``, whose statistic is ``x / n - y / m``.

    Guarantee:
        None of privacy. The p-value is a normal approximation, which needs large groups.

    References:
        Awan and Vadhan (2023), Section 5.3.

    Examples:
        >>> from jaxcnd.stats import comparators
        >>> result = comparators.z_test(10, 30, 19, 30)
        >>> print(f"{result.pvalue:.3f}")
        0.020
    """
    one_of("alternative", alternative, ALTERNATIVES)
    return _run(by_normal_approximation, *_check_raw(x, n, y, m), None, alternative=alternative)


def normal_test(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: CountNoise,
    alternative: Alternative = "two-sided",
) -> TestResult:
    """Run the z-test on noisy counts, with the noise's variance added to that of the counts.

    Args:
        noisy_x: The first group's count, with its noise.
        n: The first group's size.
        noisy_y: The second group's count, with its noise.
        m: The second group's size.
        noise: The noise of which each count has its own draw. The paper uses Laplace noise.
        alternative: "two-sided", or "less" or "greater" for a first rate below or above the second.

    Returns:
        A ``TestResult``, whose statistic is ``noisy_x / n - noisy_y / m``.

    Guarantee:
        The p-value is a normal approximation, and can be too small. This is post-processing, so it
        spends no privacy.

    References:
        Awan and Vadhan (2023), Appendix E in the supplement.

    Examples:
        >>> from jaxcnd.stats import comparators
        >>> result = comparators.normal_test(10.3, 30, 19.7, 30, jaxcnd.LaplaceNoise(1.0))
        >>> print(f"{result.pvalue:.3f}")
        0.031
    """
    added = check_noise(noise, 1, alternative)
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m)
    check_counts([added] * 2, noisy_x=(x, n), noisy_y=(y, m))
    return _run(by_normal_approximation, x, n, y, m, noise, alternative=alternative)


def nonprivate_umpu_test(
    key: Array, x: Real, n: Real, y: Real, m: Real, alternative: Alternative = "two-sided"
) -> TestResult:
    """Run Fisher's exact test, with ties broken at random. **It is not private.**

    Args:
        key: A JAX random key, for breaking ties.
        x: The first group's true count.
        n: The first group's size.
        y: The second group's true count.
        m: The second group's size.
        alternative: "two-sided", or "less" or "greater" for a first rate below or above the second.

    Returns:
        A ``TestResult``, whose statistic is ``x / n - y / m`` with the tie-breaking noise.

    Guarantee:
        None of privacy. The p-value is exact, and each one-sided test is uniformly most powerful
        among unbiased tests.

    References:
        Awan and Vadhan (2023), Appendix C in the supplement.

    Examples:
        >>> from jaxcnd.stats import comparators
        >>> key = jax.random.key(0)
        >>> result = comparators.nonprivate_umpu_test(key, 10, 30, 19, 30)
        >>> print(f"{result.pvalue:.3f}")
        0.023
    """
    one_of("alternative", alternative, ALTERNATIVES)
    args, key = (*_check_raw(x, n, y, m), Tulap(np.inf)), prng_key(key)
    return _run(by_conditioning, *args, key=key, alternative=alternative, kind="nonprivate")


def semiprivate_test(
    key: Array,
    x: Real,
    n: Real,
    y: Real,
    m: Real,
    noise: Noise,
    alternative: Alternative = "two-sided",
) -> TestResult:
    """Run the test that adds noise to ``y - x`` but uses ``x + y`` exactly. **It is not private.**

    Args:
        key: A JAX random key, for the noise.
        x: The first group's true count.
        n: The first group's size.
        y: The second group's true count.
        m: The second group's size.
        noise: A canonical noise for the guarantee ``f``.
        alternative: "two-sided", or "less" or "greater" for a first rate below or above the second.

    Returns:
        A ``TestResult``, whose statistic is a noisy estimate of the first rate minus the second.

    Guarantee:
        It is not differentially private. Its one-sided power is an upper bound on that of every
        unbiased f-DP test, which is its only purpose.

    References:
        Awan and Vadhan (2023), Theorem 5.2 and Corollary 5.3.

    Examples:
        >>> from jaxcnd.stats import comparators
        >>> key, noise = jax.random.key(0), jaxcnd.GaussianNoise(1.0)
        >>> result = comparators.semiprivate_test(key, 10, 30, 19, 30, noise)
        >>> print(f"{result.pvalue:.3f}")
        0.024
    """
    check_test(noise, alternative)
    args, key = (*_check_raw(x, n, y, m), noise), prng_key(key)
    return _run(by_conditioning, *args, key=key, alternative=alternative, kind="semiprivate")


def plugin_test(
    key: Array,
    x: Real,
    n: Real,
    y: Real,
    m: Real,
    noise: Noise,
    alternative: Alternative = "two-sided",
) -> TestResult:
    """Run ``semiprivate_test`` with a noisy ``x + y``, rounded and clamped, for the exact one.

    Args:
        key: A JAX random key, for the noise.
        x: The first group's true count.
        n: The first group's size.
        y: The second group's true count.
        m: The second group's size.
        noise: The noise to add to each of ``y - x`` and ``x + y``.
        alternative: "two-sided", or "less" or "greater" for a first rate below or above the second.

    Returns:
        A ``TestResult``, whose statistic is a noisy estimate of the first rate minus the second.

    Guarantee:
        It makes two releases with ``noise``, so ``Tulap(epsilon / 2)`` makes it epsilon-DP. The
        p-value is approximate.

    References:
        Awan and Vadhan (2023), Appendix E in the supplement.

    Examples:
        >>> from jaxcnd.stats import comparators
        >>> key, noise = jax.random.key(0), jaxcnd.GaussianNoise(1.0)
        >>> result = comparators.plugin_test(key, 10, 30, 19, 30, noise)
        >>> print(f"{result.pvalue:.3f}")
        0.024
    """
    check_test(noise, alternative)
    args, key = (*_check_raw(x, n, y, m), noise), prng_key(key)
    return _run(by_conditioning, *args, key=key, alternative=alternative, kind="plugin")


def bootstrap_test(
    key: Array,
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: CountNoise,
    alternative: Alternative = "two-sided",
    *,
    replicates: int = 999,
) -> TestResult:
    """Run a one-step bootstrap on noisy counts.

    The paper cites this method without giving it, so this is a reconstruction. It simulates the
    noisy counts at the pooled estimate ``t``, and again with the same random numbers at ``2 t``
    minus the first simulation's estimate, clamped to [0, 1]. The p-value is the rank of ``noisy_y``
    among the second simulations.

    Args:
        key: A JAX random key, for the simulations.
        noisy_x: The first group's count, with its noise.
        n: The first group's size.
        noisy_y: The second group's count, with its noise.
        m: The second group's size.
        noise: The noise of which each count has its own draw.
        alternative: "two-sided", or "less" or "greater" for a first rate below or above the second.
        replicates: The number of simulations.

    Returns:
        A ``TestResult``, whose statistic is ``noisy_x / n - noisy_y / m``.

    Guarantee:
        The p-value is approximate. This is post-processing, so it spends no privacy.

    References:
        Awan and Vadhan (2023), Section 5.3.

    Examples:
        >>> from jaxcnd.stats import comparators
        >>> key, noise = jax.random.key(0), jaxcnd.GaussianNoise(1.0)
        >>> result = comparators.bootstrap_test(key, 10.3, 30, 19.7, 30, noise)
        >>> print(f"{result.pvalue:.3f}")
        0.012
    """
    noise = check_noise(noise, 1, alternative)
    replicates = static_count("replicates", replicates, most=10**7)
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m)
    check_counts([noise] * 2, noisy_x=(x, n), noisy_y=(y, m))
    args, key = (x, n, y, m, noise), prng_key(key)
    return _run(by_bootstrap, *args, key=key, alternative=alternative, replicates=replicates)


def _run(
    test: Callable[..., TestResult], *args: Any, key: Array | None = None, **static: Any
) -> TestResult:
    """Run ``test(x, n, y, m, noise)``. One that draws also gets ``key`` and ``draw_dtype``."""
    x, n, y, m, _ = args
    if key is not None:
        key = functools.reduce(shards.key_for_shards_of, jax.tree.leaves(args), bits.spent(key))
        # Draw in the caller's precision whatever the sums run in, so that a key keeps its draws.
        static["draw_dtype"] = precision.common_float(args)
        args = *args, key
    chosen = precision_for(args, data=[x, y], sizes=[n, m])
    return entry.run(test, *args, precision=chosen, narrow=rounded_result, **static)


def _check_raw(x: Real, n: Real, y: Real, m: Real) -> tuple[Array, Array, Array, Array]:
    x, n, y, m = check_groups(x, n, y, m)
    for name, count, size in ("x", x, n), ("y", y, m):
        if not is_traced(count, size) and not is_count(np.asarray(count), np.asarray(size)).all():
            raise ValueError(f"{name} must be a whole number between 0 and the size of its group.")
    return x, n, y, m
