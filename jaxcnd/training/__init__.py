"""Noise for gradients, as Optax transformations, and the guarantee that a run spends.

Neighbouring datasets differ by adding or removing one example. The transformations need the
``training`` extra.
"""

from jaxcnd.training._guarantee import guarantee, least_noise
from jaxcnd.training._pairing import Norm
from jaxcnd.training._source import NoiseState
from jaxcnd.training._transforms import aggregator, privatizer

__all__ = ["NoiseState", "Norm", "aggregator", "guarantee", "least_noise", "privatizer"]
