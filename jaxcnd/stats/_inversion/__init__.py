"""Tails of a difference of noisy proportions, by inverting its transform.

``_routes`` sends each element to the cheapest method that is accurate enough. docs/methods.md
derives the bounds that make up the reported error.
"""

from jaxcnd.stats._inversion._groups import Estimate
from jaxcnd.stats._inversion._routes import Design, Route, for_each_design, nearer_tail

__all__ = ["Design", "Estimate", "Route", "for_each_design", "nearer_tail"]
