"""Intervals for the difference and the ratio of two proportions, from two noisy counts."""

import functools
from typing import Literal, NamedTuple, get_args

from jax import Array

from jaxcnd._numerics import (
    LEVEL,
    Real,
    across,
    broadcastable,
    frozen,
    numpy_first,
    one_of,
    poison,
    promote,
    solve,
    special,
    xp,
)
from jaxcnd.stats._inversion import Design, Route, both_tails, for_each_design, null_rates
from jaxcnd.stats._shared import (
    SIDES,
    Alternative,
    GroupNoise,
    PerGroup,
    analyse_groups,
    check_counts,
    check_group_noise,
    check_groups,
    noise_reach,
    rounded_outward,
)

Measure = Literal["difference", "ratio"]
_FAINTEST_TAIL = 1e-9
"""Tails are known to a fixed absolute error, so a smaller one has no meaningful normal score."""
_RELATIVE_TOLERANCE, _TOLERANCE_IN_COUNTS = 1e-6, 1e-3
"""Both must hold: rates near 0 or 1 give an interval a few counts wide in any size of group."""
_SHARE_OF_CHANCE = 1e-3
"""Ratios share no nodes, so their tails are summed only to this part of the level."""
_ROUTE = Route(balanced=False, relative=False)


def two_proportion_interval(
    noisy_x: Real,
    n: Real,
    noisy_y: Real,
    m: Real,
    noise: GroupNoise,
    confidence: Real = 0.95,
    alternative: Alternative = "two-sided",
    *,
    measure: Measure = "difference",
    sensitivity: Real = 1,
) -> tuple[Array, Array]:
    """Return an interval for the first rate minus the second, or for the first over the second.

    It inverts the "inversion" test, with the two rates estimated under each value of the measure.
    So it leaves out a difference when that test rejects it, and its coverage is likewise
    approximate. A ratio's upper end is infinite if noise alone could explain the second count.

    >>> counts = 8, 18_198, 162, 18_325
    >>> ends = jaxcnd.stats.two_proportion_interval(*counts, jaxcnd.Tulap(1.0), measure="ratio")
    >>> print(f"{ends[0]:.3f} {ends[1]:.3f}")
    0.020 0.100
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    one_of("measure", measure, get_args(Measure))
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m)
    alpha = 1 - LEVEL.check("confidence", confidence)
    broadcastable(x=x, n=n, y=y, m=m, noise=noises, confidence=alpha)
    check_counts(noises.both, noisy_x=(x, n), noisy_y=(y, m))
    invert = functools.partial(_interval, alternative=alternative, measure=measure)
    return analyse_groups(invert, x, n, y, m, noises, alpha, narrow=rounded_outward)


class _Question(NamedTuple):
    """Which values put the data past ``chance`` in a tail. ``side`` is 1 for the upper end."""

    design: Design
    x: Array
    y: Array
    chance: Array
    side: Array

    def evidence(self, tail: Array) -> Array:
        """At most zero where the value is rejected. Normal scores make it nearly linear."""
        held = special.at_most(special.at_least(tail, _FAINTEST_TAIL), 1 - special.eps(tail))
        return special.ndtri(held) - special.ndtri(self.chance)

    def tail(self, design: Design, rates: Array, t: Array) -> Array:
        less, greater = both_tails(_ROUTE, design, rates, t)
        return xp.where(self.side > 0, less.value, greater.value)


@numpy_first("alternative", "measure", most=1)
def _interval(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noises: PerGroup,
    alpha: Array,
    alternative: Alternative,
    measure: Measure,
) -> tuple[Array, Array]:
    find, limits = (_ratios, (0, xp.inf)) if measure == "ratio" else (_differences, (-1, 1))

    def one(tails: PerGroup, design: Design, x: Array, y: Array, alpha: Array) -> tuple[Array, ...]:
        # Data on the high side rule out low values.
        sides = -xp.array(SIDES[alternative][::-1], x.dtype)
        ends = find(tails, _Question(design, x, y, alpha / sides.size, sides))
        low = xp.full_like(x, limits[0]) if alternative == "less" else ends[0]
        return low, xp.full_like(x, limits[1]) if alternative == "greater" else ends[-1]

    (low, high), ok = for_each_design(one, *promote(noises, x, n, y, m, alpha))
    return poison(low, ok), poison(high, ok)


def _differences(tails: PerGroup, question: _Question) -> Array:
    design, x, y, chance, side = question
    n, m = design.n, design.m
    # A third of the chance goes to the counts, by Hoeffding's inequality, and to each noise.
    slack = xp.minimum(chance, 1 - chance) / 3
    noise = tails.read(functools.partial(noise_reach, chance=slack)) * xp.abs(design.weight)
    reach = xp.sqrt(-xp.log(slack) * (1 / n + 1 / m) / 2) + noise.sum()
    tolerance = xp.minimum(_RELATIVE_TOLERANCE * reach, _TOLERANCE_IN_COUNTS / xp.maximum(n, m))
    outer, inner = (xp.clip(x / n - y / m + sign * side * reach, -1, 1) for sign in (1, -1))
    return solve(_against_difference, question, outer, inner, tolerance, rest=True)[0]


def _against_difference(question: _Question, difference: Array) -> Array:
    design, x, y, _, _ = question
    rates = null_rates(design, (x + y) / (design.n + design.m), difference)
    t = x / design.n - y / design.m - difference
    return question.evidence(question.tail(design, rates, t))


def _ratios(tails: PerGroup, question: _Question) -> Array:
    """Search in ``u``, where the ratio is ``rough * u / (1 - u)``, so that infinity is in reach."""
    design, x, y, _, sides = question
    sizes = xp.stack([design.n, design.m])
    rough_counts = frozen(xp.clip(xp.stack([x, y]), 1, sizes))
    rough = rough_counts[0] / rough_counts[1] * (design.m / design.n)
    tolerance = _RELATIVE_TOLERANCE / xp.sqrt(rough_counts.min())

    def end(side: Array) -> Array:
        # At a ratio of zero or infinity, one count is pure noise and the other has no weight.
        pairs = zip(tails.both, (side * x, -side * y), strict=True)
        limits = xp.stack([tail.cdf(count + tail.is_whole / 2) for tail, count in pairs])
        one, outer = question._replace(side=side), (side + 1) / 2
        u = solve(_against_ratio, (one, rough, limits), outer, 1 - outer, tolerance, rest=True)[0]
        u = xp.where(xp.where(side > 0, limits[1], limits[0]) > question.chance, outer, u)
        return xp.where(u < 1, rough * u / xp.where(u < 1, 1 - u, 1.0), xp.inf)

    return across(end, sides)


def _against_ratio(params: tuple[_Question, Array, Array], u: Array) -> Array:
    """The statistic is ``X/n - ratio Y/m``, here scaled by ``1 - u``."""
    question, rough, limits = params
    design, x, y, _, _ = question
    inner = xp.where((u == 0) | (u == 1), 0.5, u)
    shares = xp.stack([rough * inner, 1 - inner])
    pooled = special.at_least(x + y, 0.0) / (design.n * shares[0] + design.m * shares[1])
    rates = shares / shares.max() * special.at_most(pooled * shares.max(), 1.0)
    weight = design.weight * shares[::-1]
    allowed = _SHARE_OF_CHANCE * xp.minimum(question.chance, 1 - question.chance)
    weighted = design._replace(weight=weight, allowed_error=allowed)
    tail = question.tail(weighted, rates, weight[0] * x + weight[1] * y)
    return question.evidence(xp.where(u == 0, limits[0], xp.where(u == 1, limits[1], tail)))
