"""The defining recursions as ``lax.while_loop``, for any guarantee, closed form or not."""

from __future__ import annotations

from jax import Array

from jaxcnd._checks import Real
from jaxcnd.noise import RecursiveCND
from jaxcnd.tradeoffs import Tradeoff

__all__ = ["cdf", "quantile"]


def cdf(f: Tradeoff, x: Real) -> Array:
    """Return the cdf of ``CND(f)`` by its recursion, even where there is a closed form.

    Args:
        f: A guarantee, as for ``CND``.
        x: A point, or an array that broadcasts with the parameters of ``f``.

    Returns:
        ``F(x)``, found by ``F(x) = f(1 - F(x + 1))`` outward from the centre.

    Guarantee:
        This is the distribution of ``CND(f)``, so adding a draw from it to a number that one record
        moves by at most 1 is f-DP.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 3.7 and Theorem 3.9.

    Examples:
        >>> print(f"{jaxcnd.kernels.cdf(jaxcnd.LaplaceDP(1), -1.7):.5f}")
        0.08858
    """
    return RecursiveCND(f).cdf(x)


def quantile(f: Tradeoff, u: Real) -> Array:
    """Return the quantile of ``CND(f)`` by its recursion, even where there is a closed form.

    Args:
        f: A guarantee, as for ``CND``.
        u: A probability, or an array that broadcasts with the parameters of ``f``.

    Returns:
        ``Q(u)``, found by ``Q(u) = Q(1 - f(u)) - 1`` inward to the centre.

    Guarantee:
        This is the distribution of ``CND(f)``, so adding a draw from it to a number that one record
        moves by at most 1 is f-DP.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 3.7 and Theorem 3.9.

    Examples:
        >>> print(f"{jaxcnd.kernels.quantile(jaxcnd.LaplaceDP(1), 0.08858):.3f}")
        -1.700
    """
    return RecursiveCND(f).quantile(u)
