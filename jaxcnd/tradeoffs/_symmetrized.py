"""The pointwise maximum of a curve and its inverse."""

import jax.numpy as jnp
from jax import Array

from jaxcnd._math import roots, special
from jaxcnd.tradeoffs._curve import Curve


def symmetrized_beta(f: Curve, alpha: Array) -> Array:
    direct = f._beta(alpha)
    zero = jnp.zeros_like(direct)
    reached = alpha < f._beta(zero)
    target = jnp.where(reached, alpha, f._beta(zero + 0.5))
    # Raising the target by a hair finds the left end of a stretch where f is zero.
    target = target + special.tiny(target)
    inverse = roots.newton(_inverse_residual, (f, target), zero, zero + 1, zero + 0.5)
    return special.at_least(direct, jnp.where(reached, inverse, 0.0))


def _inverse_residual(params: tuple[Curve, Array], alpha: Array) -> Array:
    f, target = params
    return target - f._beta(alpha)
