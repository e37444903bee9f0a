"""What packages that only use curves, and define none, may ask of one under a trace."""

import jax.numpy as jnp
from jax import Array

from jaxcnd._math import special
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._check import holds
from jaxcnd.tradeoffs._curve import Half


def lower_half(f: Tradeoff, like: Array) -> Half:
    """Return a symmetric curve up to its fixed point, in the precision of ``like``."""
    return f._lower_half(like)


def checked_half(f: Tradeoff, like: Array, trusted: bool = False) -> tuple[Half, Array]:
    """Return the lower half, and whether ``f`` is a symmetric, nontrivial tradeoff function.

    ``trusted`` says that these very values have passed ``require``.
    """
    f = f._prepared(like)
    half = f._lower_half(like)
    if trusted or f._is_proven:
        return half, f._valid() & (1 - 2 * half.c > 2 * special.eps(like))
    return half, holds(f, like)


def power_and_slope(f: Tradeoff, alpha: Array) -> tuple[Array, Array]:
    return f._power_and_slope(alpha)


def is_precise(f: Tradeoff) -> bool:
    """Whether ``f.power`` keeps its relative accuracy near zero."""
    return f._is_precise


def kinks(f: Tradeoff) -> Array:
    """Return the values of alpha at which one curve's slope is known to jump."""
    known = f._kinks()
    return jnp.zeros(0) if known is None else known
