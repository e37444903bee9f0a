"""Canonical noise, private tests and differentiable accounting for f-differential privacy."""

from jaxcnd import accounting, kernels, stats
from jaxcnd.noise import CND, GaussianNoise, LaplaceNoise, Noise, Tulap, privatize
from jaxcnd.tradeoffs import (
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    LaplaceDP,
    PiecewiseLinear,
    Tradeoff,
    check_tradeoff,
)

__version__ = "0.1.0"

__all__ = [
    "CND",
    "ApproxDP",
    "CustomTradeoff",
    "GaussianDP",
    "GaussianNoise",
    "LaplaceDP",
    "LaplaceNoise",
    "Noise",
    "PiecewiseLinear",
    "Tradeoff",
    "Tulap",
    "accounting",
    "check_tradeoff",
    "kernels",
    "privatize",
    "stats",
]
