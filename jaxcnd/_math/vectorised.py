"""Functions that XLA leaves to the C library on a CPU, as polynomials.

One such call stops a whole loop from vectorising. These keep full relative accuracy.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._math import special

_TAN_EIGHTH = math.tan(math.pi / 8)
_ARCTAN_TERMS, _LOG_TERMS = (9, 20), 11
"""Enough for rounding, with the argument under tan(pi / 8), or under 3 - 2 sqrt(2) for the log."""
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023


@backend.with_numpy_form(np.arctan2)
def arctan2(y: Array, x: Array) -> Array:
    """For finite arguments."""
    return _arctan2(y, x)


@backend.with_numpy_form(np.log1p)
def log1p(x: Array) -> Array:
    """For finite ``x > -1``."""
    return _log1p(x) if x.dtype == np.float64 else jnp.log1p(x)


@custom_jvp
def _arctan2(y: Array, x: Array) -> Array:
    across, up = jnp.abs(x), jnp.abs(y)
    short, long = jnp.minimum(across, up), jnp.maximum(across, up)
    # Past an eighth of a half turn, the angle is measured from the diagonal.
    wide = short > _TAN_EIGHTH * long
    ratio = jnp.where(wide, short - long, short) / jnp.where(
        wide, short + long, special.at_least(long, special.tiny(x))
    )
    series = [(-1) ** k / (2 * k + 1) for k in range(special.by_precision(x, *_ARCTAN_TERMS))]
    angle = ratio * special.horner(series, ratio * ratio)
    angle = jnp.where(wide, angle + math.pi / 4, angle)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@custom_jvp
def _log1p(x: Array) -> Array:
    """Write ``1 + x`` as a power of two times a number near 1, whose log is a short series."""
    bits = lax.bitcast_convert_type((1 + x) * math.sqrt(2), np.int64)
    exponent = (bits >> _FRACTION_BITS) - _EXPONENT_BIAS
    scale = lax.bitcast_convert_type((_EXPONENT_BIAS - exponent) << _FRACTION_BITS, np.float64)
    excess = jnp.where(exponent == 0, x, (1 + x) * scale - 1)
    ratio = excess / (2 + excess)
    near = ratio * special.horner([2 / (2 * k + 1) for k in range(_LOG_TERMS)], ratio * ratio)
    return near + exponent.astype(np.int32).astype(np.float64) * math.log(2)


@_arctan2.defjvp
def _arctan2_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _arctan2(*primals), jax.jvp(jnp.arctan2, primals, tangents)[1]


_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
