"""Chords of a profile. It is convex in ``exp(epsilon)``, so a chord of true points is true."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import special


def _chord(epsilon: Array, low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
    """Interpolate in ``exp(epsilon)`` without forming it. Past ``high`` the result is flat."""
    share = jnp.expm1(-special.excess(high, epsilon)) / jnp.expm1(low - high)
    return at_high + (at_low - at_high) * share


def along_chords(epsilon: Array, nodes: Array, delta: Array) -> Array:
    """Return delta at ``epsilon``, from its values at strictly rising ``nodes``."""
    i = jnp.clip(jnp.searchsorted(nodes, epsilon, side="right"), 1, nodes.size - 1)
    return _chord(epsilon, nodes[i - 1], nodes[i], delta[i - 1], delta[i])


def lower_hull(nodes: Array, delta: Array) -> Array:
    """Lower each delta to the least chord across it."""
    corners, count = _corners(*lax.stop_gradient((nodes, delta)))
    points = jnp.arange(nodes.size, dtype=corners.dtype)
    corners = jnp.where(points < count, corners, nodes.size)
    i = jnp.clip(jnp.searchsorted(corners, points, side="right"), 1, count - 1)
    left, right = corners[i - 1], corners[i]
    return _chord(nodes, nodes[left], nodes[right], delta[left], delta[right])


def _corners(nodes: Array, delta: Array) -> tuple[Array, Array]:
    """Return the indices of the hull's corners and their number, by Andrew's monotone chain."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stack, count, new = state
        before, last = stack[jnp.maximum(count - 2, 0)], stack[count - 1]
        across = _chord(nodes[last], nodes[before], nodes[new], delta[before], delta[new])
        drop = (count > 1) & (delta[last] >= across)
        return stack.at[count].set(new), count + jnp.where(drop, -1, 1), new + ~drop

    one = jnp.ones((), int)
    start = jnp.zeros(nodes.size, int), one, one
    return lax.while_loop(lambda state: state[2] < nodes.size, step, start)[:2]
