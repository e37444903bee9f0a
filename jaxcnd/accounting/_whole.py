"""The search of ``calibrate`` among whole numbers.

Runs in NumPy or JAX.
"""

from collections.abc import Callable

from jax import Array

from jaxcnd._checks import Domain
from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp

WHOLE = Domain(
    "be whole numbers up to 2^53 in size", lambda x: (x == x.round()) & (abs(x) <= 2**53)
)
_MOST_HALVINGS = 80
"""Enough for any two such numbers, with six more for closing in on their ratio."""


def last_within(excess: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Return the whole number with no positive ``excess`` that is next to one with some.

    Also return whether there is one. A bound at which the excess is zero counts as such a number.
    """
    at_low, at_high = excess(low), excess(high)
    safe, over = xp.where(at_low <= at_high, low, high), xp.where(at_low <= at_high, high, low)
    least, most = xp.minimum(at_low, at_high), xp.maximum(at_low, at_high)
    found = (least <= 0) & (most >= 0) & WHOLE.contains(low) & WHOLE.contains(high)

    def is_open(safe: Array, over: Array, found: Array) -> Array:
        return found & (xp.abs(over - safe) > 1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, safe, over, found = state
        small, large = xp.minimum(safe, over), xp.maximum(safe, over)
        # Few steps are quicker to account for than many, so a wide range is halved in the log.
        wide = (small > 0) & (large > 4 * small)
        middle = xp.floor(xp.where(wide, xp.sqrt(small * large), small + (large - small) / 2))
        moves = is_open(safe, over, found)
        value = excess(xp.where(moves, middle, safe))
        safe, over = xp.where(moves & (value <= 0), middle, safe), xp.where(value > 0, middle, over)
        return count + 1, safe, over, found & ~xp.isnan(value)

    start: tuple[Array, ...] = xp.zeros((), int), xp.where(most == 0, over, safe), over, found
    _, safe, _, found = xlax.while_loop(
        lambda state: (state[0] < _MOST_HALVINGS) & is_open(*state[1:]).any(), halve, start
    )
    return safe, found
