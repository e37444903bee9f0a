"""Canonical noise distributions, and adding them to values."""

from jaxcnd.noise._as_added import as_added, is_whole
from jaxcnd.noise._base import Noise, draw, reach_of, require_noise, tail_of
from jaxcnd.noise._canonical import CND, Looped, Tulap, require_noise_exists
from jaxcnd.noise._discrete import DiscreteCND
from jaxcnd.noise._grain import is_too_coarse, width_of
from jaxcnd.noise._linf import LinfNoise, in_cube, linf_radius
from jaxcnd.noise._log_concave import LogConcaveCND
from jaxcnd.noise._privatize import privatize
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise
from jaxcnd.noise._tabulate._series import Series
from jaxcnd.noise._tabulate._table import Table, TabulatedNoise
from jaxcnd.noise._tails._base import Mgf, Tail
from jaxcnd.noise._tails._closed_forms import closed_form
from jaxcnd.noise._tails._histogram import HistogramMgf
from jaxcnd.noise._tails._shift import ShiftTail

__all__ = [
    "CND",
    "DiscreteCND",
    "GaussianNoise",
    "HistogramMgf",
    "LaplaceNoise",
    "LinfNoise",
    "LogConcaveCND",
    "Looped",
    "Mgf",
    "Noise",
    "Series",
    "ShiftTail",
    "Table",
    "TabulatedNoise",
    "Tail",
    "Tulap",
    "as_added",
    "closed_form",
    "draw",
    "in_cube",
    "is_too_coarse",
    "is_whole",
    "linf_radius",
    "privatize",
    "reach_of",
    "require_noise",
    "require_noise_exists",
    "tail_of",
    "width_of",
]
