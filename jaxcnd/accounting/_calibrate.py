"""Solve for the parameter that meets a privacy target.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from contextvars import copy_context
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import FINITE, Real, describe, finite_bounds
from jaxcnd._jax import backend, derivatives, eager, internals, precision, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import jit, usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import roots, special
from jaxcnd.accounting._whole import WHOLE, last_within

_TOLERANCE, _LINEAR_SHARE = 1e-10, 1e-3
"""The root's relative error. Between bounds of mixed sign it is of this share of their gap."""
_RETREATS = np.geomspace(_TOLERANCE, 1, 11)
"""Shares of the way to the safe bound. Two or three are usually enough."""
_FLOAT32_MARGIN = 2e-6
"""A float32 search aims this far under its target, which covers the rounding inside ``fn``."""
_LEAST_IN_FLOAT32 = 1e-30
"""Near a smaller target, values and slopes would underflow."""


def calibrate(
    fn: Callable[[Array], Real], target: Real, bounds: tuple[Real, Real], *, whole: bool = False
) -> Array:
    """Solve for the parameter, such as a noise level, that meets a privacy target.

    Args:
        fn: An elementwise function, such as ``lambda s: dp_sgd(s, 0.01, 1000).epsilon_at(1e-5)``,
            that rises or falls throughout the bounds.
        target: The value that ``fn`` should take.
        bounds: The two ends of the search. If they do not bracket the target they are refused, or
            give NaN under ``jit``, ``vmap`` or ``grad``.
        whole: Whether to try only whole numbers, such as counts of steps, between whole bounds.

    Returns:
        The ``x`` with ``fn(x) = target``. It is differentiable in ``target`` and in whatever
        ``fn`` closes over. With ``whole`` it is the last whole number before ``fn`` passes the
        target, and has no derivative. That is an integer, unless it is traced and so may be NaN.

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
    problem = target, low, high
    if whole:
        return _whole(fn, target, WHOLE.check("bounds", low), WHOLE.check("bounds", high))
    is_eager, at_low = eager.is_possible(problem), None
    if not is_traced(problem):
        # A tracer of a float32 derivative must not be used while float64 is on.
        may_be_differentiated = is_eager and internals.under_trace()
        with contextlib.nullcontext() if may_be_differentiated else jax.enable_x64(True):
            at_low = xp.asarray(fn(xp.asarray(low, float)))
        if not is_traced(at_low):
            return _concrete(fn, at_low, *problem)
    elif is_eager:
        at_low, _ = _value_and_slope(fn, eager.values(low))
    if is_eager and eager.is_possible(at_low) and internals.derivative_order((at_low, target)) < 2:
        return _differentiated(fn, at_low, *problem)
    precision.require_float64()
    return _traced(fn, *(xp.asarray(x, np.float64) for x in (target, low, high)))


def _from_search_scale(u: Array, low: Array, high: Array) -> Array:
    """Undo the log scale, used between positive bounds since privacy curves are near power laws."""
    positive = (low > 0) & (high > 0)
    x = xp.where(positive, xp.exp(xp.where(positive, u, 0.0)), u)
    # Rounding must not carry a trial outside the bounds, where fn may be undefined.
    inside = xp.clip(x, xp.minimum(low, high), xp.maximum(low, high))
    return x + xlax.stop_gradient(inside - x)


def _excess(value: Array, target: Array) -> Array:
    """Return a number with exactly the sign of ``value - target``."""
    relative = (value - target) / xp.where(target > 0, target, 1.0)
    logarithmic = (target > 0) & (relative > -1)
    return xp.where(
        logarithmic,
        xp.log1p(xp.where(logarithmic, relative, 0.0)),
        xp.where(target > 0, -xp.inf, relative),
    )


def _ends(
    shape: tuple[int, ...], low: Array, high: Array, tolerance: float = _TOLERANCE
) -> tuple[Array, Array, Array]:
    positive = (low > 0) & (high > 0)
    a, b = (xp.broadcast_to(xp.where(positive, xp.log(x), x), shape) for x in (low, high))
    return a, b, tolerance * xp.where(positive, 1.0, _LINEAR_SHARE * xp.abs(b - a))


def _search(
    fn: Callable[[Any], Any], at_low: Any, *problem: Array, tolerance: float = _TOLERANCE
) -> tuple[Any, Any]:
    """Return the root, and whether there is one. The search is in NumPy, but ``fn`` is not."""
    target, low, high = (np.asarray(x, np.float64) for x in problem)
    shape, outside = np.broadcast_shapes(*map(np.shape, (at_low, *problem))), copy_context()

    def residual(_: None, u: Array) -> Array:
        value = outside.run(fn, _from_search_scale(u, low, high))  # type: ignore[arg-type]
        return _excess(np.asarray(value, np.float64), target)  # type: ignore[arg-type]

    with backend.in_numpy():
        u, bracketed = roots.solve(residual, None, *_ends(shape, low, high, tolerance))  # type: ignore[arg-type]
        return _from_search_scale(u, low, high), bracketed & ~np.isnan(u)  # type: ignore[arg-type]


def _concrete(
    fn: Callable[[Array], Real], at_low: Real, target: Array, low: Array, high: Array
) -> Array:
    """Call ``fn`` on concrete values, so that a new closure reuses what is already compiled."""
    of_host = functools.partial(_of_host, fn)
    with precision.host_float64():
        root, found = _search(of_host, at_low, target, low, high)
        if not found.all():
            raise _unbracketed(of_host, target, low, high)
        if root.size > 1:
            safe_end = np.where(np.asarray(at_low) <= np.asarray(target), low, high)
            root = _retreated(of_host, root, np.asarray(target), safe_end)
        root = jax.device_put(root)
    return precision.for_caller(root)


def _of_host(fn: Callable[[Array], Real], x: Any) -> Any:
    return np.asarray(fn(jax.device_put(np.asarray(x, np.float64))), np.float64)


def _unbracketed(fn: Callable[[Any], Any], target: Array, low: Array, high: Array) -> ValueError:
    return ValueError(
        f"bounds must bracket the target {target}, but fn is {fn(low)} at {low} and {fn(high)} at "
        f"{high}, or NaN between. Widen the bounds."
    )


def _whole(fn: Callable[[Array], Real], target: Array, low: Array, high: Array) -> Array:
    if is_traced(target, low, high) or (internals.under_trace() and is_traced(fn(low))):
        precision.require_float64()

        def excess(x: Array) -> Array:
            gap = xp.asarray(fn(x)) - target
            return derivatives.not_differentiable(gap, "A whole root", "a parameter")

        with usual_promotion():
            return poison(*last_within(excess, xp.asarray(low, float), xp.asarray(high, float)))
    of_host, ends = functools.partial(_of_host, fn), (np.asarray(x, float) for x in (low, high))
    with precision.host_float64():
        outside, goal = copy_context(), np.asarray(target, float)
        with backend.in_numpy():
            root, found = last_within(lambda x: outside.run(of_host, x) - goal, *ends)  # type: ignore[arg-type]
        if not found.all():
            raise _unbracketed(of_host, target, low, high)
        root = jax.device_put(root.astype(np.int64))
    return precision.for_caller(root)


def _retreated(fn: Callable[[Any], Any], root: Any, target: Any, safe_end: Any) -> Any:
    """Move roots until they meet the target together. A sweep's values shift with each other."""
    for share in _RETREATS:
        if not (is_over := fn(root) > target).any():
            break
        root = np.where(is_over, root + share * (safe_end - root), root)
    return root


