"""Plan a test of two proportions: its power, and the size that reaches a power.

The test rejects beyond a curve in the plane of the two noisy counts, since its critical value
depends on their total. The power is an integral along that curve. docs/methods.md has the details.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._numerics import (
    LEVEL,
    POSITIVE,
    PROBABILITY,
    Domain,
    Node,
    Real,
    broadcastable,
    each,
    frozen,
    is_traced,
    map_members,
    numpy_first,
    on_host,
    poison,
    promote,
    special,
    xp,
)
from jaxcnd.noise import Tail, tail_of
from jaxcnd.stats._inversion import (
    Design,
    Table,
    null_rates,
    tabulated,
    tabulated_apart,
    without_spread,
)
from jaxcnd.stats._shared import (
    DIFFERENCE,
    Alternative,
    GroupNoise,
    PerGroup,
    analyse,
    check_group_noise,
    check_size,
    find_size,
    largest_size,
    least_size,
    on_lattice,
    valid_size,
)

_SOLVED_AT = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
"""Where the critical value is found, as shares of the totals' range. It bends most at 0."""
_ALONG_CURVE = np.linspace(-1, 1, 4096)
"""Totals, as shares of their reach. With whole noise, each count should get several."""
_NEGLECTED, _SHARE_OF_LEVEL = 1e-5, 1e-3
"""The chance that is left out of the power, and out of a null tail as a part of that tail."""
_LEAST_ALPHA = 1e-5, 1e-10
"""By precision. Below these, a table's rounding would move the power by 0.001."""
_ALPHA = Domain("lie in [1e-10, 1)", lambda alpha: (alpha >= _LEAST_ALPHA[1]) & (alpha < 1))
_SLOPE_SPAN = 0.02
"""The power's slope in ``n`` is taken over this share of ``n`` each way, to smooth its ripple."""
_SIGNS = {"two-sided": (-1, 1), "less": (-1,), "greater": (1,)}


def two_proportion_power(
    n: Real,
    rate_x: Real,
    m: Real,
    rate_y: Real,
    noise: GroupNoise,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    difference: Real = 0.0,
    sensitivity: Real = 1,
) -> Array:
    """Return the chance that ``two_proportion_test`` rejects at these rates, to within 0.003.

    >>> noise = jaxcnd.Tulap(0.1)
    >>> print(f"{jaxcnd.stats.two_proportion_power(400, 0.5, 400, 0.6, noise, 0.05, 'less'):.2f}")
    0.50
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    trial, n, m = (
        _Trial(rate_x, rate_y, noises, alpha, difference),
        check_size("n", n),
        check_size("m", m),
    )
    broadcastable(n=n, m=m, others=trial)
    power = functools.partial(_power, alternative=alternative)
    return analyse(power, trial, n, m, data=[], sizes=[n, m])


def two_proportion_sample_size(
    rate_x: Real,
    rate_y: Real,
    noise: GroupNoise,
    power: Real = 0.8,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    allocation: Real = 1.0,
    difference: Real = 0.0,
    sensitivity: Real = 1,
) -> Array:
    """Return the first group's size ``n``, as a float. The second's is ``ceil(allocation * n)``.

    ``two_proportion_power`` reaches ``power`` at ``n``, and not at ``n - 1``. The result is whole,
    and has the derivative of the smooth curve through such sizes.

    >>> print(jaxcnd.stats.two_proportion_sample_size(0.5, 0.6, jaxcnd.Tulap(1.0)))
    395.0
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    trial = _Trial(rate_x, rate_y, noises, alpha, difference)
    power, allocation = LEVEL.check("power", power), POSITIVE.check("allocation", allocation)
    broadcastable(power=power, allocation=allocation, others=trial)
    if not is_traced(power, trial.alpha) and np.any(np.less_equal(power, trial.alpha)):
        raise ValueError(f"power must be above alpha, got {power} and {trial.alpha}.")
    if not is_traced(trial.rate_x, trial.rate_y, trial.difference):
        _require_an_effect(np.subtract(trial.rate_x, trial.rate_y) - trial.difference, alternative)
    search = functools.partial(_sample_size, alternative=alternative)
    hopeless = "No groups of up to 1e12 have that power, at these rates and this allocation."
    return find_size(search, trial, power, allocation, otherwise=hopeless)


