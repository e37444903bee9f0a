"""The exact test of one proportion, from one noisy count.

Runs in NumPy or JAX.
"""

from __future__ import annotations

from typing import Any, Literal, get_args

from jax import Array

from jaxcnd._checks import PROBABILITY, Real, broadcastable, one_of, real
from jaxcnd._jax import entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import pmf, roots, special
from jaxcnd.noise import Noise, Tail, is_whole, tail_of
from jaxcnd.stats._binomial._count import NoisyCount, binomial_variance, numpy_batch
from jaxcnd.stats._shared._arguments import (
    Alternative,
    CountNoise,
    check_counts,
    check_noise,
    check_size,
    no_grad_if_whole,
    valid_count,
    valid_size,
)
from jaxcnd.stats._shared._precision import eps_of, fold_rate, precision_for, rounded_result
from jaxcnd.stats._shared._result import TestResult, proportion, result_of_sum
from jaxcnd.stats._shared._thresholds import BATCH, batch_size_for, pvalue_at

Method = Literal["distance", "unbiased"]
_NUMPY_BUDGET = {"distance": 6e4, "unbiased": 8e3}
"""NumPy takes 5 or 40 microseconds for each standard deviation."""
_PEAK_DENSITY = 0.4
"""That of a standard normal. Over a noise's mass near zero, it gives about its deviation."""


def binomial_test(
    noisy_count: Real,
    n: Real,
    p: Real,
    noise: CountNoise,
    alternative: Alternative = "two-sided",
    *,
    method: Method = "distance",
    sensitivity: Real = 1,
) -> TestResult:
    """Test whether the rate behind ``noisy_count = Binomial(n, rate) + noise`` is ``p``.

    Args:
        noisy_count: The count, with its noise.
        n: The number of trials. With none the p-value is 1.
        p: The rate under the null hypothesis.
        noise: The noise that was added to the count. For an integer release, its whole noise.
        alternative: "two-sided", or "less" or "greater" for a true rate below or above ``p``.
        method: For a two-sided test. "distance" gives ``P(|Z - np| >= |z - np|)``, for the observed
            count ``z`` and a noisy count ``Z`` under the null. "unbiased" moves the two critical
            values so that no other rate is rejected less often than ``p``, and needs continuous
            noise.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.

    Returns:
        A ``TestResult``, whose statistic is ``noisy_count / n``.

    Guarantee:
        The p-value is exact, for an ``n`` that is public and fixed in advance. If ``noise`` is a
        continuous canonical noise for ``f`` and ``sensitivity`` is 1, each one-sided test is
        uniformly most powerful among all f-DP tests. This is post-processing, so it spends no
        privacy.

    References:
        Awan and Vadhan (2023), Theorem 4.8 and Remark 4.10.

    Examples:
        >>> print(f"{jaxcnd.stats.binomial_test(18.4, 30, 0.5, jaxcnd.Tulap(1.0)).pvalue:.4f}")
        0.2635
    """
    noise = check_noise(noise, sensitivity, alternative)
    check_method(method, noise)
    z, n = real("noisy_count", noisy_count), check_size("n", n, may_be_zero=True)
    p = PROBABILITY.check("p", p)
    broadcastable(noisy_count=z, n=n, p=p, noise=noise)
    check_counts([noise], noisy_count=(z, n))
    z, n = no_grad_if_whole(noise, z), no_grad_if_whole(noise, n)
    folded, sign = fold_rate(p)
    args = z, n, folded, sign, eps_of(p), noise
    budget = _NUMPY_BUDGET[method if alternative == "two-sided" else "distance"]
    most = numpy_batch(budget, binomial_variance, n, p, whole=True)
    return entry.run(
        _test,
        *args,
        precision=precision_for(args, data=[z], sizes=[n], numpy_up_to=most),
        narrow=rounded_result,
        numpy_up_to=most,
        alternative=alternative,
        method=method,
        batch_size=batch_size_for(n, BATCH),
    )


