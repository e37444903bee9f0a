"""Privacy accounting: guarantees in, a guarantee out, differentiably.

It computes in float64. A float32 program may call it on concrete values; tracing it needs
``jax_enable_x64``.
"""

from jaxcnd.accounting._calibrate import calibrate
from jaxcnd.accounting._compose import compose, epsilon_error
from jaxcnd.accounting._envelope import from_profile
from jaxcnd.accounting._readings import advantage, gaussian_mu, renyi
from jaxcnd.accounting._subsample import subsample

__all__ = [
    "advantage",
    "calibrate",
    "compose",
    "epsilon_error",
    "from_profile",
    "gaussian_mu",
    "renyi",
    "subsample",
]
