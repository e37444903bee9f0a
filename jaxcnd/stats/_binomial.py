"""Tests and intervals for one proportion, from one noisy count."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import pmf, special
from jaxcnd._numerics.checks import LEVEL, PROBABILITY, Real, broadcastable, one_of, poison, real
from jaxcnd._numerics.loops import anywhere
from jaxcnd._numerics.precision import promote
from jaxcnd._numerics.roots import solve
from jaxcnd._numerics.tree import map_members
from jaxcnd.noise import Noise
from jaxcnd.stats._common import (
    BATCH,
    TestResult,
    check_size,
    check_test,
    cuts,
    jit_static,
    rejection,
    summed,
    tail_of,
    valid_size,
)
from jaxcnd.stats._counts import (
    analyse,
    fold_rate,
    rounded_outward,
    rounded_result,
    warn_if_out_of_reach,
)
from jaxcnd.tradeoffs._tail import Tail

_METHODS = ("distance", "unbiased")
_SCAN_POINTS, _SCAN_COUNTS = 12, 1.5


def binomial_test(
    noisy_count: Real,
    n: Real,
    p: Real,
    noise: Noise,
    alternative: str = "two-sided",
    *,
    method: str = "distance",
) -> TestResult:
    """Test whether the rate behind ``noisy_count = Binomial(n, rate) + noise`` is ``p``.

    The p-value is exact. The one-sided tests are uniformly most powerful among all f-DP tests.
    The two-sided p-value is ``P(|Z - np| >= |z - np|)``; ``method="unbiased"`` shifts the two
    cuts so that no alternative is rejected less often than the null.

    >>> print(f"{jaxcnd.stats.binomial_test(18.4, 30, 0.5, jaxcnd.Tulap(1.0)).pvalue:.4f}")
    0.2635
    """
    check_test(noise, alternative)
    one_of("method", method, _METHODS)
    z, n, p = real("noisy_count", noisy_count), check_size("n", n), PROBABILITY.check("p", p)
    broadcastable(noisy_count=z, n=n, p=p, noise=noise)
    warn_if_out_of_reach(noise, noisy_count=(z, n))
    test = functools.partial(_test, alternative=alternative, method=method)
    return analyse(test, z, n, *fold_rate(p), noise, data=[z], sizes=[n], narrow=rounded_result)


def binomial_interval(
    noisy_count: Real,
    n: Real,
    noise: Noise,
    confidence: Real = 0.95,
    alternative: str = "two-sided",
    *,
    method: str = "distance",
) -> tuple[Array, Array]:
    """Return the lowest and highest rates that ``binomial_test`` does not reject.

    The one-sided bounds are uniformly most accurate. If noise has carried the count so far
    outside [0, n] that every rate is rejected, both ends are the nearer of 0 and 1.

    >>> low, high = jaxcnd.stats.binomial_interval(18.4, 30, jaxcnd.Tulap(1.0))
    >>> print(f"{low:.4f} {high:.4f}")
    0.4158 0.7855
    """
    check_test(noise, alternative)
    one_of("method", method, _METHODS)
    z, n = real("noisy_count", noisy_count), check_size("n", n)
    broadcastable(noisy_count=z, n=n, noise=noise)
    confidence = LEVEL.check("confidence", confidence)
    warn_if_out_of_reach(noise, noisy_count=(z, n))
    invert = functools.partial(_interval, alternative=alternative, method=method)
    return analyse(invert, z, n, noise, 1 - confidence, data=[z], sizes=[n], narrow=rounded_outward)


def outside(
    tail: Tail, n: Array, p: Array, below: Array | None, above: Array | None, sign: Any = 1.0
) -> Array:
    """Return the chance that ``sign * (noisy count - n p)`` lies past either cut."""

    def term(params: Any, count: Array) -> Array:
        tail, n, p, below, above, sign = params
        chances = pmf.binomial_pmf(count, n, p)
        return chances * rejection(tail, sign * pmf.deviation(count, n, p), below, above)

    furthest = jnp.maximum(0.0 if below is None else -below, 0.0 if above is None else above)
    reach = pmf.reach(n, p, jnp.maximum(furthest, 0))
    return pmf.sum_around(
        term, (tail, n, p, below, above, sign), n * p, jnp.minimum(reach, n * jnp.maximum(p, 1 - p))
    )


def _log_sensitivity(tail: Tail, n: Array, p: Array, cut: Array) -> Array:
    """Return the log of the slope in ``p`` of ``P(Z - np > cut)``, up to a constant."""

    def term(params: Any, count: Array) -> Array:
        tail, n, p, cut = params
        gap = jnp.abs(pmf.deviation(count, n, p) + 0.5 - cut)
        near, far = tail.cdf(jnp.stack([0.5 - gap, -0.5 - gap]))
        return pmf.binomial_pmf(count, n - 1, p) * (near - far)

    return special.safe_log(
        pmf.sum_around(term, (tail, n, p, cut), n * p, pmf.reach(n, p, cut) + 1)
    )


def _unbiased_cuts(tail: Tail, n: Array, p: Array, distance: Array) -> tuple[Array, Array]:
    """Pair ``distance`` with the cut that makes the power flat at ``p``."""

    def chord_fall(params: Any, cut: Array) -> Array:
        # The sensitivity is unimodal, so the slope of this chord changes sign at the partner only.
        tail, n, p, distance, level = params
        least = special.eps(cut) ** 0.5 * (1 + jnp.abs(distance))
        cut = jnp.where(jnp.abs(cut - distance) < least, distance + least, cut)
        return (level - _log_sensitivity(tail, n, p, cut)) / (cut - distance)

    level = _log_sensitivity(tail, n, p, distance)
    far = 3 * jnp.abs(distance) + 10
    possible = jnp.isfinite(level)
    params = tail, n, p, distance, jnp.where(possible, level, 0.0)
    partner = jnp.where(
        possible,
        solve(chord_fall, params, -far, far, special.eps(p) ** 0.75)[0],
        -jnp.sign(distance) * jnp.inf,
    )
    return jnp.minimum(distance, partner), jnp.maximum(distance, partner)


def _pvalue(
    tail: Tail, z: Array, n: Array, p: Array, sign: Any, alternative: str, method: str
) -> Array:
    """Where ``sign`` is negative, ``z`` and ``p`` are the count and the rate of failures."""
    distance = pmf.deviation(z, n, p)
    if method == "unbiased" and alternative == "two-sided":
        return outside(tail, n, p, *_unbiased_cuts(tail, n, p, distance))
    return outside(tail, n, p, *cuts(sign * distance, alternative), sign)


@jit_static("alternative", "method")
def _test(
    z: Array, n: Array, p: Array, sign: Array, noise: Noise, alternative: str, method: str
) -> TestResult:
    z, n, p, sign, noise = promote(z, n, p, sign, noise)
    tail = tail_of(noise, z)
    ok = valid_size(n) & PROBABILITY.contains(p) & ~jnp.isnan(z) & tail.valid()
    one = functools.partial(_pvalue, alternative=alternative, method=method)
    safe = jnp.where(valid_size(n), n, 1.0), jnp.where(PROBABILITY.contains(p), p, 0.5)
    pvalue = map_members(one, tail, jnp.where(sign < 0, n - z, z), *safe, sign, batch_size=BATCH)
    return summed(z / n, poison(pvalue, ok))


@jit_static("alternative", "method")
def _interval(
    z: Array, n: Array, noise: Noise, alpha: Array, alternative: str, method: str
) -> tuple[Array, Array]:
    z, n, noise, alpha = promote(z, n, noise, alpha)
    tail = tail_of(noise, z)
    ok = valid_size(n) & LEVEL.contains(alpha) & ~jnp.isnan(z) & tail.valid()
    safe = jnp.where(valid_size(n), n, 1.0), jnp.where(LEVEL.contains(alpha), alpha, 0.5)
    one = functools.partial(_invert, alternative=alternative, method=method)
    low, high = map_members(one, tail, z, *safe, batch_size=BATCH // 8)
    return poison(low, ok), poison(high, ok)


def _invert(
    tail: Tail, z: Array, n: Array, alpha: Array, alternative: str, method: str
) -> tuple[Array, Array]:
    def evidence(params: Any, p: Array) -> Array:
        """At most zero where ``p`` is rejected. The square root makes it nearly linear."""
        tail, z, n, alpha = params
        log_pvalue = special.safe_log(_pvalue(tail, z, n, p, 1.0, alternative, method))
        return jnp.sqrt(1e-3 - jnp.log(alpha)) - jnp.sqrt(special.at_least(1e-3 - log_pvalue, 1e-3))

    params = tail, z, n, alpha
    slack = jnp.minimum(alpha, 1 - alpha) / (4 if method == "distance" else 400)
    low, high = lax.stop_gradient(pmf.plausible_rates(z, n, -tail.quantile(slack), -jnp.log(slack)))
    tolerance = special.eps(z) ** 0.75 / n
    if alternative == "greater":
        return solve(evidence, params, low, high, tolerance)[0], jnp.ones_like(z)
    if alternative == "less":
        return jnp.zeros_like(z), solve(evidence, params, high, low, tolerance)[0]

    def end(outer: Array) -> Array:
        def crossing(bracket: tuple[Array, Array]) -> Array:
            return solve(evidence, params, *bracket, tolerance)[0]

        first = lax.stop_gradient(crossing((outer, jnp.clip(z / n, 0, 1))))
        # Sharp noise makes the p-value saw-toothed, so accepted rates may lie just past a crossing.
        reach = jnp.clip(outer - first, -_SCAN_COUNTS / n, _SCAN_COUNTS / n)
        rates = first + reach * jnp.arange(1, _SCAN_POINTS + 2, dtype=z.dtype) / _SCAN_POINTS
        scan = functools.partial(lax.map, functools.partial(evidence, lax.stop_gradient(params)))
        # With blunt noise and a wide binomial, the density changes too slowly for that.
        ragged = (tail.log_density(0 * z) > jnp.log(0.5)) | (n * first * (1 - first) < 100)
        accepted = lax.cond(anywhere(ragged), scan, jnp.zeros_like, rates[:-1]) > 0
        last = _SCAN_POINTS - 1 - jnp.argmax(accepted[::-1])
        inside = jnp.clip(
            first - jnp.sign(reach) * 4 * (tolerance + 2 * special.eps(z) * first), 0, 1
        )
        beyond = jnp.clip(rates[last + 1], low, high)
        return crossing(
            (
                jnp.where(accepted.any(), beyond, first),
                jnp.where(accepted.any(), rates[last], inside),
            )
        )

    ends = jax.vmap(end)(jnp.stack([low, high]))
    return ends[0], ends[1]
