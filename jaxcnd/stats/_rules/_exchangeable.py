"""Most powerful tests for exchangeable binary data, under any null distribution of the sum.

Runs in NumPy or JAX.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, Real, real
from jaxcnd._jax import entry, pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import Node
from jaxcnd.noise import Noise, Tail, tail_of
from jaxcnd.stats._shared._arguments import (
    PMF,
    Alternative,
    CountNoise,
    check_counts,
    check_noise,
    no_grad_if_whole,
    valid_count,
)
from jaxcnd.stats._shared._precision import precision_for, rounded_result
from jaxcnd.stats._shared._result import TestResult, result_of_sum
from jaxcnd.stats._shared._thresholds import BATCH, critical_cuts, pvalue_at, rejection

_PMF_ERROR = 1e-4, 1e-7
"""By the caller's precision, the relative error of a pmf that was computed from log-gammas."""
_NUMPY_ENTRIES_FOR_TEST, _NUMPY_ENTRIES_FOR_RULE = 3_000_000, 1_500_000
"""NumPy gets through this many entries of a pmf in the 1 or 2 seconds that compiling takes."""


def exchangeable_test(
    noisy_count: Real,
    null_pmf: Real,
    noise: CountNoise,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> TestResult:
    """Test whether the true count behind ``noisy_count`` follows ``null_pmf``.

    The count is the sum of n exchangeable bits, one for each person, as in sampling without
    replacement. The two-sided test rejects when the count is far from its mean under the null.

    Args:
        noisy_count: The count, with its noise.
        null_pmf: The chance of each true count from 0 to n under the null, on a last axis.
        noise: The noise that was added to the count. For an integer release, its whole noise.
        alternative: "two-sided", or "less" or "greater" for counts lower or higher than under the
            null.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.

    Returns:
        A ``TestResult``, whose statistic is ``noisy_count``.

    Guarantee:
        The p-value is exact. If ``noise`` is a continuous canonical noise for ``f`` and
        ``sensitivity`` is 1, a one-sided test is the most powerful f-DP test against every
        exchangeable alternative whose likelihood ratio is monotone in that direction. This is
        post-processing, so it spends no privacy.

    References:
        Awan and Vadhan (2023), Theorem 4.8.

    Examples:
        >>> null, noise = [0.25, 0.5, 0.25], jaxcnd.Tulap(1.0)
        >>> print(f"{jaxcnd.stats.exchangeable_test(3.2, null, noise, 'greater').pvalue:.4f}")
        0.0701
    """
    noise = check_noise(noise, sensitivity, alternative)
    null = _Pmf(PMF.check("null_pmf", null_pmf))
    z, n = no_grad_if_whole(noise, real("noisy_count", noisy_count)), np.shape(null.pmf)[-1] - 1
    check_counts([noise], noisy_count=(z, n))
    args = z, null, noise
    return entry.run(
        _test,
        *args,
        precision=precision_for(args, data=[z], sizes=[n]),
        narrow=rounded_result,
        numpy_up_to=min(entry.FEW, _NUMPY_ENTRIES_FOR_TEST // (n + 1)),
        alternative=alternative,
    )


def exchangeable_rule(
    null_pmf: Real,
    noise: CountNoise,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> Array:
    """Return the test function of ``exchangeable_test``.

    Args:
        null_pmf: The chance of each true count from 0 to n under the null, on a last axis.
        noise: The noise that will be added to the count. For an integer release, its
            whole noise.
        alpha: The test's level.
        alternative: "two-sided", or "less" or "greater" for counts lower or higher than under the
            null.
        sensitivity: The factor by which the noise will be multiplied, as in ``release``.

    Returns:
        The chance of rejecting at each true count from 0 to n, on a last axis.

    Guarantee:
        Its mean under ``null_pmf`` is ``alpha``, or with integer noise at most ``alpha``. It is as
        private as the noisy count, and optimal where ``exchangeable_test`` is.

    References:
        Awan and Vadhan (2023), Theorem 4.8.

    Examples:
        >>> null, noise = [0.25, 0.5, 0.25], jaxcnd.Tulap(1.0)
        >>> rule = jaxcnd.stats.exchangeable_rule(null, noise, 0.05, "greater")
        >>> print(*(f"{chance:.3f}" for chance in rule.tolist()))
        0.014 0.039 0.107
    """
    noise = check_noise(noise, sensitivity, alternative)
    null = _Pmf(PMF.check("null_pmf", null_pmf))
    args = null, noise, LEVEL.check("alpha", alpha)
    return entry.run(
        _rule,
        *args,
        precision=precision_for(args, data=[null.pmf]),
        numpy_up_to=min(entry.FEW, _NUMPY_ENTRIES_FOR_RULE // np.shape(null.pmf)[-1]),
        alternative=alternative,
    )


def exchangeable_power(
    null_pmf: Real,
    true_pmf: Real,
    noise: CountNoise,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> Array:
    """Return the chance that ``exchangeable_test`` rejects when the count follows ``true_pmf``.

    Args:
        null_pmf: The chance of each true count from 0 to n under the null, on a last axis.
        true_pmf: The true chance of each count, on a last axis of the same length.
        noise: The noise that will be added to the count. For an integer release, its
            whole noise.
        alpha: The test's level.
        alternative: "two-sided", or "less" or "greater" for counts lower or higher than under the
            null.
        sensitivity: The factor by which the noise will be multiplied, as in ``release``.

    Returns:
        The mean of ``exchangeable_rule`` under ``true_pmf``.

    Guarantee:
        It is summed over the counts, with no simulation or normal approximation. No data are read,
        so no privacy is spent.

    References:
        Awan and Vadhan (2023), Theorem 4.8, for the test.

    Examples:
        >>> null, truth, noise = [0.25, 0.5, 0.25], [0.01, 0.18, 0.81], jaxcnd.Tulap(1.0)
        >>> print(f"{jaxcnd.stats.exchangeable_power(null, truth, noise, 0.05, 'greater'):.3f}")
        0.094
    """
    rule = exchangeable_rule(null_pmf, noise, alpha, alternative, sensitivity=sensitivity)
    true_pmf = PMF.check("true_pmf", true_pmf)
    if np.shape(true_pmf)[-1] != rule.shape[-1]:
        raise ValueError(
            f"true_pmf must have {rule.shape[-1]} entries, like null_pmf, got "
            f"{np.shape(true_pmf)[-1]}."
        )
    return _chance_of_rejecting(rule, true_pmf)


@jit
def _chance_of_rejecting(rule: Array, pmf: Array) -> Array:
    return poison(xp.sum(rule * pmf, axis=-1), PMF.contains(pmf))


class _Pmf(Node):
    pmf: Array
    error: Array | float
    _vectors = ("pmf",)
    _runs_in_numpy = True

    def __init__(self, pmf: Array) -> None:
        self.pmf, self.error = pmf, _PMF_ERROR[int(pmf.dtype == np.float64)]


class _NoisySum(NamedTuple):
    """A count with this pmf, plus noise."""

    tail: Tail
    pmf: Array
    mean: Array
    mean_rounding: Array

    @classmethod
    def of(cls, tail: Tail, null: _Pmf) -> _NoisySum:
        counts = xp.arange(null.pmf.size, dtype=null.pmf.dtype)
        rough = xp.sum(counts * null.pmf)
        # Measured from nearby, the mean takes the pmf's error times its spread, not its size.
        moments = (counts - rough) * null.pmf
        return cls(tail, null.pmf, rough + moments.sum(), 2 * null.error * xp.abs(moments).sum())

    def is_valid(self) -> Array:
        return PMF.contains(self.pmf) & self.tail.valid()

    def rule(self, below: Array | None, above: Array | None) -> Array:
        counts = xp.arange(self.pmf.size, dtype=self.pmf.dtype)
        return rejection(self.tail, counts - self.mean, below, above)

    def outside(self, below: Array | None, above: Array | None) -> Array:
        return xp.sum(self.pmf * self.rule(below, above))


def _test(z: Array, null: _Pmf, noise: Noise, alternative: Alternative) -> TestResult:
    def one(tail: Tail, null: _Pmf, z: Array) -> Array:
        noisy = _NoisySum.of(tail, null)
        pvalue = pvalue_at(noisy, z - noisy.mean, alternative)
        return poison(pvalue, noisy.is_valid() & valid_count(tail, z))

    batch_size = max(1, 64 * BATCH // null.pmf.shape[-1])
    pvalue = pytrees.map_members(one, tail_of(noise, z), null, z, batch_size=batch_size)
    return result_of_sum(z, pvalue)


def _rule(null: _Pmf, noise: Noise, alpha: Array, alternative: Alternative) -> Array:
    def one(tail: Tail, null: _Pmf, alpha: Array) -> Array:
        noisy, reach = _NoisySum.of(tail, null), xp.full_like(alpha, null.pmf.size)
        rule = noisy.rule(*critical_cuts(noisy, alpha, reach, alternative))
        return poison(rule, noisy.is_valid() & LEVEL.contains(alpha))

    return pytrees.map_members(one, tail_of(noise, alpha), null, alpha)
