"""Canonical noise distributions, and adding them to values."""

from jaxcnd.noise._as_added import as_added, cube_of, is_whole, reach_of, tail_of
from jaxcnd.noise._base import Noise, draw, require_noise
from jaxcnd.noise._canonical import CND, RecursiveCND, Tulap, require_noise_exists
from jaxcnd.noise._discrete import DiscreteCND, DiscreteGaussian, DiscreteLaplace
from jaxcnd.noise._linf import LinfNoise
from jaxcnd.noise._log_concave import LogConcaveCND
from jaxcnd.noise._privatize import privatize
from jaxcnd.noise._sampling import is_too_coarse
from jaxcnd.noise._secure_key import secure_key
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise
from jaxcnd.noise._stored import KINDS
from jaxcnd.noise._sums import sum_of
from jaxcnd.noise._tabulated import TabulatedNoise
from jaxcnd.noise._tails._base import Mgf, Tail
from jaxcnd.noise._tails._closed_forms import closed_form
from jaxcnd.noise._tails._histogram import HistogramMgf
from jaxcnd.noise._tails._shift import ShiftTail
from jaxcnd.noise._vectors import (
    AnyNoise,
    Norm,
    check_norm,
    check_pairing,
    is_joint,
    is_one_use,
    require_any_noise,
    vector_sampler,
)
from jaxcnd.noise._whole import WholeNoise

__all__ = [
    "CND",
    "KINDS",
    "AnyNoise",
    "DiscreteCND",
    "DiscreteGaussian",
    "DiscreteLaplace",
    "GaussianNoise",
    "HistogramMgf",
    "LaplaceNoise",
    "LinfNoise",
    "LogConcaveCND",
    "Mgf",
    "Noise",
    "Norm",
    "RecursiveCND",
    "ShiftTail",
    "TabulatedNoise",
    "Tail",
    "Tulap",
    "WholeNoise",
    "as_added",
    "check_norm",
    "check_pairing",
    "closed_form",
    "cube_of",
    "draw",
    "is_joint",
    "is_one_use",
    "is_too_coarse",
    "is_whole",
    "privatize",
    "reach_of",
    "require_any_noise",
    "require_noise",
    "require_noise_exists",
    "secure_key",
    "sum_of",
    "tail_of",
    "vector_sampler",
]
