"""Plan a test of one proportion: its exact power, and the size that reaches a power."""

import functools

from jax import Array

from jaxcnd._numerics import (
    LEVEL,
    PROBABILITY,
    Real,
    frozen,
    map_members,
    numpy_first,
    poison,
    promote,
    special,
    xp,
)
from jaxcnd.noise import Noise, Tail, tail_of
from jaxcnd.stats._binomial_count import NoisyCount
from jaxcnd.stats._shared import (
    BATCH,
    Alternative,
    CountNoise,
    analyse,
    batch_size_for,
    check_noise,
    check_size,
    critical_cuts,
    find_size,
    fold_rate,
    largest_size,
    least_size,
    rounding_of,
    valid_size,
)

_LARGEST_SEARCH = 2.0**32
"""A power at this size sums about a million terms, and a search takes some fifty powers."""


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
    """Return the exact chance that ``binomial_test`` rejects ``p`` when the rate is ``true_p``.

    >>> print(f"{jaxcnd.stats.binomial_power(100, 0.5, 0.5, jaxcnd.Tulap(1.0)):.4f}")
    0.0500
    """
    noise = check_noise(noise, sensitivity, alternative)
    n, rates = check_size("n", n), _check_rates(p, true_p)
    power = functools.partial(_power, alternative=alternative, together=batch_size_for(n, BATCH))
    return analyse(power, n, *rates, noise, LEVEL.check("alpha", alpha), data=rates[:2], sizes=[n])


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
    """Return the ``n``, as a float, at which ``binomial_power`` reaches ``power``.

    One-sided power never falls as ``n`` grows, so this is the least such ``n``. Two-sided power,
    or any with whole noise, can dip; the result has the power and ``n - 1`` does not. An ``n`` that
    float32 cannot hold comes back as NumPy float64.
    """
    noise = check_noise(noise, sensitivity, alternative)
    rates = _check_rates(p, true_p)
    levels = LEVEL.check("power", power), LEVEL.check("alpha", alpha)
    search = functools.partial(_sample_size, alternative=alternative)
    hopeless = (
        f"No n up to {_LARGEST_SEARCH:.2g} has that power. true_p must be further from p, "
        "and on the side that a one-sided alternative names."
    )
    return find_size(search, *rates, noise, *levels, otherwise=hopeless)


def _check_rates(p: Real, true_p: Real) -> tuple[Array, Array, Array, float]:
    """Return both rates, of failures where ``p`` is above 1/2, and a null's sign and unit."""
    p, true_p = PROBABILITY.check("p", p), PROBABILITY.check("true_p", true_p)
    folded, sign = fold_rate(p)
    return folded, fold_rate(true_p, like=p)[0], sign, rounding_of(p)


def _power_at(null: NoisyCount, true_p: Array, alpha: Array, alternative: Alternative) -> Array:
    both = critical_cuts(null, alpha, null.reach(alpha), alternative)
    return special.at_most(null._replace(p=true_p).outside(*both, centre=null.mean), 1.0)


def _valid(tail: Tail, p: Array, true_p: Array, alpha: Array) -> Array:
    rates = PROBABILITY.contains(p) & PROBABILITY.contains(true_p)
    return tail.valid() & rates & LEVEL.contains(alpha)


@numpy_first("alternative", "together")
def _power(
    n: Array,
    p: Array,
    true_p: Array,
    sign: Array,
    unit: Array,
    noise: Noise,
    alpha: Array,
    alternative: Alternative,
    together: int | None,
) -> Array:
    def one(tail: Tail, n: Array, p: Array, true_p: Array, sign: Array, alpha: Array) -> Array:
        return _power_at(NoisyCount(tail, n, p, sign, unit), true_p, alpha, alternative)

    n, p, true_p, sign, unit, noise, alpha = promote(n, p, true_p, sign, unit, noise, alpha)
    tail, safe_n = tail_of(noise, p), xp.where(valid_size(n), n, 1.0)
    power = map_members(one, tail, safe_n, p, true_p, sign, alpha, batch_size=together)
    return poison(power, valid_size(n) & _valid(tail, p, true_p, alpha))


@numpy_first("alternative")
def _sample_size(
    p: Array,
    true_p: Array,
    sign: Array,
    unit: Array,
    noise: Noise,
    power: Array,
    alpha: Array,
    alternative: Alternative,
) -> Array:
    def search(
        tail: Tail, p: Array, true_p: Array, sign: Array, power: Array, alpha: Array
    ) -> Array:
        def is_enough(n: Array) -> Array:
            return (
                _power_at(NoisyCount(tail, n, p, sign, unit), true_p, alpha, alternative) >= power
            )

        return least_size(is_enough, xp.full_like(p, min(_LARGEST_SEARCH, largest_size(p.dtype))))

    p, true_p, sign, noise, power, alpha = frozen(promote(p, true_p, sign, noise, power, alpha))
    tail = tail_of(noise, p)
    n = map_members(search, tail, p, true_p, sign, power, alpha)
    return poison(n, xp.isfinite(n) & _valid(tail, p, true_p, alpha) & LEVEL.contains(power))
