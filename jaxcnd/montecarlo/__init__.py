"""Monte Carlo estimates in constant memory, over every device that JAX has.

Replicate ``i`` calls ``fn(key_i, *args)`` with a key made from ``key`` and ``i`` alone, so the
draws do not depend on the chunk size or the number of devices. Each chunk is reduced on its
device, and the results are added up on the host in 64 bits.
"""

from jaxcnd.montecarlo._estimates import Estimate, Histogram, ecdf, histogram, mean

__all__ = ["Estimate", "Histogram", "ecdf", "histogram", "mean"]
