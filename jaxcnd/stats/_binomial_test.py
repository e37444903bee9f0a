"""The exact test of one proportion, from one noisy count."""

import functools
from typing import Any, Literal, get_args

from jax import Array

from jaxcnd._numerics import (
    PROBABILITY,
    Real,
    broadcastable,
    map_members,
    numpy_first,
    one_of,
    pmf,
    poison,
    promote,
    real,
    solve,
    special,
    xp,
)
from jaxcnd.noise import Noise, Tail, is_whole, tail_of
from jaxcnd.stats._binomial_count import NoisyCount
from jaxcnd.stats._shared import (
    BATCH,
    Alternative,
    CountNoise,
    TestResult,
    analyse,
    batch_size_for,
    check_counts,
    check_noise,
    check_size,
    fold_rate,
    held_whole,
    pvalue_at,
    rounded_result,
    rounding_of,
    summed,
    valid_count,
    valid_size,
)

Method = Literal["distance", "unbiased"]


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

    The p-value is exact. The one-sided tests are uniformly most powerful among all f-DP tests.
    The two-sided p-value is ``P(|Z - np| >= |z - np|)``; ``method="unbiased"`` shifts the two
    cuts so that no alternative is rejected less often than the null.

    Args:
        noisy_count: The count, with its noise.
        n: The number of trials.
        p: The rate under the null.
        noise: The noise on the count, or for a whole release its ``DiscreteCND``.
        alternative: "two-sided", or "less" or "greater" for the true rate.
        method: "distance" or "unbiased", for a two-sided test.
        sensitivity: What the noise is multiplied by.

    >>> print(f"{jaxcnd.stats.binomial_test(18.4, 30, 0.5, jaxcnd.Tulap(1.0)).pvalue:.4f}")
    0.2635
    """
    noise = check_noise(noise, sensitivity, alternative)
    check_method(method, noise)
    z, n, p = real("noisy_count", noisy_count), check_size("n", n), PROBABILITY.check("p", p)
    broadcastable(noisy_count=z, n=n, p=p, noise=noise)
    check_counts([noise], noisy_count=(z, n))
    z, n = held_whole(noise, z), held_whole(noise, n)
    together = batch_size_for(n, BATCH)
    test = functools.partial(_test, alternative=alternative, method=method, together=together)
    rate = *fold_rate(p), rounding_of(p)
    return analyse(test, z, n, *rate, noise, data=[z], sizes=[n], narrow=rounded_result)


def check_method(method: Method, noise: Noise) -> None:
    one_of("method", method, get_args(Method))
    if method == "unbiased" and is_whole(noise):
        raise ValueError('method="unbiased" needs cuts between counts, so not a DiscreteCND.')


def _log_sensitivity(tail: Tail, n: Array, p: Array, cut: Array) -> Array:
    """Return the log of the slope in ``p`` of ``P(Z - np > cut)``, up to a constant."""

    def term(params: Any, count: Array) -> Array:
        tail, n, p, cut = params
        gap = xp.abs(pmf.deviation(count, n, p) + 0.5 - cut)
        near, far = tail.cdf(xp.stack([0.5 - gap, -0.5 - gap]))
        return pmf.binomial_pmf(count, n - 1, p) * (near - far)

    slope = pmf.sum_around(term, (tail, n, p, cut), n * p, pmf.reach(n, p, cut) + 1)
    return special.safe_log(slope)


def _unbiased_cuts(tail: Tail, n: Array, p: Array, distance: Array) -> tuple[Array, Array]:
    """Pair ``distance`` with the cut that makes the power flat at ``p``."""

    def chord_fall(params: Any, cut: Array) -> Array:
        # The sensitivity is unimodal, so the slope of this chord changes sign at the partner only.
        tail, n, p, distance, level = params
        least = special.eps(cut) ** 0.5 * (1 + xp.abs(distance))
        cut = xp.where(xp.abs(cut - distance) < least, distance + least, cut)
        return (level - _log_sensitivity(tail, n, p, cut)) / (cut - distance)

    level = _log_sensitivity(tail, n, p, distance)
    # Skew can put the partner further out than the cut, but not by this much.
    far = 3 * xp.abs(distance) + 10
    possible = xp.isfinite(level)
    params = tail, n, p, distance, xp.where(possible, level, 0.0)
    partner, _ = solve(chord_fall, params, -far, far, special.eps(p) ** 0.75)
    partner = xp.where(possible, partner, -xp.sign(distance) * xp.inf)
    return xp.minimum(distance, partner), xp.maximum(distance, partner)


def binomial_pvalue(null: NoisyCount, z: Array, alternative: Alternative, method: Method) -> Array:
    """Where the null's sign is negative, ``z`` is the count of failures."""
    tail, n, p, sign, _ = null
    distance = pmf.deviation(z, n, p)
    if method == "unbiased" and alternative == "two-sided":
        return NoisyCount(tail, n, p).outside(*_unbiased_cuts(tail, n, p, distance))
    return pvalue_at(null, sign * distance, alternative)


@numpy_first("alternative", "method", "together")
def _test(
    z: Array,
    n: Array,
    p: Array,
    sign: Array,
    unit: Array,
    noise: Noise,
    alternative: Alternative,
    method: Method,
    together: int | None,
) -> TestResult:
    def one(tail: Tail, z: Array, n: Array, p: Array, sign: Array) -> Array:
        null = NoisyCount(tail, n, p, sign, unit)
        return binomial_pvalue(null, xp.where(sign < 0, n - z, z), alternative, method)

    z, n, p, sign, unit, noise = promote(z, n, p, sign, unit, noise)
    tail = tail_of(noise, z)
    ok = valid_size(n) & PROBABILITY.contains(p) & valid_count(tail, z)
    safe = xp.where(valid_size(n), n, 1.0), xp.where(PROBABILITY.contains(p), p, 0.5)
    return summed(z / n, poison(map_members(one, tail, z, *safe, sign, batch_size=together), ok))
