"""The uniformly most powerful unbiased private test of one proportion."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, PROBABILITY, Real, static_count
from jaxcnd._jax import entry, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import pmf, roots, special
from jaxcnd.noise import Noise, Tail, require_noise, tail_of
from jaxcnd.stats._shared._precision import precision_for
from jaxcnd.stats._shared._thresholds import critical_distance

_LARGEST_SIZE = 10**6
"""The rule has an entry for each count, and a nested search sums over them all."""


class UnbiasedRule(NamedTuple):
    """The test function ``phi[x] = F(|x - k| - s)``, where ``F`` is the cdf of the noise.

    Attributes:
        phi: The chance of rejecting at each true count from 0 to ``n``, on a last axis.
        k: The centre, at which rejecting is least likely.
        s: The distance from ``k`` at which that chance is one half.
    """

    phi: Array
    k: Array
    s: Array


def binomial_umpu(n: int, p: Real, noise: Noise, alpha: Real = 0.05) -> UnbiasedRule:
    """Return the uniformly most powerful unbiased f-DP test of ``p`` against any other rate.

    It is not a function of the noisy count: it needs a release of its own, for this ``p`` and
    ``alpha``. ``free_statistic`` makes that release and ``free_pvalue`` gives its p-value. From a
    noisy count, use ``method="unbiased"`` in ``binomial_test`` and ``binomial_interval``.

    Args:
        n: The number of trials, a concrete integer of at most a million.
        p: The rate under the null hypothesis.
        noise: A canonical noise for the guarantee ``f``.
        alpha: The test's level.

    Returns:
        An ``UnbiasedRule``.

    Guarantee:
        Rejecting with chance ``phi[x]`` at the true count ``x`` is f-DP and has size ``alpha``.
        Among f-DP tests of that level that reject every other rate with chance at least ``alpha``,
        none has more power at any rate.

    References:
        Awan and Vadhan (2023), Corollary 4.3 and Remark 4.10.

    Examples:
        >>> print(f"{jaxcnd.stats.binomial_umpu(8, 0.3, jaxcnd.Tulap(1.0)).phi[0]:.4f}")
        0.1725
    """
    require_noise(noise)
    n = static_count("n", n, most=_LARGEST_SIZE)
    p, alpha = PROBABILITY.check("p", p), LEVEL.check("alpha", alpha)
    args = p, noise, alpha
    return entry.run(_umpu, *args, precision=precision_for(args, data=[p]), n=n)


def _umpu(p: Array, noise: Noise, alpha: Array, n: int) -> UnbiasedRule:
    # The searches' derivatives are traced later, when a tracer that they closed over is gone.
    counts: Any = np.arange(n + 1, dtype=p.dtype)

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
        ends = jnp.zeros_like(p), jnp.full_like(p, n)
        k, _ = roots.solve(falling_power, (tail, p, alpha), *ends, special.eps(p))
        # At either end of the range there is only one direction to test.
        k = jnp.where((p == 0) | (p == 1), n * p, k)
        s = threshold(tail, p, alpha, k)
        ok = tail.valid() & PROBABILITY.contains(p) & LEVEL.contains(alpha)
        return UnbiasedRule(*(poison(x, ok) for x in (rule(tail, k, s), k, s)))

    return pytrees.map_members(one, tail_of(noise, p), p, alpha)
