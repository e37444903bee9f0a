"""Canonical noise distributions, and adding them to values."""

from jaxcnd.noise._as_added import as_added, is_whole, reach_of, tail_of
from jaxcnd.noise._base import Noise, draw, require_noise
from jaxcnd.noise._canonical import CND, RecursiveCND, Tulap, require_noise_exists
from jaxcnd.noise._discrete import DiscreteCND
from jaxcnd.noise._linf import LinfNoise
from jaxcnd.noise._log_concave import LogConcaveCND
from jaxcnd.noise._privatize import privatize
from jaxcnd.noise._sampling import is_too_coarse
from jaxcnd.noise._secure_key import secure_key
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise
from jaxcnd.noise._stored import KINDS
from jaxcnd.noise._tabulated import TabulatedNoise
from jaxcnd.noise._tails._base import Mgf, Tail
from jaxcnd.noise._tails._closed_forms import closed_form
from jaxcnd.noise._tails._histogram import HistogramMgf
from jaxcnd.noise._tails._shift import ShiftTail
from jaxcnd.noise._vectors import AnyNoise, is_joint, norms_of, require_any_noise, vector_sampler

__all__ = [
    "CND",
    "KINDS",
    "AnyNoise",
    "DiscreteCND",
    "GaussianNoise",
    "HistogramMgf",
    "LaplaceNoise",
    "LinfNoise",
    "LogConcaveCND",
    "Mgf",
    "Noise",
    "RecursiveCND",
    "ShiftTail",
    "TabulatedNoise",
    "Tail",
    "Tulap",
    "as_added",
    "closed_form",
    "draw",
    "is_joint",
    "is_too_coarse",
    "is_whole",
    "norms_of",
    "privatize",
    "reach_of",
    "require_any_noise",
    "require_noise",
    "require_noise_exists",
    "secure_key",
    "tail_of",
    "vector_sampler",
]
