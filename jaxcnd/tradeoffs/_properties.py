"""Measure how far a curve is from each property of a symmetric tradeoff function.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._math import special

FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE = 4e-6, 1e-10
"""What a curve of some tens of operations may be off by."""
_STRIDES = (1, 8, 64, 256)
"""Chords of several lengths, since a gentle bulge is below the tolerance between neighbours."""


class Finding(NamedTuple):
    """Whether a property holds, its worst violation, and the alpha at which that occurs."""

    ok: Array
    violation: Array
    alpha: Array


def default_tolerance(like: Array) -> float:
    return special.by_precision(like, FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE)


def _worst(violation: Array, alpha: Array, tolerance: float) -> Finding:
    violation = xp.where(xp.isnan(violation), xp.inf, violation)
    worst = xp.maximum(violation.max(axis=0), 0.0)
    where = xp.where(violation >= violation.max(axis=0), alpha, 1.0).min(axis=0)
    return Finding(worst <= tolerance, worst, where)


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


def symmetry(alpha: Array, beta: Array, images: Array, tolerance: float) -> Finding:
    return _worst(_asymmetry(alpha, beta, images, tolerance), alpha, tolerance)


class Readings(NamedTuple):
    """A curve on its grid."""

    alpha: Array
    beta: Array
    slope: Array
    power: Array
    images: Array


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
