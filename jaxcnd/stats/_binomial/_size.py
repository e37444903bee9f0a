"""The size from which on the test of one proportion has a power.

Power is a sawtooth in the size, since the cuts keep their place among the counts only on average.
So a search finds a size above every dip, and a walk comes down from there to the last of them.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, Real
from jaxcnd._jax import entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd.noise import Noise, Tail, is_whole, tail_of
from jaxcnd.stats._binomial._count import NoisyCount, binomial_variance, numpy_batch
from jaxcnd.stats._binomial._power import check_rates, power_at, valid_plan
from jaxcnd.stats._inversion import Transform
from jaxcnd.stats._shared._arguments import Alternative, CountNoise, check_noise, largest_size
from jaxcnd.stats._shared._sizes import bisect_size, narrow_size, size_past_dips, with_implicit_grad
from jaxcnd.stats._shared._thresholds import critical_cuts, cuts, smooth_distance

_LARGEST_SEARCH = 2.0**32
"""A power at this size sums about a million terms, and a search takes some fifty powers."""
_STRIDE = 1 / 16
"""The most that the mean count moves between two sizes that the walk looks at."""
_WORK, _FEWEST_STEPS, _MOST_STEPS = 2e5, 64, 4096
"""A step's cost goes as the count's standard deviation. These limit the walk to some seconds."""
_NUMPY_BUDGET, _NUMPY_BUDGET_IF_WHOLE = 500, 15
"""For each standard deviation NumPy takes 2 ms, and with whole noise, whose walk is long, 30 to
100. A search is seldom repeated, so it may have a second."""
_USUAL_SCORE = 2.8
"""The effect, in standard errors, that has power 0.8 in a two-sided test at level 0.05."""
_HARMONICS = np.arange(1.0, 9)
"""The multiples of 2 pi at which a noise's cf shows that it favours whole numbers."""
_TOGETHER = 4096
"""Searches that an accelerator makes at once: at 64 terms each, a thread for all it can hold. All
wait for the longest, so a CPU takes them in turn."""


