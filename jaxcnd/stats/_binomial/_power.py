"""The exact power of the test of one proportion.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, PROBABILITY, Real
from jaxcnd._jax import entry, pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import special
from jaxcnd.noise import Noise, Tail, tail_of
from jaxcnd.stats._binomial._count import NoisyCount, binomial_variance, numpy_batch
from jaxcnd.stats._shared._arguments import (
    Alternative,
    CountNoise,
    check_noise,
    check_size,
    no_grad_if_whole,
    valid_size,
)
from jaxcnd.stats._shared._precision import eps_of, fold_rate, precision_for
from jaxcnd.stats._shared._thresholds import BATCH, batch_size_for, critical_cuts

_NUMPY_BUDGET = 6e3
"""NumPy takes 50 microseconds for each standard deviation."""


def binomial_power(
    n: Real,
    p: Real,
    true_p: Real,
    noise: CountNoise,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> Array:
    """Return the chance that ``binomial_test`` rejects ``p`` when the rate is ``true_p``.

    Args:
        n: The number of trials.
        p: The rate under the null hypothesis.
        true_p: The true rate.
        noise: The noise that will be added to the count. For an integer release, its
            whole noise.
        alpha: The test's level.
        alternative: "two-sided", or "less" or "greater" for a true rate below or above ``p``.
        sensitivity: The factor by which the noise will be multiplied, as in ``release``.

    Returns:
        The power of the test with ``method="distance"``.

    Guarantee:
        It is summed over the counts, with no simulation or normal approximation. No data are read,
        so no privacy is spent.

    References:
        Awan and Vadhan (2023), Theorem 4.8, for the test.

    Examples:
        >>> print(f"{jaxcnd.stats.binomial_power(100, 0.5, 0.65, jaxcnd.Tulap(1.0)):.4f}")
        0.8340
    """
    noise = check_noise(noise, sensitivity, alternative)
    n = no_grad_if_whole(noise, check_size("n", n))
    p, true_p, sign, rate_eps = check_rates(p, true_p)
    args = n, p, true_p, sign, rate_eps, noise, LEVEL.check("alpha", alpha)
    return entry.run(
        _power,
        *args,
        precision=precision_for(args, data=[p, true_p], sizes=[n]),
        numpy_up_to=numpy_batch(_NUMPY_BUDGET, _larger_variance, n, p, true_p),
        alternative=alternative,
        batch_size=batch_size_for(n, BATCH),
    )


def _larger_variance(n: np.ndarray, p: np.ndarray, true_p: np.ndarray) -> np.ndarray:
    return np.maximum(binomial_variance(n, p), binomial_variance(n, true_p))


def check_rates(p: Real, true_p: Real) -> tuple[Array, Array, Array, float]:
    """Return both rates, of failures where ``p`` is above 1/2, and ``sign`` and ``rate_eps``."""
    p, true_p = PROBABILITY.check("p", p), PROBABILITY.check("true_p", true_p)
    folded, sign = fold_rate(p)
    return folded, fold_rate(true_p, like=p)[0], sign, eps_of(p)


def power_at(null: NoisyCount, true_p: Array, alpha: Array, alternative: Alternative) -> Array:
    both = critical_cuts(null, alpha, null.reach(alpha), alternative)
    return special.at_most(null._replace(p=true_p).outside(*both, centre=null.mean), 1.0)


def valid_plan(tail: Tail, p: Array, true_p: Array, alpha: Array) -> Array:
    rates = PROBABILITY.contains(p) & PROBABILITY.contains(true_p)
    return tail.valid() & rates & LEVEL.contains(alpha)


def _power(
    n: Array,
    p: Array,
    true_p: Array,
    sign: Array,
    rate_eps: Array,
    noise: Noise,
    alpha: Array,
    alternative: Alternative,
    batch_size: int | None,
) -> Array:
    def one(tail: Tail, n: Array, p: Array, true_p: Array, sign: Array, alpha: Array) -> Array:
        return power_at(NoisyCount(tail, n, p, sign, rate_eps), true_p, alpha, alternative)

    tail, safe_n = tail_of(noise, p), xp.where(valid_size(n), n, 1.0)
    power = pytrees.map_members(one, tail, safe_n, p, true_p, sign, alpha, batch_size=batch_size)
    return poison(power, valid_size(n) & valid_plan(tail, p, true_p, alpha))
