"""Monte Carlo estimates in constant memory, over every device that JAX has.

Replicate ``i`` calls ``fn(key_i, *args)`` with a key made from ``key`` and ``i`` alone, so the
draws do not depend on the chunk size or the number of devices. Each chunk is reduced on its
device, and the results are added up on the host in 64 bits.
"""

from jaxcnd.montecarlo._estimates import ecdf, histogram, mean
from jaxcnd.montecarlo._results import Estimate, Histogram, Sweep
from jaxcnd.montecarlo._sweep import sweep

# isort: split
# For the packages above this one. They are not public.
from jaxcnd.montecarlo._results import by_output as by_output
from jaxcnd.montecarlo._sweep import compile_sweep as compile_sweep
from jaxcnd.montecarlo._sweep import sweep_with_own_keys as sweep_with_own_keys

__all__ = ["Estimate", "Histogram", "Sweep", "ecdf", "histogram", "mean", "sweep"]
