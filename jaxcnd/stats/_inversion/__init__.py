"""Tails of a difference of noisy proportions, by inverting its transform.

``_tails`` sends each element to the cheapest method that is accurate enough. docs/methods.md
derives the bounds that make up the reported error.
"""

from jaxcnd.stats._inversion._groups import Design, Estimate, Transform
from jaxcnd.stats._inversion._power import power_of
from jaxcnd.stats._inversion._sides import (
    both_tails,
    for_each_design,
    null_rates,
    pvalue_estimate,
)
from jaxcnd.stats._inversion._tails import TailOptions

__all__ = [
    "Design",
    "Estimate",
    "TailOptions",
    "Transform",
    "both_tails",
    "for_each_design",
    "null_rates",
    "power_of",
    "pvalue_estimate",
]
