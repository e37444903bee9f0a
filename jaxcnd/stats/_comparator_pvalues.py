"""The p-values behind ``comparators``, on arguments that have been checked."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import derivatives, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import bits, loops, pmf, special
from jaxcnd.noise import Noise, Tail, draw, is_whole, tail_of
from jaxcnd.stats._shared._arguments import (
    Alternative,
    valid_size,
)
from jaxcnd.stats._shared._result import TestResult, pvalue_from_tails, result_of_sum
from jaxcnd.stats._shared._thresholds import BATCH


def is_count(count: Any, size: Any) -> Any:
    return (count >= 0) & (count <= size) & (count == count.round())


def _pooled(x: Array, n: Array, y: Array, m: Array) -> Array:
    return jnp.clip((x + y) / (n + m), 0, 1)


def by_normal_approximation(
    x: Array, n: Array, y: Array, m: Array, noise: Noise | None, alternative: Alternative
) -> TestResult:
    rate, difference, ok = _pooled(x, n, y, m), x / n - y / m, valid_size(n) & valid_size(m)
    variance = rate * (1 - rate) * (1 / n + 1 / m)
    if noise is None:
        ok &= is_count(x, n) & is_count(y, m)
    else:
        variance += noise.variance() * (1 / n**2 + 1 / m**2)
    z = difference / jnp.sqrt(jnp.where(variance == 0, 1.0, variance))
    pvalue = pvalue_from_tails(special.ndtr(z), special.ndtr(-z), alternative)
    return result_of_sum(difference, poison(pvalue, ok))


def _hypergeometric_tail(
    tail: Tail, n: Array, m: Array, total: Array, cut: Array, stretch: int, side: int
) -> Array:
    """Return ``E F(side * stretch * (H - cut))``, for the second group's count ``H``."""

    def term(params: Any, count: Array) -> Array:
        tail, n, m, total, cut = params
        return pmf.hypergeometric_pmf(count, m, n, total) * tail.cdf(side * stretch * (count - cut))

    rate = total / (n + m)
    reach = jnp.minimum(pmf.reach(m, rate, cut - m * rate), m * jnp.maximum(rate, 1 - rate))
    return pmf.sum_around(term, (tail, n, m, total, cut), m * rate, reach)


def by_conditioning(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noise: Noise,
    key: Array,
    alternative: Alternative,
    kind: str,
    draw_dtype: np.dtype,
) -> TestResult:
    x, y = derivatives.not_differentiable((x, y), "A test that conditions on the total")
    # With a user's curve, a call may be repeated in float32 with the same key.
    key, shape = jax.random.clone(key), (2, *pytrees.batch_shape(x, n, y, m, noise))
    first, second = draw(noise, key, shape, draw_dtype).astype(x.dtype)
    total = jnp.clip(jnp.round(x + y + second), 0, n + m) if kind == "plugin" else x + y
    stretch = 1 if kind == "nonprivate" else 2
    cut = y + first if kind == "nonprivate" else (y - x + first + total) / 2
    ok = valid_size(n) & valid_size(m) & is_count(x, n) & is_count(y, m)

    def chance(side: int) -> Array:
        one = functools.partial(_hypergeometric_tail, stretch=stretch, side=side)
        args = tail_of(noise, x), n, m, poison(total, ok), cut
        return pytrees.map_members(one, *args, batch_size=BATCH)

    pvalue = pvalue_from_tails(chance(1), chance(-1), alternative)
    return result_of_sum((total - cut) / n - cut / m, pvalue)


def by_bootstrap(
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    noise: Noise,
    key: Array,
    alternative: Alternative,
    replicates: int,
    draw_dtype: np.dtype,
) -> TestResult:
    def one(noise: Noise, index: Array, x: Array, n: Array, y: Array, m: Array) -> Array:
        counts_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        u = bits.uniform(counts_key, (2, replicates), draw_dtype).astype(x.dtype)
        added = loops.stored(draw(noise, noise_key, (2, replicates), draw_dtype).astype(x.dtype))
        added, estimate = jnp.round(added) if is_whole(noise) else added, _pooled(x, n, y, m)

        def simulate(group: int, rate: Array) -> Array:
            return pmf.binomial_quantile(u[group], (n, m)[group], rate) + added[group]

        again = _pooled(simulate(0, estimate), n, simulate(1, estimate), m)
        simulated = simulate(1, jnp.clip(2 * estimate - again, 0, 1))
        less, greater = (
            (1 + jnp.sum(side, dtype=x.dtype)) / (1 + replicates)
            for side in (simulated >= y, simulated <= y)
        )
        return poison(pvalue_from_tails(less, greater, alternative), ~jnp.isnan(simulated).any())

    x, n, y, m, noise = derivatives.not_differentiable(
        (x, n, y, m, noise), "bootstrap_test", "its data or its noise"
    )
    shape = pytrees.batch_shape(x, n, y, m, noise)
    index, ok = jnp.arange(np.prod(shape, dtype=int)).reshape(shape), valid_size(n) & valid_size(m)
    args = noise, index, x, poison(n, ok), y, poison(m, ok)
    pvalue = pytrees.map_members(one, *args, batch_size=max(1, 16 * BATCH // replicates))
    return result_of_sum(x / n - y / m, pvalue)
