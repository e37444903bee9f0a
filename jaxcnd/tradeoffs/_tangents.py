"""Read (epsilon, delta) off any curve, through the tangents of its power function.

The power is concave, so it lies below each tangent ``delta + exp(epsilon) * alpha`` and below any
mixture of two. Mixing the tangents on either side of the wanted one is therefore safe, exact at a
kink, and has the right derivative there too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend, xlax
from jaxcnd._math import special
from jaxcnd.tradeoffs._curve import Curve
from jaxcnd.tradeoffs._group import beta_and_slope, power_and_slope
from jaxcnd.tradeoffs._probe import is_symmetric

FORGIVEN = 1e-6
"""The most, as a share of delta, that is put down to the rounding of ``1 - (1 - delta)``."""
_SAME_SLOPE = 8
"""Slopes within this many units of rounding belong to one straight line."""
_PAST_FLOOR = 8
"""Units of rounding by which the two ends of a symmetric curve may differ."""
_BRACKET = 1e-3, 1e-7
"""A search's last width in logit alpha, by precision. Mixing its two tangents squares it."""
_TABLE_SIZE = 1 << 14
"""Scores are then 0.0025 apart, which puts epsilon about 2e-7 too high."""


class Line(NamedTuple):
    slope: Array
    intercept: Array


def resolution(like: Array) -> float:
    """Return the smallest alpha at which ``1 - f(alpha)`` still has a few good digits."""
    return special.by_precision(like, 2.0**-16, 2.0**-42)


def _start(like: Array, precise: bool) -> float:
    """Return the first alpha to trust. A precise curve leaves room for a slope's product."""
    return special.tiny(like) ** 0.75 if precise else resolution(like)


def _tangent(f: Curve, inverse: bool, x: Array) -> Line:
    """Return the tangent that touches ``x`` from the start of the curve, or of its inverse."""
    if inverse:
        beta, slope = beta_and_slope(f, 1 - x)
        # The floor keeps a flat stretch's reciprocal, and its derivatives, finite.
        slope = 1 / special.at_least(-slope, special.tiny(x) ** 0.25)
        return Line(slope, x - jnp.maximum(beta, 0.0) * slope)
    power, slope = power_and_slope(f, x)
    return Line(slope, power - x * slope)


def _is_flat(f: Curve, x: Array) -> Array:
    """Whether ``f`` has stopped falling at ``1 - x``, which gives its inverse an endless loss."""
    return beta_and_slope(lax.stop_gradient(f), 1 - x)[1] >= 0


def _origin(f: Curve, inverse: bool, like: Array) -> Array:
    """Return where tangents begin: at zero, or for the inverse just past a flat end of ``f``."""
    zero = jnp.zeros(f._shape, like.dtype)
    if not inverse:
        return zero

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        flat, falling = bracket
        middle = (flat + falling) / 2
        is_flat = _is_flat(f, middle)
        return jnp.where(is_flat, middle, flat), jnp.where(is_flat, falling, middle)

    flat, falling = xlax.fori_loop(0, jnp.finfo(like.dtype).nmant, halve, (zero, zero + 1))
    # One unit further is clear of the corner, where the slope is a mean of both sides.
    return jnp.where(flat > 0, jnp.minimum(falling + special.eps(like), 1.0), 0.0)


class _Tangents:
    """The tangents of one curve, as far towards zero as it can be trusted."""

    def __init__(self, f: Curve, inverse: bool, like: Array) -> None:
        self.f, self.inverse = f, inverse
        precise = f._is_precise and not inverse
        self.start = _start(like, precise)
        self.rounding = 0.0 if precise else 2 * special.eps(like)

        # A curve that starts on a straight line is known all the way to zero.
        self.origin = _origin(f, inverse, like)
        ends = jnp.stack([self.origin, self._past_origin(self.start)])
        slopes = _tangent(lax.stop_gradient(f), inverse, ends).slope
        bend = jnp.abs(slopes[0] - slopes[1])
        self.straight = bend <= _SAME_SLOPE * special.eps(like) * slopes[1]
        first = _tangent(f, inverse, jnp.where(self.straight, ends[0], ends[1]))
        margin = jnp.where(self.straight, 0.0, self.rounding + special.tiny(like))
        self.first = Line(first.slope, first.intercept + margin)

    def _past_origin(self, share: Array | float) -> Array:
        return self.origin + (1 - self.origin) * share

    def _point(self, logit: Array, snap: Callable[[Array], Array]) -> Array:
        """Keep ``1 - x`` exact where it is formed, since a steep slope would magnify its error."""
        x, grain = self._past_origin(jax.nn.sigmoid(logit)), special.eps(logit) / 2
        return snap(x / grain) * grain if self.rounding else x

    def around(self, before: Callable[[Line], Array], like: Array) -> tuple[Line, Line]:
        """Return the tangents on either side of the point where ``before`` turns false."""
        frozen = functools.partial(_tangent, lax.stop_gradient(self.f), self.inverse)
        width = special.by_precision(like, *_BRACKET)
        ends = math.log(self.start), -math.log(resolution(like))

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            rightward = before(frozen(self._point(middle, jnp.round)))
            return jnp.where(rightward, middle, low), jnp.where(rightward, high, middle)

        steps, zero = math.ceil(math.log2((ends[1] - ends[0]) / width)), jnp.zeros_like(like)
        low, high = xlax.fori_loop(0, steps, halve, (ends[0] + zero, ends[1] + zero))
        points = self._point(low - width, jnp.floor), self._point(high + width, jnp.ceil)
        both = _tangent(self.f, self.inverse, jnp.stack(points))
        return Line(both.slope[0], both.intercept[0]), Line(both.slope[1], both.intercept[1])


