"""Tails of a difference of noisy proportions, by inverting its transform.

``_routes`` sends each element to the cheapest method that is accurate enough. docs/methods.md
derives the bounds that make up the reported error.
"""

from jaxcnd.stats._inversion._groups import Design, Estimate
from jaxcnd.stats._inversion._routes import Route, for_each_design
from jaxcnd.stats._inversion._sides import both_tails, null_rates, pvalue_from, without_spread
from jaxcnd.stats._inversion._tables import Table, tabulated, tabulated_apart

__all__ = [
    "Design",
    "Estimate",
    "Route",
    "Table",
    "both_tails",
    "for_each_design",
    "null_rates",
    "pvalue_from",
    "tabulated",
    "tabulated_apart",
    "without_spread",
]