def second_size(n: Any, allocation: Any) -> Any:
    """Rounding must not lift a whole product, such as 1.1 * 50, to the next size."""
    product = allocation * n
    nearest = product.round()
    return nearest + (product - nearest > special.eps(product) * product)


def _require_an_effect(effect: np.ndarray, alternative: Alternative) -> None:
    if not np.all(np.max([sign * effect for sign in _SIGNS[alternative]], axis=0) > 0):
        side = {"two-sided": "differ from", "less": "be below", "greater": "be above"}[alternative]
        raise ValueError(
            f"rate_x - rate_y must {side} the null difference, or no sample size has power. "
            "Equal rates need a margin, as difference=."
        )


class _Trial(Node):
    """All that the power depends on, but the sizes."""

    def __init__(
        self, rate_x: Real, rate_y: Real, noises: PerGroup, alpha: Real, difference: Real
    ) -> None:
        self.rate_x = PROBABILITY.check("rate_x", rate_x)
        self.rate_y = PROBABILITY.check("rate_y", rate_y)
        self.noises, self.alpha = noises, _ALPHA.check("alpha", alpha)
        self.difference = DIFFERENCE.check("difference", difference)
        broadcastable(**vars(self))

    @property
    def _runs_in_numpy(self) -> bool:
        return self.noises._runs_in_numpy


class _Planner(NamedTuple):
    """One trial, with its noise prepared."""

    trial: _Trial
    tails: PerGroup
    design: Design

    @classmethod
    def of(cls, trial: _Trial) -> "_Planner":
        one = xp.ones_like(trial.alpha)
        tails = trial.noises.map(functools.partial(tail_of, like=one))
        return cls(trial, tails, Design.of(tails, one, one))

    def is_valid(self) -> Array:
        trial = self.trial
        rates = PROBABILITY.contains(trial.rate_x) & PROBABILITY.contains(trial.rate_y)
        resolved = (trial.alpha >= special.by_precision(trial.alpha, *_LEAST_ALPHA)) & (
            trial.alpha < 1
        )
        levels = resolved & DIFFERENCE.contains(trial.difference)
        return rates & levels & self.tails.read(lambda tail: tail.valid()).all()

    def power(self, n: Array, m: Array, alternative: Alternative) -> Array:
        trial, design, signs = self.trial, self.design.resized(n, m), _SIGNS[alternative]
        truth, chance = xp.stack([trial.rate_x, trial.rate_y]), trial.alpha / len(signs)
        means, alone = xp.stack([n, m]) * truth, xp.eye(2, dtype=n.dtype)

        fixed = frozen(design)
        reach = fixed.groups(frozen(truth)[None], xp.ones_like(truth)).radius(_NEGLECTED)
        totals = reach * xp.asarray(_ALONG_CURVE, n.dtype)
        nodes = frozen(_totals_to_solve_at(design, means.sum(), reach, trial.difference))
        nulls = null_rates(design, nodes / (n + m), trial.difference)

        rates = frozen(xp.concatenate([nulls, truth[None]]))
        unseen = xp.minimum(_SHARE_OF_LEVEL * xp.minimum(chance, 1 - chance), _NEGLECTED)
        reaches = each(lambda weight: fixed.groups(rates, weight).radius(frozen(unseen)), alone)
        null = tabulated(design.groups(nulls), reaches)
        counts = tabulated_apart(design.groups(truth[None]), reaches)

        def one_side(sign: int) -> Array:
            """Mirroring every count turns the lower tail into the upper."""
            critical = _critical_values(design, null.mirrored() if sign > 0 else null, chance)
            cut = xp.interp(means.sum() + sign * totals, nodes, critical)
            cut -= sign * (trial.rate_x - trial.rate_y - trial.difference)
            first = (totals + m * cut) * (n / (n + m))
            second = (totals - n * cut) * (m / (n + m))
            signed = [table if sign > 0 else table.mirrored() for table in counts]
            return self._beyond_curve(signed, sign * means, first, second)

        return xp.clip(sum(map(one_side, signs)), 0, 1)

    def _beyond_curve(
        self, counts: list[Table], means: Array, first: Array, second: Array
    ) -> Array:
        """Integrate the chance that the first count is above the curve, over the second."""
        (x_tail, y_tail), (x, y) = self.tails.both, counts
        above = 1 - _read(x, x_tail, on_lattice(x_tail, means[0], None, first)[1])
        below = _read(y, y_tail, on_lattice(y_tail, means[1], second, None)[0])
        along = xp.sum((above[1:] + above[:-1]) / 2 * xp.diff(below))
        return above[0] * below[0] + along + above[-1] * (1 - below[-1])


