"""Search for the sample size that reaches a power.

Runs in NumPy or JAX.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcnd._jax import backend, derivatives, precision, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import loops, special

_GROWTH = 4
"""A power may cost the root of its size, so overshooting by this much only doubles the cost."""
_SLOPE_SPAN = 0.02
"""The power's slope in ``n`` is taken over this share of ``n`` each way, to smooth its ripple."""


def bisect_size(is_enough: Callable[[Array], Array], most: Array) -> Array:
    """Return an ``n`` that is enough while ``n - 1`` is not, or infinity past ``most``."""

    def step(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        few, enough = bracket
        grown, halved = xp.minimum(_GROWTH * few + 1, most), xp.ceil((few + enough) / 2)
        n = xp.where(xp.isinf(enough), grown, halved)
        reached = is_enough(n)
        return xp.where(reached, few, n), xp.where(reached, n, enough)

    def unfinished(bracket: tuple[Array, Array]) -> Array:
        return loops.anywhere((bracket[1] - bracket[0] > 1) & (bracket[0] < most))

    return xlax.while_loop(unfinished, step, (xp.zeros_like(most), xp.full_like(most, xp.inf)))[1]


def size_past_dips(
    all_enough: Callable[[Array, Array], Array],
    top: Array,
    bottom: Array,
    stride: Array,
    most_steps: Any,
) -> Array:
    """Walk down from ``top``, above which every size is enough, to the last that is, or ``bottom``.

    ``all_enough(low, high)`` speaks for up to ``stride`` sizes at once. It may wrongly say no for
    several, but not for one. After ``most_steps`` calls the walk stops short, at a safe size.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, length, taken = state
        low = xp.maximum(n - length, bottom)
        passed = unfinished(state) & all_enough(low, xp.maximum(n - 1, low))
        length = xp.where(passed, xp.minimum(2 * length, stride), xp.floor((n - low) / 2))
        return xp.where(passed, low, n), length, taken + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        n, length, taken = state
        return (n > bottom) & (length > 0) & (taken < most_steps)

    start = top, stride, xp.zeros_like(top)
    return xlax.while_loop(lambda state: loops.anywhere(unfinished(state)), step, start)[0]


def with_implicit_grad(n: Array, power: Callable[[Array], Array], wanted: Array) -> Array:
    """Give ``n`` the derivative of the smooth curve through the sizes that have the wanted power.

    ``power`` must have no jumps, since its derivatives would miss them.
    """
    if backend.is_numpy():
        return n
    span = xp.ceil(_SLOPE_SPAN * n)
    sizes = xp.stack([n, xp.maximum(n - span, 1), n + span])
    here, before, after = xlax.map(power, sizes)
    slope = xlax.stop_gradient((after - before) / (sizes[2] - sizes[1]))
    shortfall = derivatives.differentiable_once(wanted - here, "A sample size's trend")
    return n + special.tangent_only(shortfall / slope)


def narrow_size(n: np.ndarray) -> Any:
    """Narrow to float32 only if that is exact, since a rounded size might lack the power."""
    return precision.rounded(n) if np.all(n.astype(np.float32) == n) else n[()]
