"""Gamma draws of a whole shape parameter, whose tails reach as far as any noise's."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.pytrees import Shape
from jaxcnd._math import bits, loops, special

_MOST_SUMMED = 8
"""Up to here a sum of exponentials costs less than the rounds of rejection that a batch needs."""
_MOST_ROUNDS = 32
"""A round rejects under 1 draw in 250, so no draw outlasts these."""
_SHORT, _SERIES_TERMS = 0.2, (10, 22)
"""Below this the log of the chance of acceptance cancels, and is a series of these lengths."""


def whole_gamma(key: Array, count: int, shape: Shape, dtype: Any) -> Array:
    """Draw sums of ``count`` standard exponentials."""
    if count > _MOST_SUMMED:
        return _by_rejection(key, count, shape, dtype)
    keys = jax.random.split(key, count)
    return -sum((jnp.log(bits.uniform(k, shape, dtype)) for k in keys), jnp.zeros(shape, dtype))


def _by_rejection(key: Array, count: int, shape: Shape, dtype: Any) -> Array:
    """Marsaglia and Tsang's method: the cube of a shifted normal, thinned."""
    mode = count - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, found = state
        normal_key, coin_key = jax.random.split(jax.random.fold_in(key, turn))
        positive, mass = bits.signed_mass(normal_key, shape, dtype)
        w = jnp.where(positive, -1, 1) * special.ndtri(mass) / math.sqrt(9 * mode)
        accepted = jnp.log(bits.uniform(coin_key, shape, dtype)) < 3 * mode * _log1p_remainder(w)
        fresh = mode + mode * w * (3 + w * (3 + w))
        return turn + 1, jnp.where(jnp.isnan(found) & accepted, fresh, found)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return loops.anywhere(jnp.isnan(state[1])) & (state[0] < _MOST_ROUNDS)

    return xlax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full(shape, jnp.nan, dtype)))[1]


def _log1p_remainder(w: Array) -> Array:
    """Return ``log(1 + w)`` less its first three terms, or minus infinity from ``w = -1`` down."""
    series = [(-1) ** (k + 1) / (k + 4) for k in range(special.by_precision(w, *_SERIES_TERMS))]
    direct = special.safe_log(1 + w) - w * (1 - w * (1 / 2 - w / 3))
    return jnp.where(jnp.abs(w) < _SHORT, w**4 * special.horner(series, w), direct)
