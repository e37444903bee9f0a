"""Measure how far a curve is from each property of a symmetric tradeoff function.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.tradeoffs._curve import Curve

FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE = 4e-6, 1e-10
"""What a curve of some tens of operations may be off by."""
_STRIDES = (1, 8, 64, 256)
"""Chords of several lengths, since a gentle bulge is below the tolerance between neighbours."""
_EVEN_POINTS, _PER_OCTAVE = 1024, 4
_OCTAVES = 20, 48
"""How near the grid comes to each end, by precision: a few bits short of rounding."""


class Finding(NamedTuple):
    """Whether a property holds, its worst violation, and the alpha at which that occurs."""

    ok: Array
    violation: Array
    alpha: Array


def default_tolerance(like: Array) -> float:
    return special.by_precision(like, FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE)


def _grid(f: Curve, like: Array) -> Array:
    """Return increasing values of alpha on a first axis, dense towards both ends."""
    deepest = special.by_precision(like, *_OCTAVES)
    near_zero = 2.0 ** -np.arange(deepest, np.log2(_EVEN_POINTS), -1 / _PER_OCTAVE)
    # Whole multiples of eps survive the 1 - alpha that many curves start with.
    near_zero = np.round(near_zero / special.eps(like)) * special.eps(like)
    even = np.arange(1, _EVEN_POINTS) / _EVEN_POINTS
    points = np.concatenate([[0], near_zero, even, 1 - near_zero[::-1], [1]])
    alpha = jnp.broadcast_to(jnp.asarray(points, like.dtype), (*f._shape, points.size))
    kinks = f._kinks()
    if kinks is not None:
        kinks = jnp.broadcast_to(kinks, (*f._shape, kinks.shape[-1]))
        alpha = jnp.sort(jnp.concatenate([alpha, kinks], axis=-1), axis=-1)
    return jnp.moveaxis(alpha, -1, 0)


def _worst(violation: Array, alpha: Array, tolerance: float) -> Finding:
    violation = xp.where(xp.isnan(violation), xp.inf, violation)
    worst = xp.maximum(violation.max(axis=0), 0.0)
    where = xp.where(violation >= violation.max(axis=0), alpha, 1.0).min(axis=0)
    return Finding(worst <= tolerance, worst, where)


def _mirror_images(f: Curve, beta: Array, tolerance: float) -> Array:
    """Return ``f`` on both sides of ``beta``, so that a steep stretch does not magnify rounding."""
    return f._beta(jnp.clip(jnp.stack([beta + tolerance, beta - tolerance]), 0, 1))


def _asymmetry(alpha: Array, beta: Array, images: Array, tolerance: float) -> Array:
    """Return how far the mirror image of each point is from the graph."""
    return xp.maximum(images[0] - alpha, alpha - xp.where(beta > tolerance, images[1], 1.0))


def _concavity(alpha: Array, beta: Array, slope: Array) -> Array:
    """Return how far each point lies above a chord, or its tangent above a neighbour."""

    def neighbours(x: Array, stride: int) -> tuple[Array, Array]:
        padded = xp.pad(x, [(stride, stride)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded[: -2 * stride], padded[2 * stride :]

    excess = xp.zeros_like(beta)
    for a, b in zip(neighbours(alpha, 1), neighbours(beta, 1), strict=True):
        excess = xp.fmax(excess, beta + slope * (a - alpha) - b)
    for stride in _STRIDES:
        (a0, a1), (b0, b1) = neighbours(alpha, stride), neighbours(beta, stride)
        excess = xp.fmax(excess, beta - b0 - (b1 - b0) * (alpha - a0) / (a1 - a0))
    return excess


def is_symmetric(f: Curve, like: Array) -> Array:
    f, tolerance = lax.stop_gradient(f), default_tolerance(like)
    alpha = _grid(f, like)
    beta = f._beta(alpha)
    images = _mirror_images(f, beta, tolerance)
    return _worst(_asymmetry(alpha, beta, images, tolerance), alpha, tolerance).ok


class Readings(NamedTuple):
    """A curve on its grid. Only these need JAX."""

    alpha: Array
    beta: Array
    slope: Array
    power: Array
    images: Array


def read(f: Curve, like: Array, tolerance: float | None = None) -> Readings:
    f = lax.stop_gradient(f)._prepared(like)
    alpha = _grid(f, like)
    beta, slope = f._beta_and_slope(alpha)
    beta = jnp.where(f._valid(), beta, jnp.nan)
    images = _mirror_images(f, beta, tolerance or default_tolerance(like))
    return Readings(alpha, beta, slope, f._power(alpha), images)


def judge(
    readings: Readings, is_precise: bool, tolerance: float | None = None
) -> dict[str, Finding]:
    """Return a finding for each property."""
    alpha, beta, slope, power, images = readings
    tolerance = tolerance or default_tolerance(alpha)
    # At the ends, and where it overflows, the slope from autodiff means nothing.
    slope = xp.where((alpha > 0) & (alpha < 1) & xp.isfinite(slope), slope, xp.nan)
    step = xp.diff(alpha, axis=0, append=alpha[-1:])
    rise = xp.fmax(xp.diff(beta, axis=0, append=beta[-1:]), slope * step)

    violations = {
        "bounded": xp.maximum(-beta, beta - (1 - alpha)),
        "decreasing": rise,
        "convex": _concavity(alpha, beta, slope),
        "symmetric": _asymmetry(alpha, beta, images, tolerance),
    }
    if is_precise:
        violations["power"] = xp.abs(1 - beta - power)
    findings = {name: _worst(v, alpha, tolerance) for name, v in violations.items()}
    advantage = _worst(power - alpha, alpha, 2 * special.eps(alpha))
    shortfall = xp.where(advantage.ok, 2 * special.eps(alpha) - advantage.violation, 0.0)
    return findings | {"nontrivial": Finding(~advantage.ok, shortfall, advantage.alpha)}
