"""Choose the line to integrate along: the real axis for a batch, or one through a saddle point.

Runs in NumPy or JAX.
"""

import functools

import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.stats._inversion._groups import Estimate, Groups, tilt_ladder
from jaxcnd.stats._inversion._trapezoid import integrate

# A pair of values is for float32 and for float64.

_SHARED_TOLERANCE = 2e-5, 3.5e-7
"""With a quarter more for aliasing, and doubled for two sides, this is inside the tolerance."""
_SADDLE_TOLERANCE = (2e-5, 2e-3), (2e-7, 5e-4)
"""The absolute and relative errors to stop at, which are likewise inside the documented ones."""
_LOG_TILTS = 5.0, 9.0
"""The middle and half-width of the search for a saddle, in e-folds of tilt times scale."""
_ZOOM_POINTS, _ZOOMS = 16, 5
"""Each zoom keeps the best point's two neighbours, so these find the tilt to 0.04%."""
_ALIASING_E_FOLDS = 14.0, 23.0
"""Aliasing is held this far under the Chernoff bound, which may be 1e4 times the tail."""
_STEEPER_TILTS = 4.0
"""Where the saddle's own tilt is steep, the ladder above it is spaced by this share of it."""
_UNDERFLOW_E_FOLDS = 25
"""A bound this near underflow leaves no room for the integrand, and is the answer's error."""
_NO_SUM = np.nan
"""This period ends a sum at once."""


def shared_tails(groups: Groups, t: Array, allowed_error: Array | float) -> Estimate:
    """Return ``P(T > t)`` to a fixed absolute error, on one set of nodes for all elements."""
    usual = special.by_precision(t, *_SHARED_TOLERANCE)
    tolerance = xp.maximum(xlax.stop_gradient(allowed_error), usual)
    aliasing = tolerance / 4
    reach = groups.radius(aliasing / 2)
    period = xp.where(xp.isnan(t[0]), _NO_SUM, reach + xp.minimum(xp.abs(t).max(), reach))
    inside = xp.abs(t) < reach
    no_tilt = xp.zeros_like(reach)
    value, error = integrate(groups, xp.where(inside, t, 0.0), no_tilt, period, tolerance)
    return Estimate(xp.where(inside, value, t < 0), error + aliasing)


def saddle_tail(groups: Groups, t: Array) -> Estimate:
    """Return ``P(T > t)`` for one ``t >= 0``, to a relative error, through the saddle point."""
    fixed, at = xlax.stop_gradient((groups, t))
    tilt, log_bound = _saddle_point(fixed, at)
    log_aliasing = log_bound - special.by_precision(t, *_ALIASING_E_FOLDS)
    vanishes = log_bound < np.log(special.tiny(t)) + _UNDERFLOW_E_FOLDS
    period = xp.where(vanishes, _NO_SUM, _period_against_aliasing(fixed, at, tilt, log_aliasing))

    value, error = integrate(groups, t[None], tilt, period, _saddle_tolerance)
    error = xp.where(vanishes, xp.exp(log_bound), error[0] + 2 * xp.exp(log_aliasing))
    return Estimate(xp.where(vanishes, 0.0, value[0]), error)


def _saddle_tolerance(value: Array) -> Array:
    absolute, relative = special.by_precision(value, *_SADDLE_TOLERANCE)
    return xp.minimum(absolute, relative * xp.abs(value))


def _log_chernoff(groups: Groups, t: Array, tilts: Array) -> Array:
    bound = groups.counts_log_mgf(tilts) + groups.noise_log_mgf(tilts) - tilts * t
    return xp.nan_to_num(bound, nan=xp.inf, posinf=xp.inf)


def _saddle_point(groups: Groups, t: Array) -> tuple[Array, Array]:
    """Return the tilt at which ``M(s) exp(-s t) / s`` is least, and the log bound there."""
    scale = groups.scale()

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        middle, half_width, _bound = state
        log_tilts = middle + half_width * xp.linspace(-1, 1, _ZOOM_POINTS, dtype=t.dtype)
        bounds = _log_chernoff(groups, t, xp.exp(log_tilts) / scale)
        best = xp.argmin(bounds - log_tilts)
        return log_tilts[best], half_width / ((_ZOOM_POINTS - 1) / 2), bounds[best]

    start = *map(functools.partial(xp.full_like, t), _LOG_TILTS), t
    log_tilt, _, log_bound = xlax.fori_loop(0, _ZOOMS, zoom, start)
    return xp.exp(log_tilt) / scale, log_bound


def _period_against_aliasing(groups: Groups, t: Array, tilt: Array, log_aliasing: Array) -> Array:
    """Return a period that puts the copies of the tail, above and below ``t``, under the bound."""
    ladder = tilt_ladder(xp.minimum(groups.scale(), _STEEPER_TILTS / tilt))
    others = xp.stack([tilt + ladder, -ladder])
    excess = _log_chernoff(groups, t, others.ravel()).reshape(others.shape) - log_aliasing
    return (excess / xp.abs(others - tilt)).min(axis=1).max()
