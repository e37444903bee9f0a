"""Tails of a difference of noisy proportions, by inverting its transform.

``_routes`` sends each element to the cheapest method that is accurate enough. docs/methods.md
derives the bounds that make up the reported error.
"""

from jaxcnd.stats._inversion._groups import Design, Estimate
from jaxcnd.stats._inversion._power import power_of
from jaxcnd.stats._inversion._routes import Route, for_each_design
from jaxcnd.stats._inversion._sides import both_tails, null_rates, pvalue_from
from jaxcnd.stats._inversion._transform import Transform

__all__ = [
    "Design",
    "Estimate",
    "Route",
    "Transform",
    "both_tails",
    "for_each_design",
    "null_rates",
    "power_of",
    "pvalue_from",
]
