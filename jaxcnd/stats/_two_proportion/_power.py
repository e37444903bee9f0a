"""Plan a test of two proportions: its power, and the size that reaches a power.

Runs in NumPy or JAX.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, POSITIVE, PROBABILITY, Domain, Real, broadcastable
from jaxcnd._jax import entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, is_traced
from jaxcnd._math import special
from jaxcnd.noise import tail_of
from jaxcnd.stats._inversion import Design, power_of
from jaxcnd.stats._shared._arguments import (
    DIFFERENCE,
    SIDES,
    Alternative,
    GroupNoise,
    PerGroup,
    check_group_noise,
    check_size,
    held_whole,
    largest_size,
    valid_size,
)
from jaxcnd.stats._shared._precision import precision_for
from jaxcnd.stats._shared._sizes import crossing_size, narrow_size, steady_size, with_slope

_LEAST_ALPHA = 1e-5, 1e-10
"""By precision. Below these, a table's rounding would move the power by 0.001."""
_ALPHA = Domain("lie in [1e-10, 1)", lambda alpha: (alpha >= _LEAST_ALPHA[1]) & (alpha < 1))
_LOOKS = 64
"""The most sizes that are tried across a dip. Between them the power moves less than its error."""
_SMOOTH_DIP = 8.0
"""Unless the noise is whole, only tiny groups have dips, of fewer sizes than this."""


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

    Args:
        n: The first group's size.
        rate_x: The first group's true rate.
        m: The second group's size.
        rate_y: The second group's true rate.
        noise: The noise on each count, or a pair with one for each.
        alpha: The test's level.
        alternative: "two-sided", or "less" or "greater" for the first rate.
        difference: The first rate minus the second, under the null.
        sensitivity: What the noise is multiplied by.

    >>> noise = jaxcnd.Tulap(0.1)
    >>> print(f"{jaxcnd.stats.two_proportion_power(400, 0.5, 400, 0.6, noise, 0.05, 'less'):.2f}")
    0.50
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    trial = _Trial(rate_x, rate_y, noises, alpha, difference)
    n, m = check_size("n", n), check_size("m", m)
    broadcastable(n=n, m=m, others=trial)
    for one in noises.each:
        n, m = held_whole(one, n), held_whole(one, m)
    args = trial, n, m
    return entry.run(
        _power,
        *args,
        precision=precision_for(args, data=[], sizes=[n, m]),
        numpy_up_to=entry.FEW,
        alternative=alternative,
    )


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
    """Return the first group's size ``n``, from which on every size has the power.

    Args:
        rate_x: The first group's true rate.
        rate_y: The second group's true rate.
        noise: The noise on each count, or a pair with one for each.
        power: The least chance of rejecting, by ``two_proportion_power``.
        alpha: The test's level.
        alternative: "two-sided", or "less" or "greater" for the first rate.
        allocation: The second group's size is ``ceil(allocation * n)``.
        difference: The first rate minus the second, under the null.
        sensitivity: What the noise is multiplied by.

    Returns:
        A whole float, with the derivative of the smooth curve through such sizes. The size
        ``n - 1`` lacks the power. With whole noise some smaller sizes may have it.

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
    args = trial, power, allocation
    n = entry.run(
        _sample_size, *args, narrow=narrow_size, numpy_up_to=entry.FEW, alternative=alternative
    )
    if not is_traced(n) and np.isnan(n).any():
        raise ValueError(
            "No groups of up to 1e12 have that power, at these rates and this allocation."
        )
    return n


def second_size(n: Any, allocation: Any) -> Any:
    """Rounding must not lift a whole product, such as 1.1 * 50, to the next size."""
    product = allocation * n
    nearest = product.round()
    return nearest + (product - nearest > special.eps(product) * product)


def _require_an_effect(effect: np.ndarray, alternative: Alternative) -> None:
    if not np.all(np.max([sign * effect for sign in SIDES[alternative]], axis=0) > 0):
        side = {"two-sided": "differ from", "less": "be below", "greater": "be above"}[alternative]
        raise ValueError(
            f"rate_x - rate_y must {side} the null difference, or no sample size has power. "
            "Equal rates need a margin, as difference=."
        )


class _Trial(Node):
    """All that the power depends on, but the sizes."""

    rate_x: Array
    rate_y: Array
    noises: PerGroup
    alpha: Array
    difference: Array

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
        trial, least = self.trial, special.by_precision(self.trial.alpha, *_LEAST_ALPHA)
        rates = PROBABILITY.contains(trial.rate_x) & PROBABILITY.contains(trial.rate_y)
        null = (trial.alpha >= least) & (trial.alpha < 1) & DIFFERENCE.contains(trial.difference)
        return rates & null & self.tails.vmap(lambda tail: tail.valid()).all()

    def longest_dip(self, allocation: Array) -> Array:
        """Return how many sizes past one that has a power may lack it."""
        trial = self.trial
        if not self.design.has_whole_noise:
            return xp.full_like(allocation, _SMOOTH_DIP)
        # The critical value jumps by a count, on which the effect gains at half its own pace.
        effect = xp.abs(trial.rate_x - trial.rate_y - trial.difference)
        return xp.ceil(2 / (effect * xp.minimum(allocation, 1)))

    def power(self, n: Array, m: Array, alternative: Alternative, smooth: bool = False) -> Array:
        trial, design = self.trial, self.design.resized(n, m)
        truth = xp.stack([trial.rate_x, trial.rate_y])
        test = trial.difference, trial.alpha, alternative
        return power_of(self.tails, design, truth, *test, smooth)


def _power(trial: _Trial, n: Array, m: Array, alternative: Alternative) -> Array:
    def one(trial: _Trial, n: Array, m: Array) -> Array:
        planner, ok = _Planner.of(trial), valid_size(n) & valid_size(m)
        power = planner.power(xp.where(ok, n, 1.0), xp.where(ok, m, 1.0), alternative)
        return poison(power, ok & planner.is_valid())

    return pytrees.map_members(one, trial, n, m)


def _sample_size(trial: _Trial, power: Array, allocation: Array, alternative: Alternative) -> Array:
    def one(trial: _Trial, power: Array, allocation: Array) -> Array:
        planner = _Planner.of(trial)
        fixed, wanted, share = xlax.stop_gradient((planner, power, allocation))

        def is_enough(n: Array) -> Array:
            return fixed.power(n, second_size(n, share), alternative) >= wanted

        def smooth_power(n: Array) -> Array:
            m = second_size(n, share) + special.tangent_only(allocation * n)
            return planner.power(n, m, alternative, smooth=True)

        most = xp.floor(largest_size(power.dtype) / xp.maximum(share, 1))
        ok = planner.is_valid() & (trial.alpha < power) & (power < 1) & POSITIVE.contains(share)
        n = crossing_size(is_enough, xp.where(ok, most, 0.0))
        ok &= xp.isfinite(n)
        n = xp.where(ok, n, 1.0)
        dip = xp.where(ok, xp.minimum(fixed.longest_dip(share), most - n), 0.0)
        stride = xp.maximum(xp.ceil(dip / _LOOKS), 1)
        n = steady_size(lambda low, _: is_enough(low), n + dip, n, stride, 2 * _LOOKS)
        return poison(with_slope(n, smooth_power, power), ok)

    return pytrees.map_members(one, trial, power, allocation)
