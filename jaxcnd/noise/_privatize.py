"""Add noise to values, inside JAX."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import (
    POSITIVE,
    Real,
    batch_shape,
    broadcastable,
    is_traced,
    jit,
    key_for_shards_of,
    poison,
    prng_key,
    promote,
    real,
    special,
)
from jaxcnd.noise._base import Noise, draw, require_noise

_GRAIN = 16
"""The noise must span this many of the value's rounding steps."""


def privatize(key: Array, value: Real, noise: Noise, sensitivity: Real = 1.0) -> Array:
    """Return ``value + sensitivity * N``, with an independent draw for each element.

    Guarantee:
        Each element on its own is ``noise.tradeoff``-DP if one record moves it by at most
        ``sensitivity``. If a record can move several elements, compose over them. The key and the
        low bits are not protected: to publish a value, use ``jaxcnd.release``.

    A value so large that its rounding exceeds a sixteenth of the noise's width, or of the
    sensitivity, is refused. Under a trace it gives NaN.

    >>> jaxcnd.privatize(jax.random.key(0), [104, 189], jaxcnd.Tulap(1.0)).shape
    (2,)
    """
    require_noise(noise)
    sensitivity = POSITIVE.check("sensitivity", sensitivity)
    value = real("value", value)
    broadcastable(value=value, noise=noise, sensitivity=sensitivity)
    noisy, swallowed = _privatize(prng_key(key), value, noise, sensitivity)
    if not is_traced(swallowed) and swallowed:
        remedy = (
            "jaxcnd.release"
            if noisy.dtype == jnp.float64
            else "float64 (jax_enable_x64) or jaxcnd.release"
        )
        raise ValueError(
            f"value is too large for {noisy.dtype}, whose rounding would swallow the "
            f"noise. Use {remedy}."
        )
    return noise._checked(noisy, value)


@jit
def _privatize(key: Array, value: Array, noise: Noise, sensitivity: Array) -> tuple[Array, Array]:
    value, noise, sensitivity = promote(value, noise, sensitivity)
    key = key_for_shards_of(key, value)
    shape = batch_shape(value, noise, sensitivity)
    noisy = value + sensitivity * draw(noise, key, shape, value.dtype)
    centre = jnp.zeros(noise._shape, value.dtype)
    width = jnp.minimum(jnp.exp(-lax.stop_gradient(noise)._tail(centre).log_density(centre)), 1.0)
    coarse = _GRAIN * special.eps(value) * jnp.abs(value) > width * sensitivity
    swallowed = coarse & (width > 0) & jnp.isfinite(value)
    return poison(noisy, POSITIVE.contains(sensitivity) & ~swallowed), swallowed.any()
