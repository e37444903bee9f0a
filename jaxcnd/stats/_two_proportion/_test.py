"""Test the difference of two proportions, from two noisy counts.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import functools
from typing import Literal, get_args

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, Real, broadcastable, one_of
from jaxcnd._jax import entry
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import special
from jaxcnd.noise import is_whole
from jaxcnd.stats._inversion import (
    Design,
    Estimate,
    TailOptions,
    both_tails,
    for_each_design,
    null_rates,
    pvalue_estimate,
)
from jaxcnd.stats._shared._arguments import (
    DIFFERENCE,
    Alternative,
    GroupNoise,
    PerGroup,
    check_counts,
    check_group_noise,
    check_groups,
    stand_in_if_empty,
)
from jaxcnd.stats._shared._precision import precision_for, rounded_result
from jaxcnd.stats._shared._result import TestResult, proportion
from jaxcnd.stats._two_proportion._berger_boos import berger_boos

Method = Literal["inversion", "berger-boos"]
_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE, _SMALLEST_PVALUE = (1e-4, 1e-6), 1e-3, 1e-30
"""What ``converged`` promises: by precision, and in float64 down to the smallest p-value."""
_WHOLE_SLACK = 4
"""With whole noise a p-value combines three tails, whose errors add up."""
_NUMPY_BATCH = {"inversion": 1 << 14, "berger-boos": 1 << 9}
"""About a second of NumPy's time, if they share a design. If not, compiling gains nothing."""


def two_proportion_test(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: GroupNoise,
    alternative: Alternative = "two-sided",
    *,
    method: Method = "inversion",
    gamma: Real = 1e-4,
    difference: Real = 0.0,
    sensitivity: Real = 1,
) -> TestResult:
    """Test whether the first rate minus the second is ``difference``, from two noisy counts.

    Args:
        noisy_x: The first group's count, with its noise.
        n: The first group's size.
        noisy_y: The second group's count, with its noise.
        m: The second group's size. If either is 0, the p-value is 1.
        noise: The noise of which each count has its own draw, or a pair with one for each group.
            For an integer release, its whole noise.
        alternative: "two-sided", or "less" or "greater" for a true difference below or above
            ``difference``.
        method: "inversion" takes the exact distribution of the statistic at the pooled estimate of
            the rates. "berger-boos" takes the largest such p-value over a ``1 - gamma`` confidence
            interval for the pooled rate, and adds ``gamma``.
        gamma: For "berger-boos", the chance that its interval misses, and so its least p-value.
        difference: The first rate minus the second, under the null hypothesis.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.

    Returns:
        A ``TestResult``, whose statistic is ``noisy_x / n - noisy_y / m``.

    Guarantee:
        "berger-boos" is valid at every sample size. "inversion" is very nearly valid, but can
        exceed its level in small groups with little noise. Both need sizes that are public and
        fixed in advance, and neither allows repeated looks as data arrive. This is post-processing,
        so it spends no privacy.

    References:
        Awan and Vadhan (2023), Section 5.2. Berger and Boos (1994), *P Values Maximized Over a
        Confidence Set for the Nuisance Parameter*.

    Examples:
        >>> result = jaxcnd.stats.two_proportion_test(10.3, 30, 19.7, 30, jaxcnd.Tulap(0.1), "less")
        >>> print(f"{result.pvalue:.4f}")
        0.2936
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    one_of("method", method, get_args(Method))
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m, may_be_zero=True)
    gamma, difference = LEVEL.check("gamma", gamma), DIFFERENCE.check("difference", difference)
    broadcastable(x=x, n=n, y=y, m=m, noise=noises, gamma=gamma, difference=difference)
    check_counts(noises.both, noisy_x=(x, n), noisy_y=(y, m))
    args = x, n, y, m, noises, gamma, difference
    most = _NUMPY_BATCH[method]
    return entry.run(
        _test,
        *args,
        precision=precision_for(args, data=[x, y], sizes=[n, m], numpy_up_to=most),
        narrow=rounded_result,
        numpy_up_to=most,
        alternative=alternative,
        method=method,
        balanced=_is_balanced(n, m, difference),
    )


def _is_balanced(n: Array, m: Array, difference: Array) -> bool | None:
    if is_traced(difference) or np.any(difference):
        return False
    equal = None if is_traced(n, m) else np.equal(n, m)
    return None if equal is None or equal.any() != equal.all() else bool(equal.all())


def _inversion(
    _: PerGroup,
    design: Design,
    x: Array,
    y: Array,
    gamma: Array,
    difference: Array,
    alternative: Alternative,
    options: TailOptions,
) -> Estimate:
    n, m = design.n, design.m
    # Counting failures only flips the statistic's sign, and keeps a rate near 1 accurate.
    mirrored = 2 * (x + y) > n + m
    x, y = xp.where(mirrored, n - x, x), xp.where(mirrored, m - y, y)
    difference = xp.where(mirrored, -difference, difference)
    rates = null_rates(design, (x + y) / (n + m), difference)
    less, greater = both_tails(options, design, rates, x / n - y / m - difference)
    return pvalue_estimate(
        greater.where(mirrored, less), less.where(mirrored, greater), alternative
    )


def _test(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noises: PerGroup,
    gamma: Array,
    difference: Array,
    alternative: Alternative,
    method: Method,
    balanced: bool | None,
) -> TestResult:
    fn = functools.partial(
        _inversion if method == "inversion" else berger_boos,
        alternative=alternative,
        options=TailOptions(balanced, relative=method == "inversion"),
    )
    possible = DIFFERENCE.contains(difference)
    groups, is_empty = (*stand_in_if_empty(x, n), *stand_in_if_empty(y, m)), (n == 0) | (m == 0)
    arguments = noises, *groups, gamma, xp.where(possible, difference, 0.0)
    (pvalue, error), ok = for_each_design(lambda *a: tuple(fn(*a)), *arguments)
    pvalue, error = xp.where(is_empty, 1.0, pvalue), xp.where(is_empty, 0.0, error)
    ok = xp.broadcast_to(ok & possible, pvalue.shape)
    judged = error / _WHOLE_SLACK if any(map(is_whole, noises.each)) else error
    converged = judged <= special.by_precision(x, *_ABSOLUTE_TOLERANCE)
    if method == "inversion" and x.dtype == xp.float64:
        converged &= (judged <= _RELATIVE_TOLERANCE * pvalue) | (pvalue + error < _SMALLEST_PVALUE)
    statistic = xp.broadcast_to(proportion(x, n) - proportion(y, m), ok.shape)
    return TestResult(statistic, poison(pvalue, ok), error, converged & ok)
