"""Test whether two proportions are equal, from two noisy counts."""

import functools
from typing import Literal, get_args

import numpy as np
from jax import Array

from jaxcnd._numerics import (
    LEVEL,
    Real,
    each,
    frozen,
    is_traced,
    numpy_first,
    one_of,
    pmf,
    poison,
    promote,
    repeat,
    special,
    xp,
)
from jaxcnd.noise import Noise, Tail
from jaxcnd.stats._inversion import Design, Estimate, Route, for_each_design, nearer_tail
from jaxcnd.stats._shared import (
    Alternative,
    TestResult,
    analyse_groups,
    check_groups,
    check_test,
    from_tails,
    warn_if_out_of_reach,
)

Method = Literal["inversion", "berger-boos"]
_SEARCH_POINTS, _SEARCH_ROUNDS = 11, 3
"""Nested grids find the worst rate to 0.4% of its interval, where the p-value is flat."""
_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE, _SMALLEST_PVALUE = (1e-4, 1e-6), 1e-3, 1e-30
"""What ``converged`` promises: by precision, and in float64 down to the smallest p-value."""


def two_proportion_test(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: Noise,
    alternative: Alternative = "two-sided",
    *,
    method: Method = "inversion",
    gamma: Real = 1e-4,
) -> TestResult:
    """Test whether two rates are equal, from a count for each with its own draw of ``noise``.

    The statistic is ``noisy_x / n - noisy_y / m``, and "less" says that the first rate is lower.
    Method "inversion" takes its exact distribution at the pooled estimate of the common rate,
    which is very nearly valid. Method "berger-boos" is valid at every sample size: it takes the
    largest p-value over a ``1 - gamma`` interval for that rate, and adds ``gamma``.

    >>> result = jaxcnd.stats.two_proportion_test(10.3, 30, 19.7, 30, jaxcnd.Tulap(0.1), "less")
    >>> print(f"{result.pvalue:.4f}")
    0.2936
    """
    check_test(noise, alternative)
    one_of("method", method, get_args(Method))
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m)
    equal = None if is_traced(n, m) else np.equal(n, m)
    balanced = None if equal is None or equal.any() != equal.all() else bool(equal.all())
    gamma = LEVEL.check("gamma", gamma)
    warn_if_out_of_reach(noise, noisy_x=(x, n), noisy_y=(y, m))
    test = functools.partial(_test, alternative=alternative, method=method, balanced=balanced)
    return analyse_groups(test, x, n, y, m, noise, gamma)


def _orient(tail: Estimate, is_lower: Array, alternative: Alternative) -> Estimate:
    """Turn the probability of one tail into a p-value."""
    near, far = tail.value, 1 - tail.value
    pvalue = from_tails(xp.where(is_lower, near, far), xp.where(is_lower, far, near), alternative)
    return Estimate(pvalue, tail.error * (2 if alternative == "two-sided" else 1))


def _inversion(
    _: Tail,
    design: Design,
    x: Array,
    y: Array,
    gamma: Array,
    alternative: Alternative,
    route: Route,
) -> Estimate:
    n, m = design.n, design.m
    # Counting failures only flips the statistic's sign, and keeps a rate near 1 accurate.
    mirrored = 2 * (x + y) > n + m
    x, y = xp.where(mirrored, n - x, x), xp.where(mirrored, m - y, y)
    rates = xp.full(2, special.at_least((x + y) / (n + m), 0.0))
    t = x / n - y / m
    tail = nearer_tail(route, design, rates, t)
    return _orient(tail, (t < 0) != mirrored, alternative)


def _berger_boos(
    tail: Tail,
    design: Design,
    x: Array,
    y: Array,
    gamma: Array,
    alternative: Alternative,
    route: Route,
) -> Estimate:
    n, m = design.n, design.m
    t = x / n - y / m
    # A quarter of gamma goes to each side of the pooled count, and to each side of its noise.
    bounds = pmf.plausible_rates(x + y, n + m, -2 * tail.quantile(gamma / 8), -xp.log(gamma / 4))

    def pvalue(design: Design, t: Array, rate: Array) -> Estimate:
        return _orient(nearer_tail(route, design, xp.full(2, rate), t), t < 0, alternative)

    frozen_pvalue = functools.partial(pvalue, *frozen((design, t)))

    def zoom(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high = state[:2]
        angles = xp.linspace(low, high, _SEARCH_POINTS)
        best = xp.argmax(each(frozen_pvalue, xp.sin(angles) ** 2).value)
        below, above = xp.maximum(best - 1, 0), xp.minimum(best + 1, _SEARCH_POINTS - 1)
        return angles[below], angles[above], angles[best]

    low, high = (xp.arcsin(xp.sqrt(frozen(bound))) for bound in bounds)
    worst = repeat(_SEARCH_ROUNDS, zoom, (low, high, low))[2]
    # At an end of the interval, the worst rate moves with that end.
    rate = xp.select([worst == low, worst == high], bounds, xp.sin(worst) ** 2)
    value, error = pvalue(design, t, rate)
    return Estimate(special.at_most(value + gamma, 1.0), error)


@numpy_first("alternative", "method", "balanced", most=1)
def _test(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noise: Noise,
    gamma: Array,
    alternative: Alternative,
    method: Method,
    balanced: bool | None,
) -> TestResult:
    x, n, y, m, noise, gamma = promote(x, n, y, m, noise, gamma)
    fn = functools.partial(
        _inversion if method == "inversion" else _berger_boos,
        alternative=alternative,
        route=Route(balanced, relative=method == "inversion"),
    )
    (pvalue, error), ok = for_each_design(lambda *a: tuple(fn(*a)), noise, x, n, y, m, gamma)
    converged = error <= special.by_precision(x, *_ABSOLUTE_TOLERANCE)
    if method == "inversion" and x.dtype == xp.float64:
        converged &= (error <= _RELATIVE_TOLERANCE * pvalue) | (pvalue + error < _SMALLEST_PVALUE)
    statistic = xp.broadcast_to(x / n - y / m, ok.shape)
    return TestResult(statistic, poison(pvalue, ok), error, converged & ok)
