"""Chebyshev series in a tail's mass.

Runs in NumPy or JAX.
"""

import math
from typing import Any

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp

_LOG_2 = math.log(2)


def chebyshev(coefficients: Array, t: Array) -> Array:
    """Sum a Chebyshev series, given on the last axis, by Clenshaw's recurrence."""
    twice = 2 * t
    last: Any = 0.0
    total = coefficients[..., -1]
    for k in range(coefficients.shape[-1] - 2, 0, -1):
        total, last = twice * total + (coefficients[..., k] - last), total
    return t * total + (coefficients[..., 0] - last)


def position(log_2u: Array, log_2floor: Array | float) -> Array:
    """Map masses from 1/2 to the floor onto [-1, 1], evenly in ``log(-log u)``."""
    return xp.log(1 - log_2u * (1 / _LOG_2)) * (2 / xp.log(1 - log_2floor / _LOG_2)) - 1


def chebyshev_basis(t: Array, terms: int) -> Array:
    """Return the Chebyshev polynomials at ``t``, a column each."""

    def next_row(k: Array, rows: Array) -> Array:
        return xlax.at(rows)[k + 2].set(2 * t * rows[k + 1] - rows[k])

    start = xp.concatenate([xp.ones_like(t)[None], xp.broadcast_to(t, (terms - 1, t.size))])
    return xlax.fori_loop(0, terms - 2, next_row, start).T
