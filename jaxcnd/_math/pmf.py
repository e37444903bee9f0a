"""The binomial distribution at any size, and sums over the window where its mass lies.

The pmf is Loader's saddle-point form, which does not cancel as a difference of log-gammas does.

Runs in NumPy or JAX.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, batched, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import custom_jvp, usual_promotion
from jaxcnd._math import loops, special

_BLOCK, _WALK = 32, 8
"""Counts summed at a time on each side, and counts that a quantile's walk passes at a time."""
_NUMPY_BLOCK = 4096
"""NumPy knows a sum's length, and takes it in few turns, of arrays that stay in cache."""
_NUMPY_TERMS = 1 << 16
"""Terms that NumPy takes at a time from a batch of sums."""
_TABLED = 16
"""Below this count Stirling's series has not reached float64's rounding, so a table serves."""
_NEAR_MEAN = 0.1
"""Within this relative distance of the mean the deviance cancels, and is summed as a series."""
_WIDEST_WALK = 25.0
"""From this variance on, four terms of the quantile's expansion have its cdf to within 7e-6."""
_BULK_E_FOLDS = 13.0, 21.0
"""By precision, the tail that a sum leaves out: a tenth of its documented error or less."""


def _exact_stirling_error(k: int) -> float:
    return math.lgamma(k + 1) - (k + 0.5) * math.log(k) + k - special.LOG_SQRT_2PI


_STIRLING_ERRORS = np.array([0.0, *map(_exact_stirling_error, range(1, _TABLED))])


def _stirling_error(k: Array) -> Array:
    inverse = 1 / k
    series = special.horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse**2) * inverse
    index = xp.minimum(k, _TABLED - 1).astype(np.int32)
    table = xlax.at(xp.asarray(_STIRLING_ERRORS, k.dtype))[index].get()
    return xp.where(k < _TABLED, table, series)


def _deviance(count: Array, mean: Array, excess: Array) -> Array:
    """Return ``count * log(count / mean) - excess``, where ``excess = count - mean``."""
    v = excess / (count + mean)
    square = v * v
    terms = square * special.horner([1 / j for j in range(3, 19, 2)], square)
    series = excess * v + 2 * count * v * terms
    return xp.where(xp.abs(v) < _NEAR_MEAN, series, count * xp.log(count / mean) - excess)


def deviation(count: Array, n: Array, p: Array) -> Array:
    """Return ``count - n p``, measured from whichever end keeps the product small."""
    return xp.where(p > 0.5, n * (1 - p) - (n - count), count - n * p)


@usual_promotion()
def binomial_pmf(count: Array, n: Array, p: Array) -> Array:
    """Return ``P(X = count)``, which is zero outside 0..n."""
    inner = (count > 0) & (count < n) & (p > 0) & (p < 1)
    x, size, rate = xp.where(inner, count, 1.0), xp.where(inner, n, 2.0), xp.where(inner, p, 0.5)
    excess = deviation(x, size, rate)
    exponent = _stirling_error(xp.maximum(n, 1)) - _stirling_error(x) - _stirling_error(size - x)
    exponent -= _deviance(x, size * rate, excess) + _deviance(size - x, size * (1 - rate), -excess)
    interior = xp.exp(exponent) * special.rsqrt(2 * math.pi * x * ((size - x) / size))

    none = xp.where(p < 1, xp.exp(n * xp.log1p(-xp.where(p < 1, p, 0.0))), n == 0)
    every = xp.where(p > 0, xp.exp(n * xp.log(xp.where(p > 0, p, 1.0))), n == 0)
    at_ends = xp.where(count == 0, none, xp.where(count == n, every, 0.0))
    if not backend.is_numpy():
        # As a rate leaves 0 or 1, the count next to the certain one gains mass at once.
        next_to_none, next_to_every = (p == 0) & (count == 1), (p == 1) & (count == n - 1)
        gained = xp.where(next_to_none, n * p, xp.where(next_to_every, n * (1 - p), 0.0))
        at_ends += special.tangent_only(gained)
    return xp.where(inner, interior, at_ends)


@custom_jvp
@usual_promotion()
def binomial_pmf_outward(counts: Array, n: Array, p: Array) -> Array:
    """Like ``binomial_pmf``, for the counts of ``sum_around``: a run upward, then one downward.

    All but the first of each run come from the ratios of neighbours, which only shrink.
    """
    runs = counts.reshape(2, -1)
    first, up, down = binomial_pmf(runs[:, 0], n, p), runs[0, 1:], runs[1, 1:]
    rises = xp.where(up > n, 0.0, (n + 1 - up) / up * (p / (1 - p)))
    falls = xp.where(down < 0, 0.0, (down + 1) / (n - down) * ((1 - p) / p))
    ratios = xp.concatenate([first[:1], rises, first[1:], falls])
    return xp.cumprod(ratios.reshape(2, -1), axis=-1).ravel()


@binomial_pmf_outward.defjvp
def _outward_jvp(primals: Any, tangents: Any) -> Any:
    # The ratios have no slope at a rate of 0 or 1, and that of their product is slow to compile.
    return jax.jvp(functools.partial(binomial_pmf, primals[0]), primals[1:], tangents[1:])


def hypergeometric_pmf(count: Array, m: Array, n: Array, total: Array) -> Array:
    """Return the chance that ``count`` of ``total`` successes fall among the ``m`` of ``m + n``."""
    p = total / (m + n)
    return (
        binomial_pmf(count, m, p)
        * binomial_pmf(total - count, n, p)
        / binomial_pmf(total, m + n, p)
    )


def spread(n: Array, p: Array, log_odds: Any) -> Array:
    """Return a distance that the count exceeds, each way, with chance under ``exp(-log_odds)``."""
    # Bernstein's inequality, which also holds for draws without replacement.
    return log_odds / 3 + xp.sqrt(log_odds**2 / 9 + 2 * n * p * (1 - p) * log_odds)


