"""Plans for private training, noise for gradients, and the guarantee that a run spends.

Neighbouring datasets differ by adding or removing one example. The transformations need the
``training`` extra.
"""

from jaxcnd.noise import Norm
from jaxcnd.training._guarantee import guarantee, least_noise
from jaxcnd.training._plan import Plan
from jaxcnd.training._planning import plan
from jaxcnd.training._source import NoiseState
from jaxcnd.training._transforms import aggregator, privatizer

# isort: split
# For the packages above this one. It is not public.
from jaxcnd.training._stored import KINDS as KINDS

__all__ = [
    "NoiseState",
    "Norm",
    "Plan",
    "aggregator",
    "guarantee",
    "least_noise",
    "plan",
    "privatizer",
]
