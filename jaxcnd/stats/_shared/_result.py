"""What a test returns.

Runs in NumPy or JAX.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.stats._shared._arguments import Alternative

_SUM_ROUNDING = 1e-4, 1e-8
"""By precision, the relative error of a sum of binomial terms at the largest documented size."""


class TestResult(NamedTuple):
    """The outcome of a test.

    Attributes:
        statistic: The estimate that was tested, such as the noisy proportion.
        pvalue: The p-value.
        error: A bound on the numerical error of ``pvalue``. For the tests of tables it is the Monte
            Carlo standard error.
        converged: Whether ``error`` is within the tolerance in docs/accuracy.md. For the tests of
            tables, whether there is a p-value.
    """

    statistic: Array
    pvalue: Array
    error: Array
    converged: Array


TestResult.__test__ = False  # type: ignore[attr-defined]  # Its name would make pytest collect it.


def proportion(count: Array, n: Array) -> Array:
    """Return ``count / n``. For no records it is NaN, which does not spread to derivatives."""
    return xp.where(n == 0, xp.nan, count / xp.where(n == 0, 1.0, n))


def result_of_sum(statistic: Array, pvalue: Array) -> TestResult:
    """Wrap a p-value whose only error is rounding."""
    pvalue = special.at_most(pvalue, 1.0)
    error = special.by_precision(pvalue, *_SUM_ROUNDING) * pvalue
    return TestResult(xp.broadcast_to(statistic, pvalue.shape), pvalue, error, ~xp.isnan(pvalue))


def pvalue_from_tails(less: Array, greater: Array, alternative: Alternative) -> Array:
    """Return the p-value for ``alternative``, doubling the smaller tail for a two-sided test."""
    if alternative == "two-sided":
        return special.at_most(2 * xp.minimum(less, greater), 1.0)
    return less if alternative == "less" else greater