def _value_and_slope(fn: Callable[[Array], Real], x: Any) -> tuple[Array, Array]:
    """Trace ``x``, as under ``jit``, so that a count may be fractional and no trial is refused."""
    with eager.first_order_only():
        return roots.value_and_slope(lambda x: xp.asarray(fn(x), float), xp.asarray(x, float))


@usual_promotion()
def _differentiated(
    fn: Callable[[Array], Real], at_low: Any, target: Array, low: Array, high: Array
) -> Array:
    """Search on values, and give the root the derivative that keeps ``fn`` at the target."""
    goal, low, high = (np.asarray(x, np.float64) for x in eager.values((target, low, high)))  # type: ignore[assignment]
    tolerance = _TOLERANCE
    if precision.default_float() != np.float64:
        if np.any((goal != 0) & (np.abs(goal) < _LEAST_IN_FLOAT32)):
            precision.require_float64()
        goal, tolerance = goal - _FLOAT32_MARGIN * np.abs(goal), float(np.finfo(np.float32).eps)

    def value_at(x: Any) -> Array:
        return eager.values(_value_and_slope(fn, x)[0])

    root, found = _search(value_at, at_low, goal, low, high, tolerance=tolerance)  # type: ignore[arg-type]
    value, slope = _value_and_slope(fn, root)
    return _implicit(xp.asarray(root, float), value - target, eager.values(slope), found)


@jit
def _implicit(root: Array, excess: Array, slope: Array, found: Array) -> Array:
    step = roots.step_to_root(excess, slope)
    return poison(root + special.tangent_only(step).astype(root.dtype), found)


@usual_promotion()
def _traced(fn: Callable[[Array], Real], target: Array, low: Array, high: Array) -> Array:
    # The search carries the shape of the result, and on an explicit mesh its sharding.
    zero = xp.zeros_like(jax.eval_shape(lambda x: xp.asarray(fn(x)) + target + x + high, low))
    explicit, captured = derivatives.expose_tracers(lambda x: xp.asarray(fn(x)), zero)

    def residual(params: Any, u: Array) -> Array:
        captured, target, low, high = params
        return _excess(explicit(_from_search_scale(u, low, high), *captured), target)

    low, high = xlax.stop_gradient((low + zero, high + zero))
    root, bracketed = roots.solve(
        residual, (captured, target, low, high), *_ends(zero.shape, low, high)
    )
    return poison(_from_search_scale(root, low, high), bracketed & internals.has_float64())
