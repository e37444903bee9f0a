"""Functions that XLA makes slow on a CPU, as short polynomials with full relative accuracy.

XLA leaves some to the C library, and one such call stops a whole loop from vectorising. For others
it evaluates two formulas and picks one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend
from jaxcnd._jax.promotion import custom_jvp

_TAN_EIGHTH = math.tan(math.pi / 8)
_ARCTAN_TERMS, _LOG_TERMS, _EXP_TERMS = {32: 9, 64: 20}, {32: 5, 64: 11}, {32: 7, 64: 13}
"""Enough for each precision, with the argument under tan(pi / 8), 3 - 2 sqrt(2) and log(2) / 2."""
_LOG_2_HEAD, _LOG_2_REST = 0.693145751953125, 1.4286068203094173e-06
"""The head has 15 bits, so its product with an exponent is exact."""


def horner(coefficients: Any, x: Array) -> Array:
    """Evaluate a polynomial, constant term first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@backend.with_numpy_form(np.arctan2)
def arctan2(y: Array, x: Array) -> Array:
    """For finite arguments."""
    return _arctan2(y, x)


@backend.with_numpy_form(np.log1p)
def log1p(x: Array) -> Array:
    """For finite ``x > -1``."""
    return _log1p(x)


@backend.with_numpy_form(np.log)
def log(x: Array) -> Array:
    """For finite ``x > 0``."""
    return _log(x)


@backend.with_numpy_form(np.expm1)
def expm1(x: Array) -> Array:
    """For ``x`` no larger in size than the log of the smallest normal number."""
    return _expm1(x)


@custom_jvp
def _arctan2(y: Array, x: Array) -> Array:
    across, up = jnp.abs(x), jnp.abs(y)
    short, long = jnp.minimum(across, up), jnp.maximum(across, up)
    # Past an eighth of a half turn, the angle is measured from the diagonal.
    wide = short > _TAN_EIGHTH * long
    ratio = jnp.where(wide, short - long, short) / jnp.where(
        wide, short + long, jnp.maximum(long, jnp.finfo(x.dtype).tiny)
    )
    series = [(-1) ** k / (2 * k + 1) for k in range(_ARCTAN_TERMS[_width(x)])]
    angle = ratio * horner(series, ratio * ratio)
    angle = jnp.where(wide, angle + math.pi / 4, angle)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@custom_jvp
def _log(x: Array) -> Array:
    exponent, fraction = _split(x)
    return _log_of_parts(exponent, fraction - 1)


@custom_jvp
def _log1p(x: Array) -> Array:
    exponent, fraction = _split(1 + x)
    return _log_of_parts(exponent, jnp.where(exponent == 0, x, fraction - 1))


def _split(x: Array) -> tuple[Array, Array]:
    """Write ``x`` as a power of two times a number between sqrt(1/2) and sqrt(2)."""
    whole, places = np.dtype(f"int{_width(x)}"), jnp.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, whole)
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(whole)) >> places
    return exponent, lax.bitcast_convert_type(bits - (exponent << places), x.dtype)


def _log_of_parts(exponent: Array, excess: Array) -> Array:
    """Return the log of ``2^exponent (1 + excess)``, by the series of the inverse of tanh."""
    # XLA would store a quotient that is used twice, and repeat all the work that led to it.
    ratio = excess * (1 / (2 + excess))
    series = [2 / (2 * k + 1) for k in range(_LOG_TERMS[_width(excess)])]
    far = exponent.astype(np.int32).astype(excess.dtype) * math.log(2)
    return ratio * horner(series, ratio * ratio) + far


@custom_jvp
def _expm1(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    exponent = jnp.round(x * (1 / math.log(2)))
    rest = x - exponent * _LOG_2_HEAD - exponent * _LOG_2_REST
    series = [1 / math.factorial(k + 1) for k in range(_EXP_TERMS[info.bits])]
    # This sum has the biased exponent in its lowest bits.
    biased = exponent + (2.0**info.nmant + info.maxexp - 1)
    bits = lax.bitcast_convert_type(biased, np.dtype(f"int{info.bits}"))
    scale = lax.bitcast_convert_type(bits << info.nmant, x.dtype)
    return scale * rest * horner(series, rest) + (scale - 1)


def _width(x: Array) -> int:
    return jnp.finfo(x.dtype).bits


@_arctan2.defjvp
def _arctan2_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _arctan2(*primals), jax.jvp(jnp.arctan2, primals, tangents)[1]


_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
_log.defjvps(lambda tangent, _, x: tangent / x)
_expm1.defjvps(lambda tangent, _, x: tangent * jnp.exp(x))
