"""Linear algebra without LAPACK, which refuses a singular matrix and can deadlock under ``vmap``.

Runs in NumPy or JAX.
"""

import functools
from typing import Any, TypeVar

import jax
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special

T = TypeVar("T")
_MOST_UNROLLED = 6
"""A short loop is quicker written out, and a long one compiles too slowly that way."""


def gram_schmidt(rows: Array, count: int, floors: Any, companion: T) -> tuple[Array, T]:
    """Make the first ``count`` rows orthonormal, and take their span out of any others.

    This is the modified process. A row whose squared length has fallen to its entry of ``floors``
    depends on earlier ones, and becomes zero. ``companion`` undergoes the same row operations.
    """

    def remove(i: Any, state: tuple[Array, T]) -> tuple[Array, T]:
        overlaps = xp.sum(state[0] * state[0][i], axis=1)
        shrink = xp.where(overlaps[i] > floors[i], special.rsqrt(overlaps[i]), 0.0)
        index = xp.arange(len(rows))
        taken = xp.where(index > i, overlaps * shrink**2, 0.0)[:, None]
        kept = xp.where(index == i, shrink, 1.0)[:, None]
        return jax.tree.map(lambda x: kept * x - taken * x[i], state)

    if count > _MOST_UNROLLED:
        return xlax.fori_loop(0, count, remove, (rows, companion))
    return functools.reduce(lambda state, i: remove(i, state), range(count), (rows, companion))
