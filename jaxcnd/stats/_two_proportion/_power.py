"""Plan a test of two proportions: its power, and the size that reaches a power.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, POSITIVE, PROBABILITY, Domain, Real, broadcastable
from jaxcnd._jax import entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import differentiable_once, poison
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
    largest_size,
    no_grad_if_whole,
    valid_size,
)
from jaxcnd.stats._shared._precision import precision_for
from jaxcnd.stats._shared._sizes import bisect_size, narrow_size, size_past_dips, with_implicit_grad

_LEAST_ALPHA = 1e-5, 1e-10
"""By precision. Below these, a table's rounding would move the power by 0.001."""
_ALPHA = Domain("lie in [1e-10, 1)", lambda alpha: (alpha >= _LEAST_ALPHA[1]) & (alpha < 1))
_DIP_STEPS = 64
"""The most sizes that are tried across a dip. Between them the power moves less than its error."""
_SMOOTH_DIP = 8.0
"""Unless the noise is whole, only tiny groups have dips, of fewer sizes than this."""
_FEW_GRADIENTS = 32
"""NumPy takes 0.15 s for each gradient. XLA takes half of that, after compiling for 20 s."""
_TOGETHER = 32
"""Studies that an accelerator takes at once, in arrays of 20 MB. One fills a CPU's cache."""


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
    """Return the chance that ``two_proportion_test`` rejects at these true rates.

    Args:
        n: The first group's size.
        rate_x: The first group's true rate.
        m: The second group's size.
        rate_y: The second group's true rate.
        noise: The noise of which each count has its own draw, or a pair with one for each group.
            For an integer release, its whole noise.
        alpha: The test's level, at least 1e-10.
        alternative: "two-sided", or "less" or "greater" for a true difference below or above
            ``difference``.
        difference: The first rate minus the second, under the null hypothesis.
        sensitivity: The factor by which the noise will be multiplied, as in ``release``.

    Returns:
        The power of the test with ``method="inversion"``.

    Guarantee:
        It is a numerical integral, accurate to 0.003. No data are read, so no privacy is spent.

    References:
        Awan and Vadhan (2023), Section 5.2, for the test.

    Examples:
        >>> noise = jaxcnd.Tulap(0.1)
        >>> power = jaxcnd.stats.two_proportion_power(400, 0.5, 400, 0.6, noise, 0.05, "less")
        >>> print(f"{power:.2f}")
        0.50
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    study = _Study(rate_x, rate_y, noises, alpha, difference)
    n, m = check_size("n", n), check_size("m", m)
    broadcastable(n=n, m=m, others=study)
    for one in noises.each:
        n, m = no_grad_if_whole(one, n), no_grad_if_whole(one, m)
    args = study, n, m
    return entry.run(
        _power,
        *args,
        precision=precision_for(args, data=[], sizes=[n, m]),
        numpy_up_to=entry.FEW,
        interpreted_up_to=_FEW_GRADIENTS,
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
    """Return the first group's size ``n``, from which on ``two_proportion_test`` has the power.

    Args:
        rate_x: The first group's true rate.
        rate_y: The second group's true rate.
        noise: The noise of which each count has its own draw, or a pair with one for each group.
            For an integer release, its whole noise.
        power: The least chance of rejecting. It must be above ``alpha``.
        alpha: The test's level, at least 1e-10.
        alternative: "two-sided", or "less" or "greater" for a true difference below or above
            ``difference``.
        allocation: The second group's size is ``ceil(allocation * n)``.
        difference: The first rate minus the second, under the null hypothesis.
        sensitivity: The factor by which the noise will be multiplied, as in ``release``.

    Returns:
        A whole number as a float, or as NumPy float64 if float32 cannot hold it. Its derivative is
        that of a smooth curve through such sizes.

    Guarantee:
        By ``two_proportion_power``, which is accurate to 0.003, the size ``n`` has the power and
        ``n - 1`` lacks it. With integer noise some smaller sizes may have it. No data are read, so
        no privacy is spent.

    References:
        Awan and Vadhan (2023), Section 5.2, for the test.

    Examples:
        >>> print(jaxcnd.stats.two_proportion_sample_size(0.5, 0.6, jaxcnd.Tulap(1.0)))
        395.0
    """
    noises = check_group_noise(noise, sensitivity, alternative)
    study = _Study(rate_x, rate_y, noises, alpha, difference)
    power, allocation = LEVEL.check("power", power), POSITIVE.check("allocation", allocation)
    broadcastable(power=power, allocation=allocation, others=study)
    if not is_traced(power, study.alpha) and np.any(np.less_equal(power, study.alpha)):
        raise ValueError(f"power must be above alpha, got {power} and {study.alpha}.")
    if not is_traced(study.rate_x, study.rate_y, study.difference):
        _require_an_effect(np.subtract(study.rate_x, study.rate_y) - study.difference, alternative)
    args = study, power, allocation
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


class _Study(Node):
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
    """One study, with its noise prepared."""

    study: _Study
    tails: PerGroup
    design: Design

    @classmethod
    def of(cls, study: _Study) -> _Planner:
        one = xp.ones_like(study.alpha)
        tails = study.noises.map(functools.partial(tail_of, like=one))
        return cls(study, tails, Design.of(tails, one, one))

    def is_valid(self) -> Array:
        study, least = self.study, special.by_precision(self.study.alpha, *_LEAST_ALPHA)
        rates = PROBABILITY.contains(study.rate_x) & PROBABILITY.contains(study.rate_y)
        null = (study.alpha >= least) & (study.alpha < 1) & DIFFERENCE.contains(study.difference)
        return rates & null & self.tails.vmap(lambda tail: tail.valid()).all()

    def longest_dip(self, allocation: Array) -> Array:
        """Return how many sizes past one that has a power may lack it."""
        study = self.study
        if not self.design.has_whole_noise:
            return xp.full_like(allocation, _SMOOTH_DIP)
        # The critical value jumps by a count, on which the effect gains at half its own pace.
        effect = xp.abs(study.rate_x - study.rate_y - study.difference)
        return xp.ceil(2 / (effect * xp.minimum(allocation, 1)))

    def power(self, n: Array, m: Array, alternative: Alternative, smooth: bool = False) -> Array:
        study, design = self.study, self.design.resized(n, m)
        truth = xp.stack([study.rate_x, study.rate_y])
        test = study.difference, study.alpha, alternative
        return power_of(self.tails, design, truth, *test, smooth)


def _power(study: _Study, n: Array, m: Array, alternative: Alternative) -> Array:
    def one(study: _Study, n: Array, m: Array) -> Array:
        planner, ok = _Planner.of(study), valid_size(n) & valid_size(m)
        power = planner.power(xp.where(ok, n, 1.0), xp.where(ok, m, 1.0), alternative)
        return poison(power, ok & planner.is_valid())

    powers = pytrees.map_members(one, study, n, m, on_accelerator=_TOGETHER)
    return differentiable_once(powers, "The table that two_proportion_power reads")


def _sample_size(study: _Study, power: Array, allocation: Array, alternative: Alternative) -> Array:
    def one(study: _Study, power: Array, allocation: Array) -> Array:
        planner = _Planner.of(study)
        fixed, wanted, share = xlax.stop_gradient((planner, power, allocation))

        def is_enough(n: Array) -> Array:
            return fixed.power(n, second_size(n, share), alternative) >= wanted

        def smooth_power(n: Array) -> Array:
            m = second_size(n, share) + special.tangent_only(allocation * n)
            return planner.power(n, m, alternative, smooth=True)

        most = xp.floor(largest_size(power.dtype) / xp.maximum(share, 1))
        ok = planner.is_valid() & (study.alpha < power) & (power < 1) & POSITIVE.contains(share)
        n = bisect_size(is_enough, xp.where(ok, most, 0.0))
        ok &= xp.isfinite(n)
        n = xp.where(ok, n, 1.0)
        dip = xp.where(ok, xp.minimum(fixed.longest_dip(share), most - n), 0.0)
        stride = xp.maximum(xp.ceil(dip / _DIP_STEPS), 1)
        n = size_past_dips(lambda low, _: is_enough(low), n + dip, n, stride, 2 * _DIP_STEPS)
        return poison(with_implicit_grad(n, smooth_power, power), ok)

    return pytrees.map_members(one, study, power, allocation, on_accelerator=_TOGETHER)
