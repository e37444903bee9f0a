"""Most powerful tests for exchangeable binary data, under any null distribution of the sum."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import (
    LEVEL,
    Node,
    Real,
    jit,
    map_members,
    numpy_first,
    poison,
    promote,
    real,
    xp,
)
from jaxcnd.noise import Noise, Tail, tail_of
from jaxcnd.stats._shared import (
    BATCH,
    Alternative,
    CountNoise,
    TestResult,
    analyse,
    check_counts,
    check_noise,
    check_pmf,
    critical_distance,
    cuts,
    on_lattice,
    rejection,
    rounded_result,
    summed,
    valid_count,
    valid_pmf,
)


def exchangeable_test(
    noisy_count: Real,
    null_pmf: Real,
    noise: CountNoise,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> TestResult:
    """Test whether the count behind ``noisy_count`` follows ``null_pmf``, given over 0..n.

    The p-value is exact. A one-sided test is the most powerful f-DP test against every
    alternative whose likelihood ratio is monotone in that direction. The two-sided test uses the
    distance from the null mean.

    >>> result = jaxcnd.stats.exchangeable_test(1.0, [0.25, 0.5, 0.25], jaxcnd.Tulap(1), "greater")
    >>> print(f"{result.pvalue:.2f}")
    0.50
    """
    noise = check_noise(noise, sensitivity, alternative)
    null = _Null(check_pmf("null_pmf", null_pmf))
    z, n = real("noisy_count", noisy_count), np.shape(null.pmf)[-1] - 1
    check_counts([noise], noisy_count=(z, n))
    test = functools.partial(_test, alternative=alternative)
    return analyse(test, z, null, noise, data=[z], sizes=[n], narrow=rounded_result)


def exchangeable_rule(
    null_pmf: Real,
    noise: CountNoise,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> Array:
    """Return the chance that ``exchangeable_test`` rejects at each true count, on a last axis."""
    noise = check_noise(noise, sensitivity, alternative)
    null = _Null(check_pmf("null_pmf", null_pmf))
    rule = functools.partial(_rule, alternative=alternative)
    return analyse(rule, null, noise, LEVEL.check("alpha", alpha), data=[null.pmf])


def exchangeable_power(
    null_pmf: Real,
    true_pmf: Real,
    noise: CountNoise,
    alpha: Real = 0.05,
    alternative: Alternative = "two-sided",
    *,
    sensitivity: Real = 1,
) -> Array:
    """Return the exact chance that ``exchangeable_test`` rejects when ``true_pmf`` holds."""
    rule = exchangeable_rule(null_pmf, noise, alpha, alternative, sensitivity=sensitivity)
    true_pmf = check_pmf("true_pmf", true_pmf)
    if np.shape(true_pmf)[-1] != rule.shape[-1]:
        raise ValueError(
            f"true_pmf must have {rule.shape[-1]} entries, like null_pmf, got "
            f"{np.shape(true_pmf)[-1]}."
        )
    return _chance_of_rejecting(rule, true_pmf)


@jit
def _chance_of_rejecting(rule: Array, pmf: Array) -> Array:
    return poison(jnp.sum(rule * pmf, axis=-1), valid_pmf(pmf))


class _Null(Node):
    _vectors = ("pmf",)
    _runs_in_numpy = True

    def __init__(self, pmf: Array) -> None:
        self.pmf = pmf

    def counts(self) -> Array:
        return xp.arange(self.pmf.size, dtype=self.pmf.dtype)

    def mean(self) -> Array:
        return xp.sum(self.counts() * self.pmf)

    def rule(self, tail: Tail, distance: Array, alternative: Alternative, with_ties: bool) -> Array:
        both = on_lattice(tail, self.mean(), *cuts(distance, alternative), with_ties=with_ties)
        return rejection(tail, self.counts() - self.mean(), *both)


def _size(params: tuple[Tail, _Null], distance: Array, alternative: Alternative) -> Array:
    tail, null = params
    chance = xp.sum(null.pmf * null.rule(tail, distance, alternative, with_ties=True))
    return poison(chance, valid_pmf(null.pmf) & tail.valid() & ~xp.isnan(distance))


@numpy_first("alternative")
def _test(z: Array, null: _Null, noise: Noise, alternative: Alternative) -> TestResult:
    def one(tail: Tail, null: _Null, z: Array) -> Array:
        return poison(_size((tail, null), z - null.mean(), alternative), valid_count(tail, z))

    z, null, noise = promote(z, null, noise)
    together = max(1, 64 * BATCH // null.pmf.shape[-1])
    return summed(z, map_members(one, tail_of(noise, z), null, z, batch_size=together))


@numpy_first("alternative")
def _rule(null: _Null, noise: Noise, alpha: Array, alternative: Alternative) -> Array:
    def one(tail: Tail, null: _Null, alpha: Array) -> Any:
        size = functools.partial(_size, alternative=alternative)
        reach = xp.full_like(alpha, null.pmf.size)
        distance = critical_distance(size, (tail, null), tail, alpha, reach, alternative)
        rule = null.rule(tail, distance, alternative, with_ties=False)
        return poison(rule, LEVEL.contains(alpha) & ~xp.isnan(distance))

    null, noise, alpha = promote(null, noise, alpha)
    return map_members(one, tail_of(noise, alpha), null, alpha)
