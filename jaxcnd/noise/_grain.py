"""When a floating-point type is too coarse to hold noise, and the refusal that follows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import special
from jaxcnd.noise._base import Noise

_GRAIN = 16
"""What must stay visible has to span this many rounding steps."""


def width_of(noise: Noise, dtype: Any) -> Array:
    """Return one over the density at zero, for traced noise."""
    centre = jnp.zeros(noise._shape, np.float64 if dtype == np.float64 else np.float32)
    return 1 / precision.cast(lax.stop_gradient(noise), centre.dtype)._tail(centre).peak(centre)


def is_too_coarse(like: Array, size: Array, detail: Array | float) -> Array:
    """Whether numbers of this size, in the type of ``like``, lose a difference of ``detail``."""
    return _GRAIN * special.eps(like) * size > detail


def refuse_coarse(is_coarse: Array, problem: str, dtype: Any) -> None:
    """Raise if the flag is concrete and set. A traced one has already made its result NaN."""
    if not is_traced(is_coarse) and is_coarse:
        wider = "" if dtype == np.float64 else "float64 (jax_enable_x64) or "
        raise ValueError(f"{problem} Use {wider}jaxcnd.release.")
