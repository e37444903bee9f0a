"""Evaluate a curve at the points where its properties are checked."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._math import special
from jaxcnd.tradeoffs._curve import Curve, Polygon
from jaxcnd.tradeoffs._group import beta_and_slope
from jaxcnd.tradeoffs._properties import Readings, default_tolerance, symmetry

_EVEN_POINTS, _PER_OCTAVE = 1024, 4
_OCTAVES = 20, 48
"""How near the grid comes to each end, by precision: a few bits short of rounding."""


def _grid(f: Curve, like: Array) -> Array:
    """Return increasing values of alpha on a first axis, dense towards both ends."""
    deepest = special.by_precision(like, *_OCTAVES)
    near_zero = 2.0 ** -np.arange(deepest, np.log2(_EVEN_POINTS), -1 / _PER_OCTAVE)
    # Whole multiples of eps survive the 1 - alpha that many curves start with.
    near_zero = np.round(near_zero / special.eps(like)) * special.eps(like)
    even = np.arange(1, _EVEN_POINTS) / _EVEN_POINTS
    points = np.concatenate([[0], near_zero, even, 1 - near_zero[::-1], [1]])
    alpha = jnp.broadcast_to(jnp.asarray(points, like.dtype), (*f._shape, points.size))
    if isinstance(f, Polygon):
        kinks = jnp.broadcast_to(f.alpha, (*f._shape, f.alpha.shape[-1]))
        alpha = jnp.sort(jnp.concatenate([alpha, kinks], axis=-1), axis=-1)
    return jnp.moveaxis(alpha, -1, 0)


def _mirror_images(f: Curve, beta: Array, tolerance: float) -> Array:
    """Return ``f`` on both sides of ``beta``, so that a steep stretch does not magnify rounding."""
    return f._beta(jnp.clip(jnp.stack([beta + tolerance, beta - tolerance]), 0, 1))


def read(f: Curve, like: Array, tolerance: float | None = None) -> Readings:
    alpha = _grid(f, like)
    beta, slope = beta_and_slope(f, alpha)
    beta = jnp.where(f._valid(), beta, jnp.nan)
    images = _mirror_images(f, beta, tolerance or default_tolerance(like))
    return Readings(alpha, beta, slope, f._power(alpha), images)


def is_symmetric(f: Curve, like: Array) -> Array:
    f, tolerance = lax.stop_gradient(f), default_tolerance(like)
    alpha = _grid(f, like)
    beta = f._beta(alpha)
    return symmetry(alpha, beta, _mirror_images(f, beta, tolerance), tolerance).ok
