"""The rates that a test of one proportion does not reject.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcnd._checks import LEVEL, Real, broadcastable, real
from jaxcnd._jax import batched, entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import loops, pmf, roots, special
from jaxcnd.noise import Noise, Tail, tail_of
from jaxcnd.stats._binomial._count import NoisyCount, numpy_batch
from jaxcnd.stats._binomial._test import Method, binomial_pvalue, check_method
from jaxcnd.stats._shared._arguments import (
    Alternative,
    CountNoise,
    check_counts,
    check_noise,
    check_size,
    no_grad_if_whole,
    valid_count,
    valid_size,
    warn_if_empty,
)
from jaxcnd.stats._shared._precision import precision_for, rounded_outward
from jaxcnd.stats._shared._thresholds import BATCH, batch_size_for, noise_reach, tie_slack

_SCAN_POINTS, _SCAN_COUNTS = 12, 1.5
"""The teeth of a saw-toothed p-value are a count apart. The scan covers more, in eighths."""
_MOST_PEAKS = 64
"""Only a count that its noise could hardly give has accepted peaks this far past a crossing."""
_BLUNT_PEAK, _WIDE_VARIANCE = 0.5, 100
"""With a lower peak density and a higher variance than these, the p-value has no teeth."""
_BRACKET_SHARE = {"distance": 4, "unbiased": 400}
"""The search starts where a tail has this small a part of alpha. Unbiased tails can be uneven."""
_NUMPY_BUDGET = {"distance": 3e3, "unbiased": 300}
"""NumPy takes 0.12 or 1.2 ms for each standard deviation."""
_ROOT_OFFSET = 1e-3
"""Keeps the square root of minus the log p-value differentiable at a p-value of 1."""


def binomial_interval(
    noisy_count: Real,
    n: Real,
    noise: CountNoise,
    confidence: Real = 0.95,
    alternative: Alternative = "two-sided",
    *,
    method: Method = "distance",
    sensitivity: Real = 1,
) -> tuple[Array, Array]:
    """Return a confidence interval for the rate behind one noisy count.

    Args:
        noisy_count: The count, with its noise.
        n: The number of trials. With none the interval is (0, 1).
        noise: The noise that was added to the count. For an integer release, its whole noise.
        confidence: The least chance that the interval holds the true rate.
        alternative: "two-sided", or "less" for an upper bound, or "greater" for a lower one.
        method: "distance" or "unbiased", as in ``binomial_test``.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.

    Returns:
        ``(low, high)``, the lowest and highest rates that ``binomial_test`` does not reject. If
        noise has carried the count so far outside [0, n] that every rate is rejected, both ends are
        the nearer of 0 and 1. Outside ``jit`` a warning says how many are so.

    Guarantee:
        The coverage is at least ``confidence`` at every rate and every fixed ``n``. Where the
        one-sided tests are uniformly most powerful, the one-sided bounds are uniformly most
        accurate. This is post-processing, so it spends no privacy.

    References:
        Awan and Vadhan (2023), Remark 4.10.

    Examples:
        >>> low, high = jaxcnd.stats.binomial_interval(18.4, 30, jaxcnd.Tulap(1.0))
        >>> print(f"{low:.4f} {high:.4f}")
        0.4158 0.7855
    """
    noise = check_noise(noise, sensitivity, alternative)
    check_method(method, noise)
    z, n = real("noisy_count", noisy_count), check_size("n", n, may_be_zero=True)
    broadcastable(noisy_count=z, n=n, noise=noise)
    confidence = LEVEL.check("confidence", confidence)
    check_counts([noise], noisy_count=(z, n))
    z, n = no_grad_if_whole(noise, z), no_grad_if_whole(noise, n)
    args = z, n, noise, 1 - confidence
    budget = _NUMPY_BUDGET[method if alternative == "two-sided" else "distance"]
    most = numpy_batch(budget, lambda z, n: z * (1 - z / n), z, n, whole=True)
    ends = entry.run(
        _interval,
        *args,
        precision=precision_for(args, data=[z], sizes=[n], numpy_up_to=most),
        narrow=rounded_outward,
        numpy_up_to=most,
        alternative=alternative,
        method=method,
        batch_size=batch_size_for(n, BATCH // 8),
    )
    return warn_if_empty(*ends)


def _interval(
    z: Array,
    n: Array,
    noise: Noise,
    alpha: Array,
    alternative: Alternative,
    method: Method,
    batch_size: int | None,
) -> tuple[Array, Array]:
    tail = tail_of(noise, z)
    ok = (valid_size(n) | (n == 0)) & LEVEL.contains(alpha) & valid_count(tail, z)
    safe = xp.where(valid_size(n), n, 1.0), xp.where(LEVEL.contains(alpha), alpha, 0.5)
    one = functools.partial(_invert, alternative=alternative, method=method)
    low, high = pytrees.map_members(one, tail, z, *safe, batch_size=batch_size, whole=True)
    return poison(xp.where(n == 0, 0.0, low), ok), poison(xp.where(n == 0, 1.0, high), ok)


class _Problem(NamedTuple):
    tail: Tail
    z: Array
    n: Array
    alpha: Array

    @property
    def tolerance(self) -> Array:
        return special.eps(self.z) ** 0.75 / self.n

    def null(self, p: Array) -> NoisyCount:
        return NoisyCount(self.tail, self.n, p, rate_eps=special.eps(p))


_Acceptance = Callable[[_Problem, Array], Array]


def _acceptance(problem: _Problem, p: Array, alternative: Alternative, method: Method) -> Array:
    """At most zero where ``p`` is rejected. The square root makes it nearly linear."""
    pvalue = binomial_pvalue(problem.null(p), problem.z, alternative, method)
    surprise = special.at_least(_ROOT_OFFSET - special.safe_log(pvalue), _ROOT_OFFSET)
    return xp.sqrt(_ROOT_OFFSET - xp.log(problem.alpha)) - xp.sqrt(surprise)


def _invert(
    tail: Tail, z: Array, n: Array, alpha: Array, alternative: Alternative, method: Method
) -> tuple[Array, Array]:
    problem = _Problem(tail, z, n, alpha)
    acceptance = functools.partial(_acceptance, alternative=alternative, method=method)
    slack = xp.minimum(alpha, 1 - alpha) / _BRACKET_SHARE[method]
    bracket = pmf.plausible_rates(z, n, noise_reach(tail, slack), -xp.log(slack))
    low, high = xlax.stop_gradient(bracket)
    if alternative == "greater":
        return roots.solve(acceptance, problem, low, high, problem.tolerance)[0], xp.ones_like(z)
    if alternative == "less":
        return xp.zeros_like(z), roots.solve(acceptance, problem, high, low, problem.tolerance)[0]
    outermost = functools.partial(_outermost_crossing, acceptance, problem, (low, high))
    if tail.is_whole:
        outermost = functools.partial(_outermost_on_lattice, acceptance, problem)
    ends = xlax.vmap(outermost)(xp.stack([low, high]))
    return ends[0], ends[1]


def _outermost_crossing(
    acceptance: _Acceptance, problem: _Problem, limits: tuple[Array, Array], outer: Array
) -> Array:
    """Return the last accepted rate on the way from the estimate to ``outer``.

    Sharp noise makes the p-value saw-toothed, so accepted rates may lie just past a crossing.
    """
    (tail, z, n, _), tolerance = problem, problem.tolerance
    estimate = xp.clip(z / n, 0, 1)
    first = xlax.stop_gradient(roots.solve(acceptance, problem, outer, estimate, tolerance)[0])
    reach = xp.clip(outer - first, -_SCAN_COUNTS / n, _SCAN_COUNTS / n)
    rates = first + reach * xp.arange(1, _SCAN_POINTS + 2, dtype=first.dtype) / _SCAN_POINTS
    sharp = tail.log_density(0 * z) > xp.log(_BLUNT_PEAK)
    narrow = n * first * (1 - first) < _WIDE_VARIANCE

    def scan() -> Array:
        return xlax.map(functools.partial(acceptance, xlax.stop_gradient(problem)), rates[:-1])

    accepted = (
        xlax.cond(loops.anywhere(sharp | narrow), scan, lambda: xp.zeros_like(rates[:-1])) > 0
    )
    if batched.is_surely(~accepted):
        return first
    last = _SCAN_POINTS - 1 - xp.argmax(accepted[::-1])

    # With nothing further out, the first crossing is found again, this time with its derivative.
    resolution = tolerance + 2 * special.eps(z) * first
    just_inside = xp.clip(first - xp.sign(outer - first) * 4 * resolution, 0, 1)
    rejected = xp.where(accepted.any(), xp.clip(rates[last + 1], *limits), first)
    inner = xp.where(accepted.any(), rates[last], just_inside)
    return roots.solve(acceptance, problem, rejected, inner, tolerance)[0]


def _outermost_on_lattice(acceptance: _Acceptance, problem: _Problem, outer: Array) -> Array:
    """For whole noise, whose p-value drops wherever the count's mirror image passes a whole number.

    Those rates are the *peaks*. Between two of them the p-value is highest at an end, so the search
    finds the last accepted peak, and only then looks just beyond it.
    """
    _, z, n, _ = fixed = xlax.stop_gradient(problem)
    estimate = xp.clip(z / n, 0, 1)
    first, has_crossing = roots.solve(acceptance, fixed, outer, estimate, 0.25 / n)
    side, ends = (
        xp.sign(outer - estimate),
        (xp.minimum(estimate, outer), xp.maximum(estimate, outer)),
    )

    def peak(steps: Any) -> Array:
        return xp.clip(side * (xp.floor(side * 2 * n * first) + steps) / (2 * n), *ends)

    # The peaks fall steadily, unless the noise has carried the count out of its range.
    patience = xp.where((z < 0) | (z > n), _SCAN_POINTS, 1)

    def is_worth_trying(state: tuple[Array, Array]) -> Array:
        steps, last = state
        return (steps <= xp.maximum(last, 0) + patience) & (steps < _MOST_PEAKS) & (first != outer)

    def try_peak(state: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, last = state
        is_accepted = is_worth_trying(state) & (acceptance(fixed, peak(steps)) > 0)
        return steps + 1, xp.where(is_accepted, steps, last)

    start = xp.zeros((), z.dtype), xp.full_like(first, -1)
    _, last = xlax.while_loop(lambda state: loops.anywhere(is_worth_trying(state)), try_peak, start)
    inner = peak(last)
    beyond = xp.clip(inner + side * tie_slack(fixed.null(inner), z - n * inner) / n, *ends)
    end = roots.solve(acceptance, problem, peak(last + 1), beyond, problem.tolerance)[0]
    return xp.where(has_crossing | (last >= 0), end, first)
