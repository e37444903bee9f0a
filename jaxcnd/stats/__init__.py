"""Tests, p-values, intervals and power for values that carry canonical noise.

Arguments broadcast. ``alternative`` is "two-sided", "less" or "greater", as in SciPy.
"""

from jaxcnd.stats import comparators
from jaxcnd.stats._binomial import binomial_interval, binomial_test
from jaxcnd.stats._common import TestResult
from jaxcnd.stats._design import binomial_power, binomial_sample_size, binomial_umpu
from jaxcnd.stats._exchangeable import exchangeable_power, exchangeable_rule, exchangeable_test
from jaxcnd.stats._free import free_pvalue, free_statistic, is_private
from jaxcnd.stats._gil_pelaez import gil_pelaez
from jaxcnd.stats._program import most_powerful_rule
from jaxcnd.stats._two_proportions import two_proportion_interval, two_proportion_test

__all__ = [
    "TestResult",
    "binomial_interval",
    "binomial_power",
    "binomial_sample_size",
    "binomial_test",
    "binomial_umpu",
    "comparators",
    "exchangeable_power",
    "exchangeable_rule",
    "exchangeable_test",
    "free_pvalue",
    "free_statistic",
    "gil_pelaez",
    "is_private",
    "most_powerful_rule",
    "two_proportion_interval",
    "two_proportion_test",
]