def _read(table: Table, tail: Tail, x: Array) -> Array:
    """With whole noise ``x`` is a corner of the cdf, which is blurred. Its sides are not."""
    return 2 * table.at(x - 0.25) - table.at(x - 0.5) if tail.is_whole else table.at(x)


def _totals_to_solve_at(design: Design, mean: Array, reach: Array, difference: Array) -> Array:
    """Past these, a total is too rare, or the null's estimated rates have stopped at 0 or 1."""
    sizes = xp.stack([design.n, design.m])
    ends = null_rates(design, xp.stack([mean - reach, mean + reach]) / sizes.sum(), difference)
    low, high = xp.sum(ends * sizes, axis=1)
    totals = low + (high - low) * _SOLVED_AT.astype(mean.dtype)
    # Whole noise gives whole totals, between which the critical value may jump.
    return xp.round(totals) if design.is_all_whole else totals


def _critical_values(design: Design, mirrored: Table, chance: Array) -> Array:
    """Return where each upper tail falls to ``chance``, from the cdfs of minus the statistic."""
    if design.has_whole_noise:
        tails = (mirrored.at(mirrored.points + share * design.spread()) for share in (0, 0.5, 1))
        mirrored = mirrored._replace(cdf=without_spread(design, *tails))
    return -mirrored.quantile(chance)


# NumPy leaves out most nodes, and so stays the quicker for a few questions however often asked.
@numpy_first("alternative", turns=math.inf)
def _power(trial: _Trial, n: Array, m: Array, alternative: Alternative) -> Array:
    def one(trial: _Trial, n: Array, m: Array) -> Array:
        planner, ok = _Planner.of(trial), valid_size(n) & valid_size(m)
        power = planner.power(xp.where(ok, n, 1.0), xp.where(ok, m, 1.0), alternative)
        return poison(power, ok & planner.is_valid())

    return map_members(one, *promote(trial, n, m))


@numpy_first("alternative", turns=math.inf)
def _sample_size(trial: _Trial, power: Array, allocation: Array, alternative: Alternative) -> Array:
    def one(trial: _Trial, power: Array, allocation: Array) -> Array:
        planner = _Planner.of(trial)
        fixed, wanted, share = frozen((planner, power, allocation))

        def at(planner: _Planner, share: Array, n: Array) -> Array:
            return planner.power(n, second_size(n, share), alternative)

        most = xp.floor(largest_size(power.dtype) / xp.maximum(share, 1))
        ok = planner.is_valid() & (trial.alpha < power) & (power < 1) & POSITIVE.contains(share)
        n = least_size(lambda n: at(fixed, share, n) >= wanted, xp.where(ok, most, 0.0))
        ok &= xp.isfinite(n)
        if on_host():
            return poison(n, ok)
        n = xp.where(ok, n, 1.0)
        span = xp.ceil(_SLOPE_SPAN * n)
        sizes = xp.stack([n, xp.maximum(n - span, 1), n + span])
        here, before, after = each(functools.partial(at, planner, share), sizes)
        slope = frozen((after - before) / (sizes[2] - sizes[1]))
        return poison(n + special.tangent_only((power - here) / slope), ok)

    return map_members(one, *promote(trial, power, allocation))