def plausible_rates(count: Array, n: Array, margin: Array, log_odds: Any) -> tuple[Array, Array]:
    """Return bounds on the rates whose mean is within ``margin + spread`` of ``count``."""

    def score_bound(side: int) -> Array:
        x = xp.clip(count + side * (margin + 2 * log_odds / 3), 0, n)
        root = xp.sqrt(2 * log_odds * x * (1 - x / n) + log_odds**2)
        bound = xp.clip((x + log_odds + side * root) / (n + 2 * log_odds), 0, 1)
        return xp.where(x == n * (side > 0), float(side > 0), bound)

    return score_bound(-1), score_bound(1)


def reach(n: Array, p: Array, cut: Any) -> Array:
    """Return how far from the mean counts matter, to weights that level off at ``cut``."""
    n, p, cut = xlax.stop_gradient((n, p, cut))
    bulk = spread(n, p, special.by_precision(p, *_BULK_E_FOLDS))
    return xp.minimum(bulk + xp.abs(cut), spread(n, p, -math.log(special.tiny(p))))


def sum_around(
    term: Callable[[Any, Array], Array], params: Any, mean: Array, reach: Array
) -> Array:
    """Sum ``term(params, counts)`` over the whole numbers within at least ``reach`` of ``mean``.

    Working outward makes the counts depend on ``mean`` alone, so a batch that shares it also
    shares its pmf.
    """
    if isinstance(reach, batched.Batched):
        is_short = reach < np.nan_to_num(reach.values, posinf=0).max() / 2
        if is_short.values.any():
            # Sums that go together are all as long as the longest, so the short ones go apart.
            apart = functools.partial(sum_around, term, params, mean, reach)
            return xlax.cond(is_short, apart, apart)
    block = _numpy_block(reach) if backend.is_numpy() else _BLOCK

    def step(fixed: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (params, centre, _), (covered, total) = fixed, state
        offsets = covered + xp.arange(block, dtype=centre.dtype)
        counts = xlax.stop_gradient(centre + xp.concatenate([offsets, -1 - offsets]))
        return covered + block, total + term(params, counts)

    def unfinished(fixed: Any, state: tuple[Array, Array]) -> Array:
        return state[0] <= fixed[2] + 1

    def summed() -> Array:
        start = xp.zeros((), mean.dtype), xp.zeros(2 * block, mean.dtype)
        covered, total = loops.iterate(step, unfinished, (params, xp.round(mean), reach), start)
        return poison(total.sum(), covered > reach)

    return batched.in_groups(summed, _NUMPY_TERMS // (2 * block))


def _numpy_block(reach: Array) -> int:
    """Cover the counts that a compiled sum would, in equal turns."""
    each = reach.values if isinstance(reach, batched.Batched) else reach
    blocks = 1 + int(np.nan_to_num(each + 1, posinf=0).max()) // _BLOCK
    turns = math.ceil(blocks * _BLOCK / _NUMPY_BLOCK)
    return _BLOCK * math.ceil(blocks / turns)


@usual_promotion()
def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    """Return the least count whose cdf reaches ``u``, in about ``12 sqrt(n p (1 - p))`` steps."""
    mirrored = p > 0.5
    p, u = xp.where(mirrored, 1 - p, p), xp.where(mirrored, 1 - u, u)
    bulk = reach(n, p, 0.0)
    first, last = xp.maximum(xp.floor(n * p - bulk), 0), xp.minimum(xp.ceil(n * p + bulk), n)
    odds = p / (1 - p)

    def step(state: Any) -> Any:
        k, pmf, left, count = state
        # Scaling both sides by each denominator leaves one division for the whole block.
        unit, scale = 1 / (k + 1), xp.ones_like(k)
        for j in range(_WALK):
            left = left - pmf
            count = count + ((left > 0) & (k + j < last))
            growth = (k + (j + 1)) * unit
            pmf, left, scale = pmf * (odds * unit) * (n - k - j), left * growth, scale * growth
        return k + _WALK, pmf / scale, left / scale, count

    def unfinished(state: Any) -> Array:
        return xp.any((state[2] > 0) & (state[0] < last))

    left, count = xp.broadcast_arrays(u, first)
    count = xlax.while_loop(unfinished, step, (first, binomial_pmf(first, n, p), left, count))[3]
    return xp.where(mirrored, n - count, count)


def quick_binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    """Like ``binomial_quantile``, in a time that does not grow with ``n``.

    A wide count comes from the normal expansion of Giles and Beentjes, *Approximation of an Inverse
    of the Incomplete Beta Function* (2024).
    """
    variance, skew, product = n * p * (1 - p), 1 - 2 * p, p * (1 - p)
    is_wide = variance >= _WIDEST_WALK

    def by_expansion() -> Array:
        w, inverse = special.ndtri(u), special.rsqrt(xp.maximum(variance, _WIDEST_WALK))
        terms = [
            (2 + 2 * p + skew * w**2) / 6,
            (14 * product - 2 - (1 + 2 * product) * w**2) * w / 72,
            skew * (2 + product) * special.horner([-16, 7, 3], w**2) / 1620,
        ]
        count = n * p + variance * inverse * w + special.horner(terms, inverse)
        return xp.clip(xp.floor(count), 0, n)

    def by_walk() -> Array:
        return binomial_quantile(u, xp.where(is_wide, 0.0, n), p)

    wide = xlax.cond(loops.anywhere(is_wide), by_expansion, lambda: 0 * u)
    return xp.where(is_wide, wide, xlax.cond(loops.anywhere(~is_wide), by_walk, lambda: 0 * u))
