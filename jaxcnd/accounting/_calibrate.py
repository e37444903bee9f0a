"""Solve for the parameter that meets a privacy target."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import FINITE, Real, describe, finite_bounds
from jaxcnd._jax import derivatives, internals, precision
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import jit, usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import roots

_TOLERANCE, _LINEAR_SHARE = 1e-10, 1e-3
"""The root's relative error. Between bounds of mixed sign it is of this share of their gap."""


def calibrate(fn: Callable[[Array], Real], target: Real, bounds: tuple[Real, Real]) -> Array:
    """Solve for the parameter, such as a noise level, that meets a privacy target.

    Args:
        fn: An elementwise function, such as ``lambda s: dp_sgd(s, 0.01, 1000).epsilon_at(1e-5)``,
            that rises or falls throughout the bounds.
        target: The value that ``fn`` should take.
        bounds: The two ends of the search. If they do not bracket the target they are refused, or
            give NaN under a trace.

    Returns:
        The ``x`` with ``fn(x) = target``. It is differentiable in ``target`` and in whatever
        ``fn`` closes over.

    Guarantee:
        The search ends on the side where ``fn(x) <= target``, so a budget is not overspent.

    References:
        Chandrupatla, Advances in Engineering Software 28(3), 1997, for the search.

    Examples:
        >>> variance = lambda mu: jaxcnd.GaussianNoise(mu).variance()
        >>> print(f"{jaxcnd.accounting.calibrate(variance, 4.0, (0.01, 100)):.4f}")
        0.5000
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one number, got {describe(fn)}.")
    target = FINITE.check("target", target)
    low, high = finite_bounds(bounds)
    if not is_traced(target, low, high):
        with jax.enable_x64(True):
            at_low = fn(jnp.asarray(low, np.float64))
        if not is_traced(at_low):
            args: Any = precision.widen(precision.uncommitted((at_low, target, low, high)))
            with precision.host_float64():
                root = _search(fn, *args)
            return precision.for_caller(root)
    precision.require_float64()
    return _traced(fn, *(jnp.asarray(x, np.float64) for x in (target, low, high)))


@jit
def _from_search_scale(u: Array, low: Array, high: Array) -> Array:
    """Undo the log scale, used between positive bounds since privacy curves are near power laws."""
    positive = (low > 0) & (high > 0)
    x = jnp.where(positive, jnp.exp(jnp.where(positive, u, 0.0)), u)
    # Rounding must not carry a trial outside the bounds, where fn may be undefined.
    inside = jnp.clip(x, jnp.minimum(low, high), jnp.maximum(low, high))
    return x + jax.lax.stop_gradient(inside - x)


@jit
def _excess(value: Array, target: Array) -> Array:
    """Return a number with exactly the sign of ``value - target``."""
    relative = (value - target) / jnp.where(target > 0, target, 1.0)
    logarithmic = (target > 0) & (relative > -1)
    return jnp.where(
        logarithmic,
        jnp.log1p(jnp.where(logarithmic, relative, 0.0)),
        jnp.where(target > 0, -jnp.inf, relative),
    )


def _ends(shape: tuple[int, ...], low: Array, high: Array) -> tuple[Array, Array, Array]:
    positive = (low > 0) & (high > 0)
    a, b = (jnp.broadcast_to(jnp.where(positive, jnp.log(x), x), shape) for x in (low, high))
    return a, b, _TOLERANCE * jnp.where(positive, 1.0, _LINEAR_SHARE * jnp.abs(b - a))


def _search(
    fn: Callable[[Array], Real], at_low: Array, target: Array, low: Array, high: Array
) -> Array:
    """Call ``fn`` on concrete values, so that a new closure reuses what is already compiled."""
    low, high = jnp.asarray(low), jnp.asarray(high)
    shape = np.broadcast_shapes(*map(np.shape, (at_low, target, low, high)))

    def residual(_: None, u: Array) -> Array:
        return _excess(jnp.asarray(fn(_from_search_scale(u, low, high))), target)

    root, bracketed = roots.chandrupatla(residual, None, *_ends(shape, low, high), eager=True)
    if not (bracketed & ~jnp.isnan(root)).all():
        raise ValueError(
            f"bounds must bracket the target {target}, but fn is {at_low} at {low} and "
            f"{fn(high)} at {high}, or NaN between. Widen the bounds."
        )
    return _from_search_scale(root, low, high)


@usual_promotion()
def _traced(fn: Callable[[Array], Real], target: Array, low: Array, high: Array) -> Array:
    # The search carries the shape of the result, and on an explicit mesh its sharding.
    zero = jnp.zeros_like(jax.eval_shape(lambda x: jnp.asarray(fn(x)) + target + x + high, low))
    explicit, captured = derivatives.expose_tracers(lambda x: jnp.asarray(fn(x)), zero)

    def residual(params: Any, u: Array) -> Array:
        captured, target, low, high = params
        return _excess(explicit(_from_search_scale(u, low, high), *captured), target)

    low, high = jax.lax.stop_gradient((low + zero, high + zero))
    root, bracketed = roots.solve(
        residual, (captured, target, low, high), *_ends(zero.shape, low, high)
    )
    return poison(_from_search_scale(root, low, high), bracketed & internals.has_float64())
