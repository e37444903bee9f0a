"""Publish a value with noise that has no floating-point artefacts."""

from __future__ import annotations

import math
import numbers
import secrets
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxcnd._checks import POSITIVE, Real, describe, require_unmasked
from jaxcnd._jax import internals, precision
from jaxcnd.exact._polygon import Polygon
from jaxcnd.exact._rational import polygon_for
from jaxcnd.exact._smooth import Entropy, Size, Smooth, exponential, half_normal
from jaxcnd.noise import CND, GaussianNoise, LaplaceNoise
from jaxcnd.tradeoffs import Tradeoff

Exact = Real | Fraction | Decimal | Sequence[Fraction | Decimal]
_GRID_BITS = 32
"""The output's grid is fine enough to be invisible to any test, and fits in a float."""
_SHARPEST_SHIFT = 2**12
"""Past this epsilon or mu the grid shrinks with the noise, which keeps a million cells a scale."""


def release(
    value: Exact,
    f: Tradeoff | CND | GaussianNoise | LaplaceNoise,
    sensitivity: Exact = 1,
    *,
    whole: bool = False,
) -> Any:
    """Return ``value + sensitivity * N``, fit to publish.

    The sum is formed in exact arithmetic from the system's entropy, and then rounded, so its low
    bits reveal nothing more. There is no key, and the call cannot be traced.

    Args:
        value: The confidential number, or an array of them. Each gets a draw of its own.
        f: A guarantee, for which ``N`` is from ``CND(f)``, or the noise itself: a ``CND``,
            ``Tulap``, ``GaussianNoise`` or ``LaplaceNoise``. For a real number under weak
            privacy, the last two have far less variance than ``CND(f)``.
        sensitivity: The most that one record can move the value.
        whole: Whether to round to a whole number, which ``value`` must then be.

    Returns:
        A float on a grid of about ``2^-32`` sensitivities, or with ``whole=True`` the int
        ``value + round(sensitivity * N)``. Arrays give a NumPy array of those.

    Guarantee:
        Each element is f-DP if one record moves it by at most ``sensitivity``. A whole vector has
        the guarantee of ``LaplaceNoise`` if ``sensitivity`` bounds its move in the l1 norm, and of
        ``GaussianNoise`` in the l2 norm. With other noise, compose ``CND(f).tradeoff`` over the
        elements that one record can move. Running time is not hidden.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Theorem 3.9. Karney, arXiv 1303.6257,
        for exact normal draws.

    Examples:
        >>> abs(jaxcnd.release(104, jaxcnd.ApproxDP(1.0, 1e-6)) - 104) < 14
        True
    """
    if internals.under_trace():
        raise TypeError(
            "release cannot run under jit, vmap or grad, which would reuse one draw. "
            "Call it on concrete values, or use privatize for simulation."
        )
    values, scales = _exact("value", value), _exact("sensitivity", sensitivity)
    if any(scale <= 0 for scale in scales.flat):
        raise ValueError(f"sensitivity must be positive, got {sensitivity}.")
    if whole and any(x.denominator != 1 for x in values.flat):
        raise ValueError("value must be a whole number when whole=True.")
    elements = np.broadcast(values, scales, _samplers(f))
    results = [_release_one(x, scale, sampler, whole) for x, scale, sampler in elements]
    if not elements.shape:
        return results[0]
    fits = not whole or all(abs(x) < 2**63 for x in results)
    dtype = (np.int64 if whole else np.float64) if fits else object
    return np.array(results, dtype).reshape(elements.shape)


def _release_one(
    value: Fraction, sensitivity: Fraction, sampler: Polygon | Smooth, whole: bool
) -> float | int:
    if whole:
        return sampler.draw(value, sensitivity, secrets.randbits)
    unit = sensitivity
    if isinstance(sampler, Smooth) and sampler.shift > _SHARPEST_SHIFT:
        unit *= _SHARPEST_SHIFT / sampler.shift
    magnitude = unit.numerator.bit_length() - unit.denominator.bit_length()
    spacing = Fraction(2) ** (magnitude - _GRID_BITS)
    noisy = sampler.draw(value / spacing, sensitivity / spacing, secrets.randbits) * spacing
    try:
        return float(noisy)
    except OverflowError:
        raise ValueError("The result is too large for a float. Use whole=True.") from None


def _samplers(f: Any) -> np.ndarray:
    """Return an exact sampler for each member of a batch of guarantees or noises."""
    if isinstance(f, GaussianNoise):
        return _smooth(half_normal, "mu", f.mu)
    if isinstance(f, LaplaceNoise):
        return _smooth(exponential, "epsilon", f.epsilon)
    if isinstance(f, CND | Tradeoff):
        return _polygons(f.tradeoff if isinstance(f, CND) else f)
    raise TypeError(
        "f must be a Tradeoff, such as ApproxDP(1.0), or a CND, Tulap, GaussianNoise or "
        f"LaplaceNoise, got {describe(f)}. For whole noise, pass one of those and whole=True."
    )


def _smooth(size: Callable[[Entropy], Size], name: str, shift: Real) -> np.ndarray:
    """The shift is taken exactly as stored, since its reciprocal could round down."""
    shifts = _exact(name, POSITIVE.check(name, shift, "An infinite one is no noise at all."))
    return np.reshape([Smooth(size, x) for x in shifts.flat], shifts.shape)


def _polygons(f: Tradeoff) -> np.ndarray:
    shape = f._shape
    polygons = np.empty(math.prod(shape), object)
    for i in range(polygons.size):
        if shape:
            with precision.host_float64():
                member = f._member(shape, jax.numpy.asarray(i))
        polygons[i] = polygon_for(member if shape else f)
    return polygons.reshape(shape)


def _exact(name: str, value: Any) -> np.ndarray:
    """Return an array of Fractions. No message shows a value, which may be confidential."""
    require_unmasked(name, value)
    # Going through objects keeps a list of large integers and floats from being rounded.
    given = np.array(np.asarray(value) if isinstance(value, jax.Array) else value, dtype=object)
    exact = np.empty(given.size, object)
    for i, x in enumerate(given.flat):
        x = np.asarray(x)[()] if isinstance(x, jax.Array | np.ndarray) and not x.ndim else x
        if isinstance(x, numbers.Integral | np.bool_):
            exact[i] = Fraction(int(x))
        elif not hasattr(x, "as_integer_ratio"):
            raise TypeError(
                f"{name} must be a real number or an array of them, got {type(x).__name__}."
            )
        elif x != x or abs(x) == math.inf:
            raise ValueError(f"{name} must be finite.")
        else:
            exact[i] = Fraction(*x.as_integer_ratio())
    return exact.reshape(given.shape)
