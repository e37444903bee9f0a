"""Canonical noise, private tests and differentiable accounting for f-differential privacy."""

from jaxcnd import _moved as _moved
from jaxcnd import accounting, audit, kernels, montecarlo, plot, stats, training
from jaxcnd.exact import release
from jaxcnd.noise import (
    CND,
    DiscreteCND,
    GaussianNoise,
    LaplaceNoise,
    LinfNoise,
    LogConcaveCND,
    Noise,
    TabulatedNoise,
    Tulap,
    privatize,
)
from jaxcnd.tradeoffs import (
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    LaplaceDP,
    PiecewiseLinear,
    Tradeoff,
    TradeoffReport,
    check_tradeoff,
)

__version__ = "0.2.0"

__all__ = [
    "CND",
    "ApproxDP",
    "CustomTradeoff",
    "DiscreteCND",
    "GaussianDP",
    "GaussianNoise",
    "LaplaceDP",
    "LaplaceNoise",
    "LinfNoise",
    "LogConcaveCND",
    "Noise",
    "PiecewiseLinear",
    "TabulatedNoise",
    "Tradeoff",
    "TradeoffReport",
    "Tulap",
    "accounting",
    "audit",
    "check_tradeoff",
    "kernels",
    "montecarlo",
    "plot",
    "privatize",
    "release",
    "stats",
    "training",
]
