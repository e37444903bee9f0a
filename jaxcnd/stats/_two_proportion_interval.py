"""An interval for the difference of two proportions, from two noisy counts."""

import functools

from jax import Array

from jaxcnd._numerics import (
    LEVEL,
    Real,
    numpy_first,
    poison,
    promote,
    solve,
    special,
    xp,
)
from jaxcnd.noise import Noise, Tail
from jaxcnd.stats._inversion import Design, Route, for_each_design, nearer_tail
from jaxcnd.stats._shared import (
    Alternative,
    analyse_groups,
    check_groups,
    check_test,
    rounded_outward,
    warn_if_out_of_reach,
)

_FAINTEST_TAIL = 1e-9
"""Tails are known to a fixed absolute error, so a smaller one has no meaningful normal score."""
_RELATIVE_TOLERANCE, _TOLERANCE_IN_COUNTS = 1e-6, 1e-3
"""Both must hold: rates near 0 or 1 give an interval a few counts wide in any size of group."""
_SIDES = {"two-sided": [-1, 1], "less": [1], "greater": [-1]}


def two_proportion_interval(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: Noise,
    confidence: Real = 0.95,
    alternative: Alternative = "two-sided",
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


@numpy_first("alternative", most=1)
def _interval(
    x: Array, n: Array, y: Array, m: Array, noise: Noise, alpha: Array, alternative: Alternative
) -> tuple[Array, Array]:
    x, n, y, m, noise, alpha = promote(x, n, y, m, noise, alpha)
    ends = functools.partial(_ends, alternative=alternative)
    (low, high), ok = for_each_design(ends, noise, x, n, y, m, alpha)
    return poison(low, ok), poison(high, ok)


def _ends(
    tail: Tail, design: Design, x: Array, y: Array, alpha: Array, alternative: Alternative
) -> tuple[Array, Array]:
    n, m = design.n, design.m
    chance = alpha / (2 if alternative == "two-sided" else 1)
    # A third of the chance goes to the counts, by Hoeffding's inequality, and to each noise.
    slack, per_count = xp.minimum(chance, 1 - chance) / 3, 1 / n + 1 / m
    reach = xp.sqrt(-xp.log(slack) * per_count / 2) - tail.quantile(slack) * per_count
    tolerance = xp.minimum(_RELATIVE_TOLERANCE * reach, _TOLERANCE_IN_COUNTS / xp.maximum(n, m))

    side = xp.array(_SIDES[alternative], x.dtype)
    outer, inner = (xp.clip(x / n - y / m + sign * side * reach, -1, 1) for sign in (1, -1))
    ends, _ = solve(_evidence, (design, x, y, chance, side), outer, inner, tolerance, rest=True)
    limit = xp.ones_like(x)
    low = -limit if alternative == "less" else ends[0]
    high = limit if alternative == "greater" else ends[-1]
    return low, high


def _evidence(params: tuple[Design, Array, Array, Array, Array], difference: Array) -> Array:
    """At most zero where ``difference`` lies too far to one ``side`` of the estimate."""
    design, x, y, chance, side = params
    n, m = design.n, design.m
    possible = xp.maximum(-difference, 0), xp.minimum(1 - difference, 1)
    second = xp.clip((x + y - n * difference) / (n + m), *possible)
    rates = xp.clip(xp.stack([second + difference, second], axis=-1), 0, 1)
    t = x / n - y / m - difference
    tail = nearer_tail(Route(balanced=False, relative=False), design, rates, t).value
    score = special.ndtri(special.at_least(tail, _FAINTEST_TAIL))
    return xp.where((t < 0) == (side > 0), score, -score) - special.ndtri(chance)
