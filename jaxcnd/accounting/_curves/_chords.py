"""Chords of a profile. It is convex in ``exp(epsilon)``, so a chord of true points is true.

Runs in NumPy or JAX.
"""

import math

import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import hull, special


def _chord(epsilon: Array, low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
    """Interpolate in ``exp(epsilon)`` without forming it. Past ``high`` the result is flat."""
    share = xp.expm1(-special.excess(high, epsilon)) / xp.expm1(low - high)
    return at_high + (at_low - at_high) * share


def along_chords(epsilon: Array, nodes: Array, delta: Array) -> Array:
    """Return delta at ``epsilon``, from its values at strictly rising ``nodes``."""
    i = xp.clip(xp.searchsorted(nodes, epsilon, side="right"), 1, nodes.size - 1)
    return _chord(epsilon, nodes[i - 1], nodes[i], delta[i - 1], delta[i])


def lower_hull(nodes: Array, delta: Array) -> Array:
    """Lower each delta to the least chord across it."""
    corners, count = _corners(*xlax.stop_gradient((nodes, delta)))
    points = xp.arange(nodes.size, dtype=corners.dtype)
    corners = xp.where(points < count, corners, nodes.size)
    i = xp.clip(xp.searchsorted(corners, points, side="right"), 1, count - 1)
    left, right = corners[i - 1], corners[i]
    return _chord(nodes, nodes[left], nodes[right], delta[left], delta[right])


def _is_above_chord(left: hull.Point, middle: hull.Point, right: hull.Point) -> bool:
    """Like ``_chord``, on Python's own numbers. Through NumPy a hull would take a second."""
    share = math.expm1(middle[0] - right[0]) / math.expm1(left[0] - right[0])
    return middle[1] >= right[1] + (left[1] - right[1]) * share


def _corners_on_host(nodes: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, int]:
    points = zip(nodes.tolist(), delta.tolist(), range(nodes.size), strict=True)
    corners = [index for _, _, index in hull.lower_hull(points, _is_above_chord)]
    return np.pad(corners, (0, nodes.size - len(corners))), len(corners)


@backend.with_numpy_form(_corners_on_host)
def _corners(nodes: Array, delta: Array) -> tuple[Array, Array]:
    """Return the indices of the hull's corners and their number, as ``hull.lower_hull`` does."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stack, count, new = state
        before, last = stack[xp.maximum(count - 2, 0)], stack[count - 1]
        across = _chord(nodes[last], nodes[before], nodes[new], delta[before], delta[new])
        drop = (count > 1) & (delta[last] >= across)
        return xlax.at(stack)[count].set(new), count + xp.where(drop, -1, 1), new + ~drop

    one = xp.ones((), int)
    start = xp.zeros(nodes.size, int), one, one
    return xlax.while_loop(lambda state: state[2] < nodes.size, step, start)[:2]
