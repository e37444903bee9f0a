"""What the tests share: their result, their argument checks, and threshold rules."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import COUNT, PROBABILITY, Real, one_of
from jaxcnd._numerics.roots import solve
from jaxcnd._numerics.tree import is_traced
from jaxcnd.noise import Noise
from jaxcnd.noise._base import require_noise
from jaxcnd.tradeoffs._tail import Tail

ALTERNATIVES = ("two-sided", "less", "greater")
BATCH = 1024
"""Elements that are worked on together: few enough to stay in cache, whatever the input's size."""


class TestResult(NamedTuple):
    """The outcome of a test.

    Attributes:
        statistic: The estimate that was tested, such as the noisy proportion.
        pvalue: The p-value.
        error: A bound on the numerical error of ``pvalue``.
        converged: Whether that is within the documented tolerance.
    """

    statistic: Array
    pvalue: Array
    error: Array
    converged: Array


TestResult.__test__ = False  # type: ignore[attr-defined]  # Its name would make pytest collect it.


def summed(statistic: Array, pvalue: Array) -> TestResult:
    """Wrap a p-value whose only error is rounding."""
    pvalue = special.at_most(pvalue, 1.0)
    error = special.by_precision(pvalue, 1e-4, 1e-8) * pvalue
    return TestResult(jnp.broadcast_to(statistic, pvalue.shape), pvalue, error, ~jnp.isnan(pvalue))


def check_test(noise: Noise, alternative: str) -> None:
    require_noise(noise)
    one_of("alternative", alternative, ALTERNATIVES)


def largest_size(dtype: Any) -> float:
    return 1e12 if dtype == np.float64 else 2.0**24 - 64


def check_size(name: str, n: Real) -> Real:
    n = COUNT.check(name, n)
    if not is_traced(n) and np.any(np.asarray(n, np.float64) > largest_size(np.float64)):
        raise ValueError(f"{name} must be at most 1e12, got {np.max(n):g}.")
    return n


def valid_size(n: Array) -> Array:
    return COUNT.contains(n) & (n <= largest_size(n.dtype))


def check_pmf(name: str, pmf: Real, axes: int = 1) -> Real:
    """Check distributions that lie along the last ``axes`` axes."""
    pmf = PROBABILITY.check(name, pmf)
    if np.ndim(pmf) < max(axes, 1):
        raise ValueError(
            f"{name} must hold a probability for each outcome, got shape {np.shape(pmf)}."
        )
    if not is_traced(pmf):
        totals = np.asarray(pmf, np.float64).sum(axis=tuple(range(-axes, 0)))
        off = np.abs(totals - 1) > 1e-5
        if off.any():
            raise ValueError(f"{name} must sum to 1, got a sum of {totals[off].flat[0]:.7g}.")
    return pmf


def valid_pmf(pmf: Array) -> Array:
    return (pmf >= 0).all(axis=-1) & (jnp.abs(pmf.sum(axis=-1) - 1) <= 2e-5)


def tail_of(noise: Noise, like: Array) -> Tail:
    return noise._tail(jnp.zeros((), like.dtype))


def cuts(distance: Array, alternative: str) -> tuple[Array | None, Array | None]:
    """Return the deviations below and above which a value is as extreme as ``distance``."""
    if alternative == "two-sided":
        size = jnp.where(distance < 0, -distance, distance)
        return -size, size
    return (distance, None) if alternative == "less" else (None, distance)


def rejection(tail: Tail, deviation: Array, below: Array | None, above: Array | None) -> Array:
    """Return the chance that ``deviation`` plus noise falls outside the cuts."""
    low = 0.0 if below is None else tail.cdf(below - deviation)
    return jnp.add(low, 0.0 if above is None else tail.cdf(deviation - above))


def critical_distance(
    size: Callable[[Any, Array], Array],
    params: Any,
    tail: Tail,
    alpha: Array,
    reach: Array,
    alternative: str,
) -> Array:
    """Solve ``size(params, distance) = alpha``, for counts within ``reach`` of their mean."""
    far = reach - tail.quantile(jnp.minimum(alpha, 1 - alpha) / 4)
    ends = {"two-sided": (far, 0 * far), "greater": (far, -far), "less": (-far, far)}[alternative]

    def excess(fixed: Any, distance: Array) -> Array:
        return special.safe_log(size(fixed[0], distance)) - jnp.log(fixed[1])

    return solve(excess, (params, alpha), *ends, special.eps(alpha))[0]


def from_tails(less: Array, greater: Array, alternative: str) -> Array:
    """Return the p-value for ``alternative``, doubling the smaller tail for a two-sided test."""
    if alternative == "two-sided":
        return special.at_most(2 * jnp.minimum(less, greater), 1.0)
    return less if alternative == "less" else greater


def jit_static(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda fn: jax.jit(fn, static_argnames=names)