def _interpolate(x: Array, x0: Array, x1: Array, y0: Array, y1: Array) -> Array:
    # The derivative of a quotient squares its divisor, which would underflow.
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(x0), jnp.abs(x1))) + special.tiny(x)
    x, x0, x1 = jnp.clip(x, -2 * unit, 2 * unit) * (1 / unit), x0 * (1 / unit), x1 * (1 / unit)
    apart = jnp.abs(x1 - x0) > _SAME_SLOPE / 2 * special.eps(x) * jnp.abs(x0)
    share = jnp.clip((x - x0) / jnp.where(apart, x1 - x0, 1.0), 0.0, 1.0)
    return jnp.where(apart, (1 - share) * y0 + share * y1, jnp.maximum(y0, y1))


def delta_at(f: Curve, inverse: bool, epsilon: Array) -> Array:
    tangents, slope = _Tangents(f, inverse, epsilon), special.safe_exp(epsilon)
    steep = slope >= tangents.first.slope
    slope = jnp.where(steep, 1.0, slope)
    left, right = tangents.around(lambda line: line.slope > lax.stop_gradient(slope), epsilon)
    delta = _interpolate(slope, left.slope, right.slope, left.intercept, right.intercept)
    delta = special.at_least(delta + tangents.rounding, tangents.first.intercept)
    return jnp.clip(jnp.where(steep, tangents.first.intercept, delta), 0.0, 1.0)


def epsilon_at(f: Curve, inverse: bool, delta: Array) -> Array:
    tangents = _Tangents(f, inverse, delta)
    target = delta - tangents.rounding
    left, right = tangents.around(lambda line: line.intercept <= lax.stop_gradient(target), delta)
    slope = _interpolate(target, left.intercept, right.intercept, left.slope, right.slope)
    # The slack forgives the rounding in an intercept such as 1 - (1 - delta).
    slack = jnp.where(tangents.straight, jnp.minimum(tangents.rounding, FORGIVEN * delta), 0.0)
    epsilon = jnp.log(jnp.where(slope <= 1, 1.0, slope))
    return jnp.where(delta + slack < tangents.first.intercept, jnp.inf, epsilon)


def tangent_table(f: Curve, inverse: bool) -> Line:
    """Return tangents of one float64 curve by rising slope, at evenly spaced normal scores."""
    like, precise = jnp.zeros(()), f._is_precise and not inverse
    start = _start(like, precise)
    with backend.in_numpy():
        ends: Any = np.array([resolution(like), start])
        near_one, near_zero = special.ndtri(ends)
        scores: Any = np.linspace(-near_one, near_zero, _TABLE_SIZE)
        x = special.ndtr(scores)
    origin, grain = _origin(f, inverse, like), special.eps(like) / 2
    x = origin + (1 - origin) * x
    lines = _tangent(f, inverse, x if precise else jnp.round(x / grain) * grain)
    rounding = special.tiny(like) if precise else 2 * special.eps(like)
    return Line(lines.slope, special.at_least(lines.intercept, 0.0) + rounding)


def delta_from_table(table: Line, epsilon: Array) -> Array:
    slope = special.safe_exp(epsilon)
    i = jnp.clip(jnp.searchsorted(table.slope, slope), 1, _TABLE_SIZE - 1)
    slopes, intercepts = ((x[i - 1], x[i]) for x in table)
    return special.at_most(_interpolate(slope, *slopes, *intercepts), 1.0)


def both_directions(
    reading: Callable[[Curve, bool, Array], Array], f: Curve, x: Array
) -> tuple[Array, Array]:
    """Take a reading of ``f`` and of its inverse, which is the coarser and so is avoided."""
    forward = reading(f, False, x)
    if f._is_proven:
        return forward, forward
    # The check's tolerance would hide a tiny chance of an endless loss in one direction only.
    floor = lax.stop_gradient(f)._power(jnp.zeros(f._shape, x.dtype))
    past_floor = jnp.minimum(floor + _PAST_FLOOR * special.eps(x), 1.0)
    symmetric = is_symmetric(f, x) & ~_is_flat(f, past_floor)
    return forward, xlax.cond(
        jnp.all(symmetric),
        lambda: forward,
        lambda: jnp.where(symmetric, forward, reading(f, True, x)),
    )
