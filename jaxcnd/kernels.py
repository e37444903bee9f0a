"""The defining recursions as ``lax.while_loop``, for any guarantee, closed form or not."""

from jax import Array

from jaxcnd._checks import Real
from jaxcnd.noise import RecursiveCND
from jaxcnd.tradeoffs import Tradeoff

__all__ = ["cdf", "quantile"]


def cdf(f: Tradeoff, x: Real) -> Array:
    """Return the cdf of ``CND(f)``, by ``F(x) = f(1 - F(x + 1))`` outward from the centre.

    >>> print(f"{jaxcnd.kernels.cdf(jaxcnd.LaplaceDP(1), -1.7):.5f}")
    0.08858
    """
    return RecursiveCND(f).cdf(x)


def quantile(f: Tradeoff, u: Real) -> Array:
    """Return the quantile of ``CND(f)``, by ``Q(u) = Q(1 - f(u)) - 1`` inward to the centre.

    >>> print(f"{jaxcnd.kernels.quantile(jaxcnd.LaplaceDP(1), 0.08858):.3f}")
    -1.700
    """
    return RecursiveCND(f).quantile(u)
