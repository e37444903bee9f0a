"""The best attack's advantage."""

from jax import Array

from jaxcnd.accounting._base import require_guarantee
from jaxcnd.accounting._composed import Composed
from jaxcnd.tradeoffs import Tradeoff, read_delta


def advantage(f: Tradeoff) -> Array:
    """Return the most by which any attack's true-positive rate can exceed its false-positive rate.

    >>> print(f"{jaxcnd.accounting.advantage(jaxcnd.ApproxDP(1.0)):.4f}")
    0.4621
    """
    require_guarantee(f)
    return f.delta_at(0.0) if isinstance(f, Composed) else read_delta(f, 0.0, "float64")
