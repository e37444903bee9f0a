"""Canonical noise distributions, and adding them to values."""

from jaxcnd.noise._base import Noise
from jaxcnd.noise._canonical import CND, Tulap
from jaxcnd.noise._discrete import DiscreteCND
from jaxcnd.noise._privatize import privatize
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise

__all__ = ["CND", "DiscreteCND", "GaussianNoise", "LaplaceNoise", "Noise", "Tulap", "privatize"]
