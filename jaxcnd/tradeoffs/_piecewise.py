"""A guarantee given by its knots."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import PROBABILITY, Real
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import UserCurve, is_traced
from jaxcnd._math import special
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._curve import Polygon
from jaxcnd.tradeoffs._tangents import FORGIVEN

_FEW_KNOTS = 16
"""Up to this many, comparing with every knot beats a binary search."""


class PiecewiseLinear(UserCurve, Tradeoff, Polygon):
    """The curve through the knots ``(alpha[i], beta[i])``.

    Args:
        alpha: Type I errors, rising strictly from 0 to 1 along the last axis. Other axes are
            batch axes.
        beta: The least type II error at each of them.

    Guarantee:
        Any knots in range are accepted. ``check_tradeoff`` says whether they make a symmetric
        tradeoff function.

    References:
        Dong, Roth and Su, arXiv 1905.02383, Proposition 2.2.

    Examples:
        >>> f = jaxcnd.PiecewiseLinear([0, 0.25, 1], [1, 0.25, 0])
        >>> print(f"{f(0.125):.3f} {f.epsilon_at(0):.4f}")
        0.625 1.0986
    """

    alpha: Array
    beta: Array
    _vectors = ("alpha", "beta")

    def __init__(self, alpha: Real, beta: Real) -> None:
        self.alpha, self.beta = PROBABILITY.check("alpha", alpha), PROBABILITY.check("beta", beta)
        shapes = np.shape(self.alpha), np.shape(self.beta)
        if not all(shapes) or shapes[0][-1] != shapes[1][-1] or shapes[0][-1] < 2:
            raise ValueError(
                "alpha and beta must hold the same number of knots, at least 2, "
                f"got shapes {shapes[0]} and {shapes[1]}."
            )
        if not is_traced(self.alpha):
            knots = np.asarray(self.alpha)
            if not _spans_unit_interval(knots, np.diff(knots) > 0).all():
                raise ValueError(
                    "alpha must be sorted, rising strictly from 0 to 1, "
                    f"got {np.array2string(knots, threshold=8)}."
                )

    def _valid(self) -> Array:
        # Distinct knots may coincide once they are rounded to float32.
        in_order = _spans_unit_interval(self.alpha, jnp.diff(self.alpha) >= 0)
        return in_order & PROBABILITY.contains(self.beta).all(axis=-1)

    def _beta(self, alpha: Array) -> Array:
        return interpolate(alpha, self.alpha, self.beta)

    def _power(self, alpha: Array) -> Array:
        return interpolate(alpha, self.alpha, 1 - self.beta)

    def _level(self, power: Array) -> Array:
        return interpolate(power, 1 - self.alpha[..., ::-1], self.beta[..., ::-1])

    def _sides(self) -> tuple[tuple[Array, Array], ...]:
        """The knots of the power function, for this curve and for its inverse."""
        return (self.alpha, 1 - self.beta), (self.beta[..., ::-1], 1 - self.alpha[..., ::-1])

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        forward, backward = (polygon_delta(epsilon, *side) for side in self._sides())
        return forward, backward

    def _epsilon_at(self, delta: Array) -> Array:
        return jnp.maximum(*(polygon_epsilon(delta, *side) for side in self._sides()))


def _spans_unit_interval(knots: Any, rising: Any) -> Any:
    return rising.all(axis=-1) & (knots[..., 0] == 0) & (knots[..., -1] == 1)


_over_knots = functools.partial(jnp.vectorize, signature="(),(k),(k)->()")


@jit
@_over_knots
def interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """Interpolate linearly, keeping relative accuracy next to a knot whose value is small."""
    method = "compare_all" if xs.size <= _FEW_KNOTS else "scan"
    i = jnp.clip(jnp.searchsorted(xs, x, side="right", method=method), 1, xs.size - 1)
    width = xs[i] - xs[i - 1]
    slope = (ys[i] - ys[i - 1]) / jnp.where(width > 0, width, 1.0)
    nearer = jnp.where(x - xs[i - 1] < xs[i] - x, i - 1, i)
    return ys[nearer] + slope * (x - xs[nearer])


@_over_knots
def polygon_delta(epsilon: Array, alpha: Array, power: Array) -> Array:
    """Return delta at ``epsilon`` for the power function with these knots."""
    return special.at_least(jnp.max(power - special.safe_exp(epsilon) * alpha), 0.0)


@_over_knots
def polygon_epsilon(delta: Array, alpha: Array, power: Array) -> Array:
    """Return epsilon at ``delta`` for the power function with these knots."""
    # The slack forgives the rounding in a knot such as 1 - (1 - delta).
    start = jnp.max(jnp.where(alpha > 0, 0.0, power))
    reachable = start <= delta + jnp.minimum(special.eps(delta), FORGIVEN * delta)
    log_slope = special.safe_log(power - delta) - jnp.log(jnp.where(alpha > 0, alpha, 1.0))
    steepest = jnp.max(jnp.where(alpha > 0, log_slope, -jnp.inf))
    return jnp.where(reachable, special.at_least(steepest, 0.0), jnp.inf)
