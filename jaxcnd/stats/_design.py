"""Planning a test of one proportion: exact power, sample size, and the best unbiased rule."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import pmf, special
from jaxcnd._numerics.checks import LEVEL, PROBABILITY, Real, poison, static_count
from jaxcnd._numerics.loops import anywhere
from jaxcnd._numerics.precision import call_widened, promote, rounded
from jaxcnd._numerics.roots import solve
from jaxcnd._numerics.tree import is_traced, map_members
from jaxcnd.noise import Noise
from jaxcnd.noise._base import require_noise
from jaxcnd.stats._binomial import outside
from jaxcnd.stats._common import (
    BATCH,
    check_size,
    check_test,
    critical_distance,
    cuts,
    jit_static,
    largest_size,
    tail_of,
    valid_size,
)
from jaxcnd.stats._counts import (
    analyse,
    fold_rate,
)
from jaxcnd.tradeoffs._tail import Tail

_LARGEST_SEARCH = 2.0**32
"""A power at this size sums about a million terms, and a search takes some fifty powers."""


def binomial_power(
    n: Real, p: Real, true_p: Real, noise: Noise, alpha: Real = 0.05, alternative: str = "two-sided"
) -> Array:
    """Return the exact chance that ``binomial_test`` rejects ``p`` when the rate is ``true_p``.

    >>> print(f"{jaxcnd.stats.binomial_power(100, 0.5, 0.5, jaxcnd.Tulap(1.0)):.4f}")
    0.0500
    """
    check_test(noise, alternative)
    n, rates = check_size("n", n), _check_rates(p, true_p)
    power = functools.partial(_power, alternative=alternative)
    return analyse(power, n, *rates, noise, LEVEL.check("alpha", alpha), data=rates[:2], sizes=[n])


def binomial_sample_size(
    p: Real,
    true_p: Real,
    noise: Noise,
    power: Real = 0.8,
    alpha: Real = 0.05,
    alternative: str = "two-sided",
) -> Array:
    """Return the ``n``, as a float, at which ``binomial_power`` reaches ``power``.

    One-sided power never falls as ``n`` grows, so this is the least such ``n``. Two-sided power
    can dip a little; the result has the power and ``n - 1`` does not. An ``n`` that float32 cannot
    hold comes back as NumPy float64.
    """
    check_test(noise, alternative)
    rates = _check_rates(p, true_p)
    levels = LEVEL.check("power", power), LEVEL.check("alpha", alpha)
    search = functools.partial(_sample_size, alternative=alternative)
    n = call_widened(search, *rates, noise, *levels, narrow=_without_rounding)
    if not is_traced(n) and np.isnan(n).any():
        raise ValueError(
            f"No n up to {_LARGEST_SEARCH:.2g} has that power. true_p must be further from p, "
            "and on the side that a one-sided alternative names."
        )
    return n


def _check_rates(p: Real, true_p: Real) -> tuple[Real, Real, Real]:
    """Return both rates, of failures where ``p`` is above 1/2, and the sign that says so."""
    p, true_p = PROBABILITY.check("p", p), PROBABILITY.check("true_p", true_p)
    folded, sign = fold_rate(p)
    return folded, fold_rate(true_p, like=p)[0], sign


def _without_rounding(n: np.ndarray) -> Any:
    return rounded(n) if np.all(n.astype(np.float32) == n) else n[()]


class UnbiasedRule(NamedTuple):
    """``phi[x] = F(|x - k| - s)`` is the chance of rejecting at the true count ``x``."""

    phi: Array
    k: Array
    s: Array


def binomial_umpu(n: int, p: Real, noise: Noise, alpha: Real = 0.05) -> UnbiasedRule:
    """Return the uniformly most powerful unbiased f-DP test of ``p`` against any other rate.

    It is not a function of the noisy count: it needs a release of its own, for this ``p`` and
    ``alpha``. ``free_statistic`` makes that release and ``free_pvalue`` gives its p-value. From
    a noisy count, use ``method="unbiased"`` in ``binomial_test`` and ``binomial_interval``.

    >>> print(f"{jaxcnd.stats.binomial_umpu(8, 0.3, jaxcnd.Tulap(1.0)).phi[0]:.4f}")
    0.1725
    """
    require_noise(noise)
    n = static_count("n", n, most=10**6)
    p, alpha = PROBABILITY.check("p", p), LEVEL.check("alpha", alpha)
    return analyse(functools.partial(_umpu, n=n), p, noise, alpha, data=[p])


def _power_at(
    tail: Tail, n: Array, p: Array, true_p: Array, sign: Array, alpha: Array, alternative: str
) -> Array:
    def size(params: Any, distance: Array) -> Array:
        tail, n, p, sign = params
        return outside(tail, n, p, *cuts(distance, alternative), sign)

    reach = pmf.spread(n, p, -jnp.log(jnp.minimum(alpha, 1 - alpha) / 4))
    distance = critical_distance(size, (tail, n, p, sign), tail, alpha, reach, alternative)
    below, above = (
        None if cut is None else cut + sign * n * (p - true_p)
        for cut in cuts(distance, alternative)
    )
    return special.at_most(outside(tail, n, true_p, below, above, sign), 1.0)


def _valid(tail: Tail, p: Array, true_p: Array, alpha: Array) -> Array:
    return (
        tail.valid()
        & PROBABILITY.contains(p)
        & PROBABILITY.contains(true_p)
        & LEVEL.contains(alpha)
    )


@jit_static("alternative")
def _power(
    n: Array, p: Array, true_p: Array, sign: Array, noise: Noise, alpha: Array, alternative: str
) -> Array:
    n, p, true_p, sign, noise, alpha = promote(n, p, true_p, sign, noise, alpha)
    tail, one = tail_of(noise, p), functools.partial(_power_at, alternative=alternative)
    power = map_members(
        one, tail, jnp.where(valid_size(n), n, 1.0), p, true_p, sign, alpha, batch_size=BATCH
    )
    return poison(power, valid_size(n) & _valid(tail, p, true_p, alpha))


@jit_static("alternative")
def _sample_size(
    p: Array, true_p: Array, sign: Array, noise: Noise, power: Array, alpha: Array, alternative: str
) -> Array:
    def search(
        tail: Tail, p: Array, true_p: Array, sign: Array, power: Array, alpha: Array
    ) -> Array:
        """Grow ``n`` until it is enough, then bisect."""
        most = min(_LARGEST_SEARCH, largest_size(p.dtype))

        def step(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            few, enough = bracket
            n = jnp.where(
                jnp.isinf(enough), jnp.minimum(4 * few + 1, most), jnp.ceil((few + enough) / 2)
            )
            reached = _power_at(tail, n, p, true_p, sign, alpha, alternative) >= power
            return jnp.where(reached, few, n), jnp.where(reached, n, enough)

        def unfinished(bracket: tuple[Array, Array]) -> Array:
            return anywhere((bracket[1] - bracket[0] > 1) & (bracket[0] < most))

        return lax.while_loop(unfinished, step, (jnp.zeros_like(p), jnp.full_like(p, jnp.inf)))[1]

    frozen = lax.stop_gradient(promote(p, true_p, sign, noise, power, alpha))
    p, true_p, sign, noise, power, alpha = frozen
    tail = tail_of(noise, p)
    n = map_members(search, tail, p, true_p, sign, power, alpha)
    return poison(n, jnp.isfinite(n) & _valid(tail, p, true_p, alpha) & LEVEL.contains(power))


@jit_static("n")
def _umpu(p: Array, noise: Noise, alpha: Array, n: int) -> UnbiasedRule:
    p, noise, alpha = promote(p, noise, alpha)
    counts = jnp.arange(n + 1, dtype=p.dtype)

    def rule(tail: Tail, k: Array, s: Array) -> Array:
        return tail.cdf(jnp.abs(counts - k) - s)

    def threshold(tail: Tail, p: Array, alpha: Array, k: Array) -> Array:
        def size(params: Any, s: Array) -> Array:
            tail, null, k = params
            return jnp.sum(null * rule(tail, k, s))

        null = pmf.binomial_pmf(counts, jnp.full_like(p, n), p)
        return critical_distance(size, (tail, null, k), tail, alpha, jnp.full_like(p, n), "greater")

    def falling_power(params: Any, k: Array) -> Array:
        tail, p, alpha = params
        steps = jnp.diff(rule(tail, k, threshold(tail, p, alpha, k)))
        return -jnp.sum(pmf.binomial_pmf(counts[:-1], jnp.full_like(p, n - 1), p) * steps)

    def one(tail: Tail, p: Array, alpha: Array) -> UnbiasedRule:
        k, _ = solve(
            falling_power, (tail, p, alpha), jnp.zeros_like(p), jnp.full_like(p, n), special.eps(p)
        )
        # At either end of the range there is only one direction to test.
        k = jnp.where((p == 0) | (p == 1), n * p, k)
        s = threshold(tail, p, alpha, k)
        return UnbiasedRule(
            *(poison(x, _valid(tail, p, p, alpha)) for x in (rule(tail, k, s), k, s))
        )

    return map_members(one, tail_of(noise, p), p, alpha)
