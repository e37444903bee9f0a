"""Tests and intervals for the difference of two proportions, from two noisy counts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import pmf, special
from jaxcnd._numerics.checks import LEVEL, Real, broadcastable, one_of, poison, real
from jaxcnd._numerics.precision import promote
from jaxcnd._numerics.roots import solve
from jaxcnd._numerics.tree import batch_shape, is_traced
from jaxcnd.noise import Noise
from jaxcnd.stats._common import (
    TestResult,
    check_size,
    check_test,
    from_tails,
    jit_static,
    tail_of,
    valid_size,
)
from jaxcnd.stats._contour import Estimate
from jaxcnd.stats._counts import (
    analyse,
    rounded_outward,
    rounded_result,
    warn_if_out_of_reach,
)
from jaxcnd.stats._difference import Design, Route, nearer_tail
from jaxcnd.stats._transform import Transform
from jaxcnd.tradeoffs._tail import Tail

_SEARCH_POINTS, _SEARCH_ROUNDS = 11, 3


def two_proportion_test(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: Noise,
    alternative: str = "two-sided",
    *,
    method: str = "inversion",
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
    one_of("method", method, ("inversion", "berger-boos"))
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m)
    equal = None if is_traced(n, m) else np.equal(n, m)
    balanced = None if equal is None or equal.any() != equal.all() else bool(equal.all())
    gamma = LEVEL.check("gamma", gamma)
    warn_if_out_of_reach(noise, noisy_x=(x, n), noisy_y=(y, m))
    test = functools.partial(_test, alternative=alternative, method=method, balanced=balanced)
    return analyse_groups(test, x, n, y, m, noise, gamma)


def two_proportion_interval(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: Noise,
    confidence: Real = 0.95,
    alternative: str = "two-sided",
) -> tuple[Array, Array]:
    """Return an interval for the first rate minus the second, within [-1, 1].

    It inverts the "inversion" test, with the two rates estimated under each difference. So it
    leaves out zero when that test rejects, and its coverage is likewise approximate.
    """
    check_test(noise, alternative)
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m)
    alpha = 1 - LEVEL.check("confidence", confidence)
    warn_if_out_of_reach(noise, noisy_x=(x, n), noisy_y=(y, m))
    invert = functools.partial(_interval, alternative=alternative)
    return analyse_groups(invert, x, n, y, m, noise, alpha, narrow=rounded_outward)


def analyse_groups(
    fn: Callable[..., Any],
    x: Real,
    n: Real,
    y: Real,
    m: Real,
    *rest: Any,
    narrow: Callable[[Any], Any] = rounded_result,
) -> Any:
    return analyse(fn, x, n, y, m, *rest, data=[x, y], sizes=[n, m], narrow=narrow)


def check_groups(x: Real, n: Real, y: Real, m: Real) -> tuple[Real, Real, Real, Real]:
    x, n, y, m = real("noisy_x", x), check_size("n", n), real("noisy_y", y), check_size("m", m)
    broadcastable(x=x, n=n, y=y, m=m)
    return x, n, y, m


def _elementwise(
    fn: Callable[..., Any], noise: Noise, x: Array, n: Array, y: Array, m: Array, level: Array
) -> tuple[Any, Array]:
    """Apply ``fn`` to each element of the broadcast arguments. Also return which are valid."""
    tail = tail_of(noise, x)
    ok = (
        valid_size(n)
        & valid_size(m)
        & LEVEL.contains(level)
        & ~jnp.isnan(x / n - y / m)
        & tail.valid()
    )

    def one(index: Array, x: Array, n: Array, y: Array, m: Array, level: Array) -> Any:
        member = tail_of(noise._member(noise._shape, index), x)
        return fn(member, Design(Transform(member, jnp.zeros((), x.dtype)), n, m), x, y, level)

    # Infinite counts become merely extreme, and invalid elements harmless.
    x, y = (jnp.clip(jnp.nan_to_num(count), -1e18, 1e18) for count in (x, y))
    n, m = (jnp.where(valid_size(size), size, 1.0) for size in (n, m))
    index = jnp.arange(math.prod(noise._shape)).reshape(noise._shape)
    outputs = jnp.vectorize(one)(index, x, n, y, m, jnp.where(LEVEL.contains(level), level, 0.5))
    return outputs, jnp.broadcast_to(ok, batch_shape(ok, noise))


def _orient(tail: Estimate, is_lower: Array, alternative: str) -> Estimate:
    """Turn the probability of one tail into a p-value."""
    near, far = tail.value, 1 - tail.value
    pvalue = from_tails(jnp.where(is_lower, near, far), jnp.where(is_lower, far, near), alternative)
    return Estimate(pvalue, tail.error * (2 if alternative == "two-sided" else 1))


def _inversion(
    _: Tail, design: Design, x: Array, y: Array, gamma: Array, alternative: str, route: Route
) -> Estimate:
    n, m = design.n, design.m
    # Counting failures only flips the statistic's sign, and keeps a rate near 1 accurate.
    mirrored = 2 * (x + y) > n + m
    x, y = jnp.where(mirrored, n - x, x), jnp.where(mirrored, m - y, y)
    rates = jnp.full(2, special.at_least((x + y) / (n + m), 0.0))
    t = x / n - y / m
    tail = nearer_tail(route, design, rates, t)
    return _orient(tail, (t < 0) != mirrored, alternative)


def _berger_boos(
    tail: Tail, design: Design, x: Array, y: Array, gamma: Array, alternative: str, route: Route
) -> Estimate:
    n, m = design.n, design.m
    t = x / n - y / m
    # A quarter of gamma goes to each side of the pooled count, and to each side of its noise.
    bounds = pmf.plausible_rates(x + y, n + m, -2 * tail.quantile(gamma / 8), -jnp.log(gamma / 4))

    def pvalue(design: Design, t: Array, rate: Array) -> Estimate:
        return _orient(nearer_tail(route, design, jnp.full(2, rate), t), t < 0, alternative)

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = state[:2]
        angles = jnp.linspace(low, high, _SEARCH_POINTS)
        values = lax.map(
            functools.partial(pvalue, *lax.stop_gradient((design, t))), jnp.sin(angles) ** 2
        ).value
        best = jnp.argmax(values)
        return (
            angles[jnp.maximum(best - 1, 0)],
            angles[jnp.minimum(best + 1, _SEARCH_POINTS - 1)],
            angles[best],
        )

    low, high = (jnp.arcsin(jnp.sqrt(lax.stop_gradient(bound))) for bound in bounds)
    worst = lax.fori_loop(0, _SEARCH_ROUNDS, zoom, (low, high, low))[2]
    # At an end of the interval, the worst rate moves with that end.
    rate = jnp.where(
        worst == low, bounds[0], jnp.where(worst == high, bounds[1], jnp.sin(worst) ** 2)
    )
    value, error = pvalue(design, t, rate)
    return Estimate(special.at_most(value + gamma, 1.0), error)


@jit_static("alternative", "method", "balanced")
def _test(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noise: Noise,
    gamma: Array,
    alternative: str,
    method: str,
    balanced: bool | None,
) -> TestResult:
    x, n, y, m, noise, gamma = promote(x, n, y, m, noise, gamma)
    fn = functools.partial(
        _inversion if method == "inversion" else _berger_boos,
        alternative=alternative,
        route=Route(balanced, relative=method == "inversion"),
    )
    (pvalue, error), ok = _elementwise(lambda *a: tuple(fn(*a)), noise, x, n, y, m, gamma)
    converged = error <= special.by_precision(x, 1e-4, 1e-6)
    if method == "inversion" and x.dtype == jnp.float64:
        converged &= (error <= 1e-3 * pvalue) | (pvalue + error < 1e-30)
    return TestResult(
        jnp.broadcast_to(x / n - y / m, ok.shape), poison(pvalue, ok), error, converged & ok
    )


@jit_static("alternative")
def _interval(
    x: Array, n: Array, y: Array, m: Array, noise: Noise, alpha: Array, alternative: str
) -> tuple[Array, Array]:
    def evidence(params: Any, difference: Array) -> Array:
        """At most zero where ``difference`` lies too far to one ``side`` of the estimate."""
        design, x, y, chance, side = params
        n, m = design.n, design.m
        second = jnp.clip(
            (x + y - n * difference) / (n + m),
            jnp.maximum(-difference, 0),
            jnp.minimum(1 - difference, 1),
        )
        rates = jnp.clip(jnp.stack([second + difference, second]), 0, 1)
        t = x / n - y / m - difference
        tail = nearer_tail(Route(balanced=False, relative=False), design, rates, t).value
        score = special.ndtri(special.at_least(tail, 1e-9))
        return jnp.where((t < 0) == (side > 0), score, -score) - special.ndtri(chance)

    def one(tail: Tail, design: Design, x: Array, y: Array, alpha: Array) -> tuple[Array, Array]:
        n, m = design.n, design.m
        chance = alpha / (2 if alternative == "two-sided" else 1)
        slack = jnp.minimum(chance, 1 - chance) / 3
        reach = jnp.sqrt(-jnp.log(slack) * (1 / n + 1 / m) / 2) - tail.quantile(slack) * (
            1 / n + 1 / m
        )

        # Rates near 0 or 1 give an interval only a few counts wide, however large the groups.
        tolerance = jnp.minimum(1e-6 * reach, 1e-3 / jnp.maximum(n, m))

        def end(side: Array) -> Array:
            outer, inner = (
                jnp.clip(x / n - y / m + sign * side * reach, -1, 1) for sign in (1, -1)
            )
            return solve(evidence, (design, x, y, chance, side), outer, inner, tolerance)[0]

        sides = {"two-sided": [-1, 1], "less": [1], "greater": [-1]}[alternative]
        ends, limit = jax.vmap(end)(jnp.array(sides, x.dtype)), jnp.ones_like(x)
        return -limit if alternative == "less" else ends[
            0
        ], limit if alternative == "greater" else ends[-1]

    x, n, y, m, noise, alpha = promote(x, n, y, m, noise, alpha)
    (low, high), ok = _elementwise(one, noise, x, n, y, m, alpha)
    return poison(low, ok), poison(high, ok)
