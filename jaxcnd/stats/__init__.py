"""Tests, p-values, intervals and power for values that carry canonical noise.

Arguments broadcast. ``alternative`` is "two-sided", "less" or "greater", as in SciPy.

"Awan and Vadhan (2023)" is *Canonical Noise Distributions and Private Hypothesis Tests*, Annals of
Statistics 51(2).
"""

from jaxcnd.stats import comparators
from jaxcnd.stats._binomial._interval import binomial_interval
from jaxcnd.stats._binomial._power import binomial_power
from jaxcnd.stats._binomial._size import binomial_sample_size
from jaxcnd.stats._binomial._test import binomial_test
from jaxcnd.stats._binomial._umpu import UnbiasedRule, binomial_umpu
from jaxcnd.stats._gil_pelaez import Inversion, gil_pelaez
from jaxcnd.stats._rules._exchangeable import (
    exchangeable_power,
    exchangeable_rule,
    exchangeable_test,
)
from jaxcnd.stats._rules._free_pvalue import free_pvalue, free_statistic
from jaxcnd.stats._rules._is_private import is_private
from jaxcnd.stats._rules._most_powerful_rule import most_powerful_rule
from jaxcnd.stats._shared._arguments import Alternative
from jaxcnd.stats._shared._result import TestResult
from jaxcnd.stats._simulation import (
    SimulationInterval,
    SimulationResult,
    simulation_interval,
    simulation_test,
)
from jaxcnd.stats._tables._tests import goodness_of_fit_test, independence_test, proportions_test
from jaxcnd.stats._test_of_tests import PartsPlan, plan_test_of_tests
from jaxcnd.stats._two_proportion._interval import two_proportion_interval
from jaxcnd.stats._two_proportion._power import two_proportion_power, two_proportion_sample_size
from jaxcnd.stats._two_proportion._test import two_proportion_test

# isort: split
# For the packages above this one. They are not public.
from jaxcnd.stats._shared._arguments import ALTERNATIVES as ALTERNATIVES
from jaxcnd.stats._shared._arguments import DIFFERENCE as DIFFERENCE
from jaxcnd.stats._shared._arguments import check_size as check_size
from jaxcnd.stats._two_proportion._power import second_size as second_size

__all__ = [
    "Alternative",
    "Inversion",
    "PartsPlan",
    "SimulationInterval",
    "SimulationResult",
    "TestResult",
    "UnbiasedRule",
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
    "goodness_of_fit_test",
    "independence_test",
    "is_private",
    "most_powerful_rule",
    "plan_test_of_tests",
    "proportions_test",
    "simulation_interval",
    "simulation_test",
    "two_proportion_interval",
    "two_proportion_power",
    "two_proportion_sample_size",
    "two_proportion_test",
]
