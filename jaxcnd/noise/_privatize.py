"""Add noise to values, inside JAX."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import POSITIVE, Real, broadcastable, poison, prng_key, real
from jaxcnd._numerics.precision import promote
from jaxcnd._numerics.shards import key_for_shards_of
from jaxcnd._numerics.tree import batch_shape, is_traced
from jaxcnd.noise._base import Noise, draw, require_noise

_GRAIN = 16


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


@jax.jit
def _privatize(key: Array, value: Array, noise: Noise, sensitivity: Array) -> tuple[Array, Array]:
    value, noise, sensitivity = promote(value, noise, sensitivity)
    key = key_for_shards_of(key, value)
    noisy = value + sensitivity * draw(
        noise, key, batch_shape(value, noise, sensitivity), value.dtype
    )
    centre = jnp.zeros(noise._shape, value.dtype)
    width = jnp.minimum(jnp.exp(-lax.stop_gradient(noise)._tail(centre).log_density(centre)), 1.0)
    coarse = _GRAIN * special.eps(value) * jnp.abs(value) > width * sensitivity
    swallowed = coarse & (width > 0) & jnp.isfinite(value)
    return poison(noisy, POSITIVE.contains(sensitivity) & ~swallowed), swallowed.any()
