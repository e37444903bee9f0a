"""Add noise to values, inside JAX."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import POSITIVE, Real, broadcastable, prng_key, real
from jaxcnd._jax import precision, pytrees, shards
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import jit
from jaxcnd._math import bits
from jaxcnd.noise._base import Noise, draw, require_noise, width_of
from jaxcnd.noise._sampling import is_too_coarse, refuse_coarse


def privatize(key: Array, value: Real, noise: Noise, sensitivity: Real = 1.0) -> Array:
    """Add noise to each element of a value, in a way that JAX can trace and differentiate.

    A value so large that its rounding exceeds a sixteenth of the noise's width, or of the
    sensitivity, is refused. Under a trace it gives NaN.

    Args:
        key: A JAX key, which this call uses up.
        value: The confidential number, or an array of them.
        noise: The distribution of ``N``. Its parameters broadcast with the other arguments.
        sensitivity: The most that one record can move an element.

    Returns:
        ``value + sensitivity * N``, with an independent draw for each element.

    Guarantee:
        Each element on its own is ``noise.tradeoff``-DP if one record moves it by at most
        ``sensitivity``. If a record can move several elements, compose over them. A JAX key is not
        cryptographic, and a float's low bits can reveal the value: to publish one, use
        ``jaxcnd.release``.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 3.1, condition 1.

    Examples:
        >>> jaxcnd.privatize(jax.random.key(0), [104, 189], jaxcnd.Tulap(1.0)).shape
        (2,)
    """
    require_noise(noise)
    sensitivity = POSITIVE.check("sensitivity", sensitivity)
    value = real("value", value)
    broadcastable(value=value, noise=noise, sensitivity=sensitivity)
    noisy, swallowed = _privatize(prng_key(key), value, noise, sensitivity)
    problem = f"value is too large for {noisy.dtype}, whose rounding would swallow the noise."
    refuse_coarse(swallowed, problem, noisy.dtype)
    return noise._check_limit(noisy, value)


@jit
def _privatize(key: Array, value: Array, noise: Noise, sensitivity: Array) -> tuple[Array, Array]:
    value, noise, sensitivity = precision.promote(value, noise, sensitivity)
    key = shards.key_for_shards_of(bits.spent(key), value)
    shape = pytrees.batch_shape(value, noise, sensitivity)
    noisy = value + sensitivity * draw(noise, key, shape, value.dtype)
    width = jnp.minimum(width_of(noise, value.dtype), 1.0)
    coarse = is_too_coarse(value, jnp.abs(value), width * sensitivity)
    swallowed = coarse & (width > 0) & jnp.isfinite(value)
    return poison(noisy, POSITIVE.contains(sensitivity) & ~swallowed), swallowed.any()