def check_method(method: Method, noise: Noise) -> None:
    one_of("method", method, get_args(Method))
    if method == "unbiased" and is_whole(noise):
        raise ValueError('method="unbiased" needs cuts between counts, so not whole noise.')


def _log_power_slope(tail: Tail, n: Array, p: Array, cut: Array) -> Array:
    """Return the log of the slope in ``p`` of ``P(Z - np > cut)``, up to a constant."""

    def term(params: Any, count: Array) -> Array:
        tail, n, p, cut = params
        gap = xp.abs(pmf.deviation(count, n, p) + 0.5 - cut)
        near, far = tail.cdf(xp.stack([0.5 - gap, -0.5 - gap]))
        return pmf.binomial_pmf_outward(count, n - 1, p) * (near - far)

    slope = pmf.sum_around(term, (tail, n, p, cut), n * p, pmf.reach(n, p, cut) + 1)
    return special.safe_log(slope)


def _unbiased_cuts(tail: Tail, n: Array, p: Array, distance: Array) -> tuple[Array, Array]:
    """Pair ``distance`` with the cut that makes the power flat at ``p``."""

    def chord_fall(params: Any, cut: Array) -> Array:
        # The power's slope is unimodal in the cut, so this chord is level at the partner only.
        tail, n, p, distance, level = params
        # Under wide noise the slope is nearly flat, and a shorter chord would be only rounding.
        width = xp.maximum(_PEAK_DENSITY / (1 - 2 * tail.cdf(xp.full_like(p, -0.5))), 1)
        least = special.eps(cut) ** 0.5 * (xlax.stop_gradient(width) ** 1.5 + xp.abs(distance))
        cut = xp.where(xp.abs(cut - distance) < least, distance + least, cut)
        return (level - _log_power_slope(tail, n, p, cut)) / (cut - distance)

    level = _log_power_slope(tail, n, p, distance)
    # Skew can put the partner further out than the cut, but not by this much.
    far = 3 * xp.abs(distance) + 10
    possible = xp.isfinite(level)
    params = tail, n, p, distance, xp.where(possible, level, 0.0)
    partner, _ = roots.solve(chord_fall, params, -far, far, special.eps(p) ** 0.75)
    partner = xp.where(possible, partner, -xp.sign(distance) * xp.inf)
    return xp.minimum(distance, partner), xp.maximum(distance, partner)


def binomial_pvalue(null: NoisyCount, z: Array, alternative: Alternative, method: Method) -> Array:
    """Where the null's sign is negative, ``z`` is the count of failures."""
    tail, n, p, sign, _ = null
    distance = pmf.deviation(z, n, p)
    if method == "unbiased" and alternative == "two-sided":
        return NoisyCount(tail, n, p).outside(*_unbiased_cuts(tail, n, p, distance))
    return pvalue_at(null, sign * distance, alternative)


def _test(
    z: Array,
    n: Array,
    p: Array,
    sign: Array,
    rate_eps: Array,
    noise: Noise,
    alternative: Alternative,
    method: Method,
    batch_size: int | None,
) -> TestResult:
    def one(tail: Tail, z: Array, n: Array, p: Array, sign: Array) -> Array:
        null = NoisyCount(tail, n, p, sign, rate_eps)
        return binomial_pvalue(null, xp.where(sign < 0, n - z, z), alternative, method)

    tail = tail_of(noise, z)
    ok = (valid_size(n) | (n == 0)) & PROBABILITY.contains(p) & valid_count(tail, z)
    safe_n, safe_p = xp.where(valid_size(n), n, 1.0), xp.where(PROBABILITY.contains(p), p, 0.5)
    members = tail, z, safe_n, safe_p, sign
    pvalue = pytrees.map_members(one, *members, batch_size=batch_size, whole=True)
    return result_of_sum(proportion(z, n), poison(xp.where(n == 0, 1.0, pvalue), ok))
