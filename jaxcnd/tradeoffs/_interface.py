"""What packages that only use curves, and define none, may ask of one under a trace."""

import jax.numpy as jnp
from jax import Array

from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._check import holds
from jaxcnd.tradeoffs._curve import Half


def lower_half(f: Tradeoff, like: Array) -> Half:
    """Return a symmetric curve up to its fixed point, in the precision of ``like``."""
    return f._lower_half(like)


def checked_half(f: Tradeoff, like: Array) -> tuple[Half, Array]:
    """Return the lower half, and whether ``f`` is a symmetric, nontrivial tradeoff function."""
    f = f._prepared(like)
    return f._lower_half(like), holds(f, like)


def power_and_slope(f: Tradeoff, alpha: Array) -> tuple[Array, Array]:
    return f._power_and_slope(alpha)


def is_precise(f: Tradeoff) -> bool:
    """Whether ``f.power`` keeps its relative accuracy near zero."""
    return f._is_precise


def kinks(f: Tradeoff) -> Array:
    """Return the values of alpha at which one curve's slope is known to jump."""
    known = f._kinks()
    return jnp.zeros(0) if known is None else known
