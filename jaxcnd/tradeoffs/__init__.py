"""Guarantees: tradeoff functions, their families, and checks on them."""

from jaxcnd.tradeoffs._accounted import Accounted, BareCurve, CurveOf, curve_alone, prepared
from jaxcnd.tradeoffs._approx import ApproxDP
from jaxcnd.tradeoffs._base import (
    DELTA_HINT,
    Group,
    ReadInFloat64,
    Symmetrized,
    Tradeoff,
    grouped,
    read_delta,
    read_epsilon,
)
from jaxcnd.tradeoffs._check import (
    TRIVIAL,
    TradeoffReport,
    check_tradeoff,
    checked_half,
    holds,
    require,
    require_tradeoff,
)
from jaxcnd.tradeoffs._current import current_curves
from jaxcnd.tradeoffs._curve import Half, invert_power, is_precise, kinks, lower_half
from jaxcnd.tradeoffs._custom import CustomTradeoff
from jaxcnd.tradeoffs._discrete_gaussian import DiscreteGaussianDP
from jaxcnd.tradeoffs._family import Family, require_sound
from jaxcnd.tradeoffs._gaussian import GaussianDP
from jaxcnd.tradeoffs._group import GROUP_SIZE, power_and_slope
from jaxcnd.tradeoffs._laplace import LaplaceDP
from jaxcnd.tradeoffs._neighbours import (
    RELATIONS,
    Neighbours,
    Relation,
    common_relation,
    relation_in,
    relation_of,
    tagged,
    untagged,
    with_relation,
)
from jaxcnd.tradeoffs._piecewise import PiecewiseLinear
from jaxcnd.tradeoffs._profile import Profile, SteepestLine
from jaxcnd.tradeoffs._properties import FLOAT32_TOLERANCE
from jaxcnd.tradeoffs._tangents import delta_from_table, resolution, tangent_table

__all__ = [
    "DELTA_HINT",
    "FLOAT32_TOLERANCE",
    "GROUP_SIZE",
    "RELATIONS",
    "TRIVIAL",
    "Accounted",
    "ApproxDP",
    "BareCurve",
    "CurveOf",
    "CustomTradeoff",
    "DiscreteGaussianDP",
    "Family",
    "GaussianDP",
    "Group",
    "Half",
    "LaplaceDP",
    "Neighbours",
    "PiecewiseLinear",
    "Profile",
    "ReadInFloat64",
    "Relation",
    "SteepestLine",
    "Symmetrized",
    "Tradeoff",
    "TradeoffReport",
    "check_tradeoff",
    "checked_half",
    "common_relation",
    "current_curves",
    "curve_alone",
    "delta_from_table",
    "grouped",
    "holds",
    "invert_power",
    "is_precise",
    "kinks",
    "lower_half",
    "power_and_slope",
    "prepared",
    "read_delta",
    "read_epsilon",
    "relation_in",
    "relation_of",
    "require",
    "require_sound",
    "require_tradeoff",
    "resolution",
    "tagged",
    "tangent_table",
    "untagged",
    "with_relation",
]
