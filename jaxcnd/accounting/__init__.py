"""Privacy accounting: guarantees in, a guarantee out, differentiably.

It computes in float64. A float32 program may call it on concrete values, and differentiate it.
``jit`` and ``vmap`` need ``jax_enable_x64``.
"""

from jaxcnd.accounting._allocate import allocate
from jaxcnd.accounting._budget import Budget
from jaxcnd.accounting._calibrate import calibrate
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._curves._envelope import from_profile
from jaxcnd.accounting._curves._from_renyi import from_renyi, from_zcdp
from jaxcnd.accounting._curves._pmfs import from_pmfs
from jaxcnd.accounting._disjoint import disjoint
from jaxcnd.accounting._implies import implies
from jaxcnd.accounting._mechanisms._accountant import PrivacyAccountant
from jaxcnd.accounting._mechanisms._events import from_event
from jaxcnd.accounting._mechanisms._sgd import dp_sgd
from jaxcnd.accounting._read import advantage, epsilon_error, gaussian_mu, renyi
from jaxcnd.accounting._report import report
from jaxcnd.accounting._subsample import subsample
from jaxcnd.accounting._summaries._gaussian_fit import GaussianFit

# isort: split
# For the packages above this one. They are not public.
from jaxcnd.accounting._curves._base import ONE_RECORD as ONE_RECORD
from jaxcnd.accounting._curves._base import require_guarantee as require_guarantee
from jaxcnd.accounting._curves._base import require_single as require_single
from jaxcnd.accounting._implies import require_covers as require_covers
from jaxcnd.accounting._mechanisms._sgd import Sampling as Sampling
from jaxcnd.accounting._mechanisms._sgd import Scheme as Scheme
from jaxcnd.accounting._read import corner_ratio as corner_ratio
from jaxcnd.accounting._report import FALSE_POSITIVE_RATES as FALSE_POSITIVE_RATES
from jaxcnd.accounting._report import attack_terms as attack_terms
from jaxcnd.accounting._report import summary as summary
from jaxcnd.accounting._stored import KINDS as KINDS

__all__ = [
    "Budget",
    "GaussianFit",
    "PrivacyAccountant",
    "advantage",
    "allocate",
    "calibrate",
    "compose",
    "disjoint",
    "dp_sgd",
    "epsilon_error",
    "from_event",
    "from_pmfs",
    "from_profile",
    "from_renyi",
    "from_zcdp",
    "gaussian_mu",
    "implies",
    "renyi",
    "report",
    "subsample",
]
