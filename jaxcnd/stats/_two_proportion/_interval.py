"""Intervals for the difference and the ratio of two proportions, from two noisy counts.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import functools
from typing import Literal, NamedTuple, get_args

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, Real, broadcastable, one_of
from jaxcnd._jax import entry, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import pmf, roots, special
from jaxcnd.stats._inversion import Design, TailOptions, both_tails, for_each_design, null_rates
from jaxcnd.stats._shared._arguments import (
    SIDES,
    Alternative,
    GroupNoise,
    PerGroup,
    check_counts,
    check_group_noise,
    check_groups,
    stand_in_if_empty,
    warn_if_empty,
)
from jaxcnd.stats._shared._precision import precision_for, rounded_outward
from jaxcnd.stats._shared._thresholds import noise_reach

Measure = Literal["difference", "ratio"]
_FAINTEST_TAIL = 1e-9
"""Tails are known to a fixed absolute error, so a smaller one has no meaningful normal score."""
_RELATIVE_TOLERANCE, _TOLERANCE_IN_COUNTS = 1e-6, 1e-3
"""Both must hold: rates near 0 or 1 give an interval a few counts wide in any size of group."""
_SHARE_OF_CHANCE = 1e-3
"""Ratios share no nodes, so their tails are summed only to this part of the level."""
_LOPSIDED, _SHARE_WHEN_LOPSIDED, _MOST_SHARE = 100, 1e-4, 1e-2
"""A group this many times the other does little to smooth the corners of the other's noise, so the
tails take many nodes. Their allowance, as a part of the level, then grows with the sizes' ratio."""
_SHARE_FOR_EACH_BOUND = 1 / 400
"""An end's limit rests on four bounds, which between them add at most 1% to its chance."""
_NUMPY_BATCH = 1 << 11
"""About a second of NumPy's time, if they share a design. If not, compiling gains nothing."""
_OPTIONS = TailOptions(balanced=False, relative=False)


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
    """Return a confidence interval for the difference or the ratio of two rates.

    It inverts the "inversion" method of ``two_proportion_test``, with the two rates estimated under
    each candidate value. It also leaves out values that the two counts, each taken alone, rule out.
    The test can miss those when one group is tiny and the other large.

    Args:
        noisy_x: The first group's count, with its noise.
        n: The first group's size.
        noisy_y: The second group's count, with its noise.
        m: The second group's size. If either is 0, no value is ruled out.
        noise: The noise of which each count has its own draw, or a pair with one for each group.
            For an integer release, its whole noise.
        confidence: The intended chance that the interval holds the true value.
        alternative: "two-sided", or "less" for an upper bound, or "greater" for a lower one.
        measure: "difference" for the first rate minus the second, or "ratio" for the first over the
            second.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.

    Returns:
        ``(low, high)``. A ratio's upper end is infinite if noise alone could explain the second
        count.

    Guarantee:
        The coverage is approximate, and is lowest for tiny groups or rare events with little noise.
        docs/inference.md has measured figures. This is post-processing, so it spends no privacy.

    References:
        Awan and Vadhan (2023), Section 5.2, for the test.

    Examples:
        >>> counts, noise = (8, 18_198, 162, 18_325), jaxcnd.Tulap(1.0)
        >>> low, high = jaxcnd.stats.two_proportion_interval(*counts, noise, measure="ratio")
        >>> print(f"{low:.3f} {high:.3f}")
        0.020 0.100
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    one_of("measure", measure, get_args(Measure))
    x, n, y, m = check_groups(noisy_x, n, noisy_y, m, may_be_zero=True)
    alpha = 1 - LEVEL.check("confidence", confidence)
    broadcastable(x=x, n=n, y=y, m=m, noise=noises, confidence=alpha)
    check_counts(noises.both, noisy_x=(x, n), noisy_y=(y, m))
    lopsided = is_traced(n, m) or bool(np.any((n > _LOPSIDED * m) | (m > _LOPSIDED * n)))
    args = x, n, y, m, noises, alpha
    ends = entry.run(
        _interval,
        *args,
        precision=precision_for(args, data=[x, y], sizes=[n, m], numpy_up_to=_NUMPY_BATCH),
        narrow=rounded_outward,
        numpy_up_to=_NUMPY_BATCH,
        alternative=alternative,
        measure=measure,
        may_be_lopsided=lopsided,
    )
    return warn_if_empty(*ends)


class _Problem(NamedTuple):
    """Which values put the data past ``chance`` in a tail. ``side`` is 1 for the upper end."""

    design: Design
    x: Array
    y: Array
    chance: Array
    side: Array

    @property
    def lesser_chance(self) -> Array:
        return xp.minimum(self.chance, 1 - self.chance)

    def acceptance(self, tail: Array) -> Array:
        """At most zero where the value is rejected. Normal scores make it nearly linear."""
        held = special.at_most(special.at_least(tail, _FAINTEST_TAIL), 1 - special.eps(tail))
        return special.ndtri(held) - special.ndtri(self.chance)

    def tail(self, design: Design, rates: Array, t: Array) -> Array:
        less, greater = both_tails(_OPTIONS, design, rates, t)
        return xp.where(self.side > 0, less.value, greater.value)

    def plausible_rates(self, tails: PerGroup) -> tuple[Array, Array]:
        """Return each group's lowest and highest rate, by its own count alone.

        Where a null puts one rate at 0 or 1, it moves the other away from that group's count. The
        test does not notice if the first group's noise is much the larger, so these set limits.
        """
        slack = _SHARE_FOR_EACH_BOUND * self.lesser_chance
        margins = tails.vmap(functools.partial(noise_reach, chance=slack))
        counts, sizes = xp.stack([self.x, self.y]), xp.stack([self.design.n, self.design.m])
        return pmf.plausible_rates(counts, sizes, margins, -xp.log(slack))


def _within(ends: Array, least: Array, most: Array) -> Array:
    """Like ``clip``, but an end that is on a limit has all of that limit's derivative."""
    return xp.where(ends <= least, least, xp.where(ends >= most, most, ends))