def binomial_sample_size(
    p: Real,
    true_p: Real,
    noise: CountNoise,
    power: Real = 0.8,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> Array:
    """Return the least ``n`` from which on ``binomial_test`` has the power at every size.

    Power can dip as ``n`` grows, so some smaller sizes may have it too.

    Args:
        p: The rate under the null hypothesis.
        true_p: The true rate.
        noise: The noise that will be added to the count. For an integer release, its
            whole noise.
        power: The least chance of rejecting.
        alpha: The test's level.
        alternative: "two-sided", or "less" or "greater" for a true rate below or above ``p``.
        sensitivity: The factor by which the noise will be multiplied, as in ``release``.

    Returns:
        A whole number as a float, or as NumPy float64 if float32 cannot hold it. Its derivative is
        that of a smooth curve through such sizes.

    Guarantee:
        The power is that of ``binomial_power``. Where the count's standard deviation is in the
        hundreds and the noise is integer or nearly so, the result may be up to 0.3% above the
        least. No data are read, so no privacy is spent.

    References:
        Awan and Vadhan (2023), Theorem 4.8, for the test.

    Examples:
        >>> noise = jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0))
        >>> print(jaxcnd.stats.binomial_sample_size(0.02, 0.08, noise, alternative="greater"))
        115.0
    """
    noise = check_noise(noise, sensitivity, alternative)
    p, true_p, sign, rate_eps = check_rates(p, true_p)
    power, alpha = LEVEL.check("power", power), LEVEL.check("alpha", alpha)
    args = p, true_p, sign, rate_eps, noise, power, alpha
    budget = _NUMPY_BUDGET_IF_WHOLE if is_whole(noise) else _NUMPY_BUDGET
    n = entry.run(
        _sample_size,
        *args,
        narrow=narrow_size,
        numpy_up_to=numpy_batch(budget, _rough_variance, p, true_p),
        alternative=alternative,
    )
    if not pytrees.is_traced(n) and np.isnan(n).any():
        raise ValueError(
            f"No n up to {_LARGEST_SEARCH:.2g} has that power. true_p must be further from p, "
            "and on the side that a one-sided alternative names."
        )
    return n


def _rough_variance(p: np.ndarray, true_p: np.ndarray) -> np.ndarray:
    """Guess the count's variance at the answer, by the normal approximation without noise."""
    n = (_USUAL_SCORE / (true_p - p)) ** 2 * p * (1 - p)
    return binomial_variance(n, p)


class _SizeRange(NamedTuple):
    """A count at any of several sizes, with each tail taken from the size that is worst for it."""

    for_below: NoisyCount
    for_above: NoisyCount

    @property
    def tail(self) -> Tail:
        return self.for_below.tail

    @property
    def mean(self) -> Array:
        return (self.for_below.mean + self.for_above.mean) / 2

    @property
    def mean_rounding(self) -> Array:
        roundings = self.for_below.mean_rounding, self.for_above.mean_rounding
        return xp.maximum(*roundings) + xp.abs(self.for_above.mean - self.for_below.mean)

    def outside(
        self, below: Array | None, above: Array | None, centre: Array | None = None
    ) -> Array:
        centre = self.mean if centre is None else centre
        low = 0.0 if below is None else self.for_below.outside(below, None, centre)
        return xp.add(low, 0.0 if above is None else self.for_above.outside(None, above, centre))


class _Study(NamedTuple):
    """All that the power depends on, but the size and the alternative."""

    tail: Tail
    p: Array
    true_p: Array
    sign: Array
    rate_eps: Array
    alpha: Array

    def noisy(self, n: Array, rate: Array) -> NoisyCount:
        return NoisyCount(self.tail, n, rate, self.sign, self.rate_eps)

    def smooth_power(self, n: Array, alternative: Alternative) -> Array:
        """Return the power, or with whole noise the least that rounding the cuts could leave."""
        null = self.noisy(n, self.p)
        distance = smooth_distance(null, self.alpha, null.reach(self.alpha), alternative)
        distance += self.tail.is_whole * (-1 if alternative == "less" else 1)
        return self.noisy(n, self.true_p).outside(*cuts(distance, alternative), null.mean)

    def least_power(self, low: Array, high: Array, alternative: Alternative) -> Array:
        """Bound the power at sizes ``low`` to ``high``. Without jumps, one stands for all."""
        if not self.tail.is_whole:
            return power_at(self.noisy(low, self.p), self.true_p, self.alpha, alternative)
        less, more = xp.where(self.sign > 0, low, high), xp.where(self.sign > 0, high, low)
        null = _SizeRange(self.noisy(less, self.p), self.noisy(more, self.p))
        truth = _SizeRange(self.noisy(more, self.true_p), self.noisy(less, self.true_p))
        reach = self.noisy(high, self.p).reach(self.alpha)
        return truth.outside(*critical_cuts(null, self.alpha, reach, alternative), null.mean)

    def deviation(self, n: Array) -> Array:
        return xp.sqrt(n * self.p * (1 - self.p))

    def longest_dip(self, n: Array, alternative: Alternative) -> Array:
        """Return how many sizes past ``n`` may have less ``smooth_power`` than it has."""
        ripple = 1 / xp.maximum(self.deviation(n), 1)
        if alternative == "two-sided" and not self.tail.is_whole:
            # Noise that favours whole numbers shares the level out unevenly between the two cuts.
            angles = xp.asarray(2 * np.pi * _HARMONICS, n.dtype)
            ripple += 4 * xp.sum(xp.abs(Transform(self.tail, n).cf(angles)) / angles)
        # The ripple is in counts, on which the effect gains at half its own pace or more.
        return xp.ceil(2 * ripple / xp.maximum(xp.abs(self.true_p - self.p), 1 / (2 * n)))


def _search(study: _Study, wanted: Array, alternative: Alternative) -> Array:
    """Return the size, or infinity if there is none."""
    most = xp.full_like(wanted, min(_LARGEST_SEARCH, largest_size(wanted.dtype)))
    crossing = bisect_size(lambda n: study.smooth_power(n, alternative) >= wanted, most)
    n = xp.where(xp.isfinite(crossing), crossing, 1.0)
    top = xp.minimum(n + study.longest_dip(n, alternative), most)
    bottom = xp.ones_like(n) if study.tail.is_whole else n
    stride = xp.ceil(_STRIDE / xp.maximum(xp.maximum(study.p, study.true_p), 1 / most))
    most_steps = xp.clip(_WORK / (1 + study.deviation(n)), _FEWEST_STEPS, _MOST_STEPS)

    def all_enough(low: Array, high: Array) -> Array:
        return study.least_power(low, high, alternative) >= wanted

    n = size_past_dips(all_enough, top, bottom, stride, most_steps)
    return xp.where(xp.isfinite(crossing), n, xp.inf)


def _sample_size(
    p: Array,
    true_p: Array,
    sign: Array,
    rate_eps: Array,
    noise: Noise,
    power: Array,
    alpha: Array,
    alternative: Alternative,
) -> Array:
    def one(wanted: Array, tail: Tail, *numbers: Array) -> Array:
        study = _Study(tail, *numbers)
        n = _search(*xlax.stop_gradient((study, wanted)), alternative)
        smooth = functools.partial(study.smooth_power, alternative=alternative)
        found = xp.isfinite(n)
        return poison(with_implicit_grad(xp.where(found, n, 1.0), smooth, wanted), found)

    tail = tail_of(noise, p)
    studies = tail, p, true_p, sign, rate_eps, alpha
    n = pytrees.map_members(one, power, *studies, on_accelerator=_TOGETHER)
    return poison(n, valid_plan(tail, p, true_p, alpha) & LEVEL.contains(power))
