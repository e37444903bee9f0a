"""Canonical noise, private tests and differentiable accounting for f-differential privacy."""

from jaxcnd import _moved as _moved
from jaxcnd import accounting, audit, kernels, montecarlo, plot, stats, training
from jaxcnd._json import from_json, to_json
from jaxcnd._version import __version__ as __version__
from jaxcnd.exact import release
from jaxcnd.noise import (
    CND,
    DiscreteCND,
    DiscreteGaussian,
    DiscreteLaplace,
    GaussianNoise,
    LaplaceNoise,
    LinfNoise,
    LogConcaveCND,
    Noise,
    TabulatedNoise,
    Tulap,
    privatize,
    secure_key,
    sum_of,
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

__all__ = [
    "CND",
    "ApproxDP",
    "CustomTradeoff",
    "DiscreteCND",
    "DiscreteGaussian",
    "DiscreteLaplace",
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
    "from_json",
    "kernels",
    "montecarlo",
    "plot",
    "privatize",
    "release",
    "secure_key",
    "stats",
    "sum_of",
    "to_json",
    "training",
]
