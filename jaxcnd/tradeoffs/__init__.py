"""Guarantees: tradeoff functions, their families, and checks on them."""

from jaxcnd.tradeoffs._approx import ApproxDP
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._check import check_tradeoff
from jaxcnd.tradeoffs._custom import CustomTradeoff
from jaxcnd.tradeoffs._gaussian import GaussianDP
from jaxcnd.tradeoffs._laplace import LaplaceDP
from jaxcnd.tradeoffs._piecewise import PiecewiseLinear

__all__ = [
    "ApproxDP",
    "CustomTradeoff",
    "GaussianDP",
    "LaplaceDP",
    "PiecewiseLinear",
    "Tradeoff",
    "check_tradeoff",
]