def _interval(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noises: PerGroup,
    alpha: Array,
    alternative: Alternative,
    measure: Measure,
    may_be_lopsided: bool,
) -> tuple[Array, Array]:
    differences = functools.partial(_differences, may_be_lopsided=may_be_lopsided)
    find, limits = (_ratios, (0, xp.inf)) if measure == "ratio" else (differences, (-1, 1))

    def one(tails: PerGroup, design: Design, x: Array, y: Array, alpha: Array) -> tuple[Array, ...]:
        # Data on the high side rule out low values.
        sides = -xp.array(SIDES[alternative][::-1], x.dtype)
        ends = find(tails, _Problem(design, x, y, alpha / sides.size, sides))
        low = xp.full_like(x, limits[0]) if alternative == "less" else ends[0]
        return low, xp.full_like(x, limits[1]) if alternative == "greater" else ends[-1]

    groups, is_empty = (*stand_in_if_empty(x, n), *stand_in_if_empty(y, m)), (n == 0) | (m == 0)
    (low, high), ok = for_each_design(one, noises, *groups, alpha)
    low, high = xp.where(is_empty, limits[0], low), xp.where(is_empty, limits[1], high)
    return poison(low, ok), poison(high, ok)


def _differences(tails: PerGroup, problem: _Problem, may_be_lopsided: bool) -> Array:
    design, x, y, _, side = problem
    n, m = design.n, design.m
    # An allowance that varies with the level would keep a batch of levels from sharing its nodes.
    if may_be_lopsided:
        excess = xp.maximum(n / m, m / n) / _LOPSIDED
        share = xp.where(excess > 1, xp.minimum(_SHARE_WHEN_LOPSIDED * excess, _MOST_SHARE), 0.0)
        allowed = share * problem.lesser_chance
        problem = problem._replace(design=design._replace(allowed_error=allowed))
    # A third of the chance goes to the counts, by Hoeffding's inequality, and to each noise.
    slack = problem.lesser_chance / 3
    noise = tails.vmap(functools.partial(noise_reach, chance=slack)) * xp.abs(design.weight)
    reach = xp.sqrt(-xp.log(slack) * (1 / n + 1 / m) / 2) + noise.sum()
    tolerance = xp.minimum(_RELATIVE_TOLERANCE * reach, _TOLERANCE_IN_COUNTS / xp.maximum(n, m))
    lows, highs = problem.plausible_rates(tails)
    limits = lows[0] - highs[1], highs[0] - lows[1]
    outer, inner = (xp.clip(x / n - y / m + sign * side * reach, *limits) for sign in (1, -1))
    ends = roots.solve(_against_difference, problem, outer, inner, tolerance, rest=True)[0]
    return _within(ends, *limits)


def _against_difference(problem: _Problem, difference: Array) -> Array:
    design, x, y, _, _ = problem
    rates = null_rates(design, (x + y) / (design.n + design.m), difference)
    t = x / design.n - y / design.m - difference
    return problem.acceptance(problem.tail(design, rates, t))


def _ratios(tails: PerGroup, problem: _Problem) -> Array:
    """Search in ``u``, where the ratio is ``rough * u / (1 - u)``, so that infinity is in reach."""
    design, x, y, _, sides = problem
    sizes = xp.stack([design.n, design.m])
    rough_counts = xlax.stop_gradient(xp.clip(xp.stack([x, y]), 1, sizes))
    rough = rough_counts[0] / rough_counts[1] * (design.m / design.n)
    tolerance = _RELATIVE_TOLERANCE / xp.sqrt(rough_counts.min())

    def end(side: Array) -> Array:
        # At a ratio of zero or infinity, one count is pure noise and the other has no weight.
        pairs = zip(tails.both, (side * x, -side * y), strict=True)
        limits = xp.stack([tail.cdf(count + tail.is_whole / 2) for tail, count in pairs])
        one, outer = problem._replace(side=side), (side + 1) / 2
        params = one, rough, limits
        u = roots.solve(_against_ratio, params, outer, 1 - outer, tolerance, rest=True)[0]
        u = xp.where(xp.where(side > 0, limits[1], limits[0]) > problem.chance, outer, u)
        return xp.where(u < 1, rough * u / xp.where(u < 1, 1 - u, 1.0), xp.inf)

    lows, highs = problem.plausible_rates(tails)
    most = xp.where(lows[1] > 0, highs[0] / xp.where(lows[1] > 0, lows[1], 1.0), xp.inf)
    return _within(xlax.vmap(end)(sides), lows[0] / highs[1], most)


def _against_ratio(params: tuple[_Problem, Array, Array], u: Array) -> Array:
    """The statistic is ``X/n - ratio Y/m``, here scaled by ``1 - u``."""
    problem, rough, limits = params
    design, x, y, _, _ = problem
    inner = xp.where((u == 0) | (u == 1), 0.5, u)
    shares = xp.stack([rough * inner, 1 - inner])
    pooled = special.at_least(x + y, 0.0) / (design.n * shares[0] + design.m * shares[1])
    rates = shares / shares.max() * special.at_most(pooled * shares.max(), 1.0)
    weight = design.weight * shares[::-1]
    allowed = _SHARE_OF_CHANCE * problem.lesser_chance
    weighted = design._replace(weight=weight, allowed_error=allowed)
    tail = problem.tail(weighted, rates, weight[0] * x + weight[1] * y)
    return problem.acceptance(xp.where(u == 0, limits[0], xp.where(u == 1, limits[1], tail)))
