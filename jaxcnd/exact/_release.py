"""Publish a value with noise that has no floating-point artefacts."""

import math
import numbers
import secrets
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxcnd._numerics import Real, describe, host_float64, under_trace
from jaxcnd.exact._polygon import Polygon
from jaxcnd.exact._rational import polygon_for
from jaxcnd.noise import CND, GaussianNoise, LaplaceNoise
from jaxcnd.tradeoffs import Tradeoff

Exact = Real | Fraction | Decimal | Sequence[Fraction | Decimal]
_GRID_BITS = 32
"""The output's grid is fine enough to be invisible to any test, and fits in a float."""
_SMALL_STEP = 1 / 64
"""The CND for so small a shift is within 1e-5 of the smooth cdf. A draw takes about 64 steps."""


def release(
    value: Exact,
    f: Tradeoff | CND | GaussianNoise | LaplaceNoise,
    sensitivity: Exact = 1,
    *,
    whole: bool = False,
) -> Any:
    """Return ``value + sensitivity * N`` with ``N`` from ``CND(f)``, fit to publish.

    The sum is formed in exact arithmetic from the system's entropy, then rounded to a grid of
    about ``2^-32`` sensitivities and returned as a float. With ``whole=True`` the value must be
    whole, and the result is the int ``value + round(sensitivity * N)``.

    ``f`` may instead be the noise, whose guarantee then holds: a ``CND``, ``Tulap``,
    ``GaussianNoise`` or ``LaplaceNoise``. For a real number under weak privacy, the last two have
    far less variance than ``CND(f)``.

    Guarantee:
        Each element is f-DP if one record moves it by at most ``sensitivity``. If a record can
        move several elements, compose ``CND(f).tradeoff`` over them. Running time is not hidden.

    >>> abs(jaxcnd.release(104, jaxcnd.ApproxDP(1.0, 1e-6)) - 104) < 14
    True
    """
    if under_trace():
        raise TypeError(
            "release cannot run under jit, vmap or grad, which would reuse one draw. "
            "Call it on concrete values, or use privatize for simulation."
        )
    f, parts = _in_small_steps(f) if isinstance(f, GaussianNoise | LaplaceNoise) else (f, None)
    f = f.tradeoff if isinstance(f, CND) else f
    if not isinstance(f, Tradeoff):
        raise TypeError(
            "f must be a Tradeoff, such as ApproxDP(1.0), or a CND, Tulap, GaussianNoise or "
            f"LaplaceNoise, got {describe(f)}. For whole noise, pass one of those and whole=True."
        )
    values, scales = _exact("value", value), _exact("sensitivity", sensitivity)
    if any(scale <= 0 for scale in scales.flat):
        raise ValueError(f"sensitivity must be positive, got {sensitivity}.")
    if whole and any(x.denominator != 1 for x in values.flat):
        raise ValueError("value must be a whole number when whole=True.")
    if parts is not None:
        scales = scales / _exact("f", parts)
    elements = np.broadcast(values, scales, _polygons(f))
    results = [_release_one(x, scale, polygon, whole) for x, scale, polygon in elements]
    if not elements.shape:
        return results[0]
    fits = not whole or all(abs(x) < 2**63 for x in results)
    dtype = (np.int64 if whole else np.float64) if fits else object
    return np.array(results, dtype).reshape(elements.shape)


def _in_small_steps(noise: GaussianNoise | LaplaceNoise) -> tuple[Tradeoff, Any]:
    """Return the guarantee for one of ``k`` equal parts of a shift, and ``k``.

    By group privacy, ``k`` such parts have the noise's guarantee. A power of two divides exactly.
    """
    shift = np.asarray(jax.tree.leaves(noise)[0], np.float64)
    if np.isinf(shift).any():
        raise ValueError(f"{noise!r} is no noise at all, so there is nothing to release with.")
    parts = 2.0 ** np.maximum(np.ceil(np.log2(shift / _SMALL_STEP)), 0)
    return type(noise.tradeoff)(shift / parts), parts


def _release_one(
    value: Fraction, sensitivity: Fraction, polygon: Polygon, whole: bool
) -> float | int:
    if whole:
        return polygon.draw(value, sensitivity, secrets.randbits)
    magnitude = sensitivity.numerator.bit_length() - sensitivity.denominator.bit_length()
    spacing = Fraction(2) ** (magnitude - _GRID_BITS)
    noisy = polygon.draw(value / spacing, sensitivity / spacing, secrets.randbits) * spacing
    try:
        return float(noisy)
    except OverflowError:
        raise ValueError("The result is too large for a float. Use whole=True.") from None


def _polygons(f: Tradeoff) -> np.ndarray:
    shape = f._shape
    polygons = np.empty(math.prod(shape), object)
    for i in range(polygons.size):
        if shape:
            with host_float64():
                member = f._member(shape, jax.numpy.asarray(i))
        polygons[i] = polygon_for(member if shape else f)
    return polygons.reshape(shape)


def _exact(name: str, value: Any) -> np.ndarray:
    """Return an array of Fractions. No message shows a value, which may be confidential."""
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
