"""The Gaussian guarantee that best summarises another."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._checks import PROBABILITY
from jaxcnd._jax import pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import peaks, roots, special, standard
from jaxcnd.accounting._curves._base import is_guarantee
from jaxcnd.tradeoffs import Tradeoff, prepared

SLACK = 1e-8
_SCORES, _NODES = (-37.0, 5.0), 1 << 17
"""Normal scores of alpha from underflow to near 1, dense enough to part a curve's corners."""
_STILL_RISING = 1e-9
"""A rise over one unit of score that is more than rounding."""


class GaussianFit(NamedTuple):
    """The Gaussian guarantee that ``gaussian_mu`` finds below another.

    Attributes:
        mu: Its parameter, as in ``GaussianDP(mu)``.
        gap: The most by which the other curve lies above it. A small gap means that ``mu`` alone
            describes the guarantee well.
    """

    mu: Array
    gap: Array


def own_fit(mu: Array, slack: Array) -> GaussianFit:
    return GaussianFit(*jnp.broadcast_arrays(poison(mu, mu >= 0), 0.0 * slack))


def fit_gaussian(f: Tradeoff, slack: Array) -> GaussianFit:
    return pytrees.map_members(_fit, f, slack)


def _fit(f: Tradeoff, slack: Array) -> GaussianFit:
    f = prepared(f, slack)
    mu = special.at_least(_maximum(_shift, (f, slack)), 0.0)
    # A shift that still grows where alpha underflows has no bound that can be vouched for.
    frozen = lax.stop_gradient(f)
    deepest, deep = _shift((frozen, slack), _SCORES[0] + jnp.arange(2.0))
    rising = deepest > jnp.maximum(deep, 0) + _STILL_RISING
    mu = jnp.where(rising | (frozen._power(0 * slack) > slack), jnp.inf, mu)
    gap = special.at_least(_maximum(_gap, (f, mu)), 0.0)
    ok = is_guarantee(f, slack) & PROBABILITY.contains(slack)
    return GaussianFit(poison(mu, ok), poison(gap, ok))


def _shift(params: tuple[Tradeoff, Array], z: Array) -> Array:
    """Return the mu whose curve meets ``f + slack`` at the level with normal score ``z``."""
    f, slack = params
    power = f._power(special.ndtr(z)) - slack
    inner = (power > 0) & (power < 1)
    shift = special.ndtri(jnp.where(inner, power, 0.5)) - z
    return jnp.where(inner, shift, jnp.where(power > 0, jnp.inf, 0.0))


def _gap(params: tuple[Tradeoff, Array], z: Array) -> Array:
    f, mu = params
    return special.ndtr(z + special.at_most(mu, standard.ENDLESS_SHIFT)) - f._power(special.ndtr(z))


def _maximum(fn: Callable[[Any, Array], Array], params: Any) -> Array:
    """Maximise ``fn(params, z)`` over the normal scores of alpha. It may have many peaks."""
    frozen = functools.partial(fn, lax.stop_gradient(params))
    best, spacing = peaks.highest(frozen, _SCORES, _NODES)
    # The maximum may sit on a kink that moves with the parameters, so mix its two sides.
    sides = best + 2 * spacing * jnp.array([-1, 1])
    slopes = roots.value_and_slope(frozen, sides)[1]
    peaked = (slopes[0] > 0) & (slopes[1] < 0)
    share = jnp.where(peaked, slopes[0] / jnp.where(peaked, slopes[0] - slopes[1], 1.0), 0.5)
    values = fn(params, sides) + jnp.where(peaked, slopes * (best - sides), 0.0)
    return (1 - share) * values[0] + share * values[1]
