"""Search for the sample size that reaches a power."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcnd._numerics import anywhere, call_widened, is_traced, loop, rounded, xp

_GROWTH = 4
"""A power may cost the root of its size, so overshooting by this much only doubles the cost."""


def least_size(is_enough: Callable[[Array], Array], most: Array) -> Array:
    """Return an ``n`` that is enough while ``n - 1`` is not, or infinity past ``most``."""

    def step(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        few, enough = bracket
        grown, halved = xp.minimum(_GROWTH * few + 1, most), xp.ceil((few + enough) / 2)
        n = xp.where(xp.isinf(enough), grown, halved)
        reached = is_enough(n)
        return xp.where(reached, few, n), xp.where(reached, n, enough)

    def unfinished(bracket: tuple[Array, Array]) -> Array:
        return anywhere((bracket[1] - bracket[0] > 1) & (bracket[0] < most))

    return loop(unfinished, step, (xp.zeros_like(most), xp.full_like(most, xp.inf)))[1]


def find_size(search: Callable[..., Array], *args: Any, otherwise: str) -> Array:
    """Call a search that gives NaN if it fails. A size is never rounded to float32."""
    n = call_widened(search, *args, narrow=_without_rounding)
    if not is_traced(n) and np.isnan(n).any():
        raise ValueError(otherwise)
    return n


def _without_rounding(n: np.ndarray) -> Any:
    return rounded(n) if np.all(n.astype(np.float32) == n) else n[()]
