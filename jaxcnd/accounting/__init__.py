"""Privacy accounting: guarantees in, a guarantee out, differentiably.

It computes in float64. A float32 program may call it on concrete values; tracing it needs
``jax_enable_x64``.
"""

from jaxcnd.accounting._accountant import PrivacyAccountant
from jaxcnd.accounting._advantage import advantage
from jaxcnd.accounting._calibrate import calibrate
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composed import epsilon_error
from jaxcnd.accounting._envelope import from_profile
from jaxcnd.accounting._events import from_event
from jaxcnd.accounting._from_renyi import from_renyi, from_zcdp
from jaxcnd.accounting._gaussian_mu import GaussianFit, gaussian_mu
from jaxcnd.accounting._pmfs import from_pmfs
from jaxcnd.accounting._renyi import renyi
from jaxcnd.accounting._sgd import dp_sgd
from jaxcnd.accounting._subsample import subsample

# isort: split
# For the packages above this one. They are not public.
from jaxcnd.accounting._attack import attack_terms as attack_terms
from jaxcnd.accounting._base import require_guarantee as require_guarantee
from jaxcnd.accounting._lines import corner_ratio as corner_ratio
from jaxcnd.accounting._sgd import Sampling as Sampling
from jaxcnd.accounting._sgd import Scheme as Scheme

__all__ = [
    "GaussianFit",
    "PrivacyAccountant",
    "advantage",
    "calibrate",
    "compose",
    "dp_sgd",
    "epsilon_error",
    "from_event",
    "from_pmfs",
    "from_profile",
    "from_renyi",
    "from_zcdp",
    "gaussian_mu",
    "renyi",
    "subsample",
]
