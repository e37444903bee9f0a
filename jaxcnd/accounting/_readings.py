"""Summaries of any guarantee, beside its own ``epsilon_at`` and ``delta_at``."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import PROBABILITY, Domain, Real, poison
from jaxcnd._numerics.precision import cast
from jaxcnd._numerics.roots import value_and_slope
from jaxcnd._numerics.tree import map_members
from jaxcnd.accounting._base import in_float64, is_guarantee, require_guarantee
from jaxcnd.accounting._compose import Composed, Recipe
from jaxcnd.accounting._rounds import all_valid, group_alike, order_unknown, stacked
from jaxcnd.accounting._tangent_table import with_groups_tabulated
from jaxcnd.tradeoffs import GaussianDP, Tradeoff

_NODES, _SCORES = 1 << 17, (-37.0, 5.0)
_ORDER = Domain("lie in [1, 10,000]", lambda order: (order >= 1) & (order <= 1e4))
_LOG_LOSSES = math.log(1e-16), math.log(1e16)
_NO_CHANCE = 1e300
"""Stands in for the log of zero, whose derivative is NaN."""
_PEAK_CELLS, _SUBCELLS = 16, 256
"""A high order makes the integrand's peak narrow, so the cells around it are split."""


def advantage(f: Tradeoff) -> Array:
    """Return the most by which any attack's true-positive rate can exceed its false-positive rate.

    >>> print(f"{jaxcnd.accounting.advantage(jaxcnd.ApproxDP(1.0)):.4f}")
    0.4621
    """
    require_guarantee(f)
    return f.delta_at(0.0) if isinstance(f, Composed) else in_float64(Tradeoff.delta_at, f, 0.0)


class GaussianFit(NamedTuple):
    """A Gaussian curve below a guarantee, and the largest vertical distance between the two."""

    mu: Array
    gap: Array


def gaussian_mu(f: Tradeoff, slack: Real = 1e-8) -> GaussianFit:
    """Return the least ``mu`` with ``GaussianDP(mu) <= f + slack`` everywhere, and the gap.

    Without some slack, events of vanishing probability decide the answer: DP-SGD would get no
    credit for subsampling, and any ``f(0) < 1`` gives infinity. A ``GaussianDP`` is its own fit.
    """
    require_guarantee(f)
    slack = PROBABILITY.check("slack", slack)
    if isinstance(f, GaussianDP):
        return in_float64(
            lambda mu, s: GaussianFit(
                *jnp.broadcast_arrays(poison(jnp.asarray(mu), mu >= 0), 0.0 * s)
            ),
            f.mu,
            slack,
        )
    return in_float64(_gaussian_mu, f, slack)


@jax.jit
def _gaussian_mu(f: Tradeoff, slack: Array) -> GaussianFit:
    def one(f: Tradeoff, slack: Array) -> GaussianFit:
        def shift(f: Tradeoff, z: Array) -> Array:
            power = f._power(special.ndtr(z)) - slack
            inner = (power > 0) & (power < 1)
            return jnp.where(
                inner,
                special.ndtri(jnp.where(inner, power, 0.5)) - z,
                jnp.where(power > 0, jnp.inf, 0.0),
            )

        def gap(params: tuple[Tradeoff, Array], z: Array) -> Array:
            return special.ndtr(z + special.at_most(params[1], 1e4)) - params[0]._power(
                special.ndtr(z)
            )

        f = f._prepared(slack)
        mu = special.at_least(_maximum(shift, f), 0.0)
        # A shift that still grows where alpha underflows has no bound that can be vouched for.
        deepest, deep = shift(lax.stop_gradient(f), _SCORES[0] + jnp.arange(2.0))
        unbounded = (deepest > jnp.maximum(deep, 0) + 1e-9) | (
            lax.stop_gradient(f)._power(0 * slack) > slack
        )
        mu = jnp.where(unbounded, jnp.inf, mu)
        ok = is_guarantee(f, slack) & PROBABILITY.contains(slack)
        return GaussianFit(
            poison(mu, ok), poison(special.at_least(_maximum(gap, (f, mu)), 0.0), ok)
        )

    return map_members(one, *cast((f, slack), np.float64))


def _maximum(fn: Callable[[Any, Array], Array], params: Any) -> Array:
    """Maximise ``fn(params, z)`` over the normal scores of alpha. It may have many peaks."""
    frozen = functools.partial(fn, lax.stop_gradient(params))
    z = jnp.linspace(*_SCORES, _NODES)
    values = frozen(z)
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    peaks = jnp.where((values >= padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)

    def zoom(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z = jnp.clip(state[0][:, None] + state[1] * jnp.linspace(-1, 1, 129), *_SCORES)
        return z[jnp.arange(len(z)), jnp.argmax(frozen(z), axis=1)], state[1] / 64

    candidates, spacing = lax.fori_loop(0, 2, zoom, (z[lax.top_k(peaks, 32)[1]], z[1] - z[0]))
    best = candidates[jnp.argmax(frozen(candidates))]
    # The maximum may sit on a kink that moves with the parameters, so mix its two sides.
    sides = best + 2 * spacing * jnp.array([-1, 1])
    slopes = value_and_slope(frozen, sides)[1]
    peaked = (slopes[0] > 0) & (slopes[1] < 0)
    share = jnp.where(peaked, slopes[0] / jnp.where(peaked, slopes[0] - slopes[1], 1.0), 0.5)
    values = fn(params, sides) + jnp.where(peaked, slopes * (best - sides), 0.0)
    return (1 - share) * values[0] + share * values[1]


def renyi(f: Tradeoff, order: Real) -> Array:
    """Return the Renyi divergence of this ``order`` that the guarantee implies; 1 gives the KL.

    The order is at most 10,000. The result is infinite if ``f(0) < 1``, or if a bare callable's
    rounding cannot rule that out.

    >>> print(f"{jaxcnd.accounting.renyi(jaxcnd.GaussianDP(2.0), 3):.3f}")
    6.000
    """
    require_guarantee(f)
    recipe = f.recipe if isinstance(f, Composed) else Recipe(*group_alike([f], 1.0))
    return in_float64(_renyi, recipe, _ORDER.check("order", order))


@jax.jit
def _renyi(recipe: Recipe, order: Array) -> Array:
    def one(recipe: Recipe, order: Array) -> Array:
        rounds = with_groups_tabulated(recipe.rounds)
        each = stacked(rounds, jax.checkpoint(lambda f: _divergences(f, order)))
        worse = each.max(axis=1, keepdims=True)
        each = jnp.where(order_unknown(rounds, each)[:, None], worse, each)
        total = jnp.concatenate([r.times for r in rounds]) @ each
        return poison(jnp.max(total), all_valid(recipe.rounds) & _ORDER.contains(order))

    return map_members(one, *cast((recipe, order), np.float64))


def _divergences(f: Tradeoff, order: Array) -> Array:
    """Return the divergence in each direction, from an integral of the profiles.

    ``E (P/Q)^a = 1 + a (a - 1) * integral of exp((a - 1) e) delta(e) + exp(-a e) delta'(e)`` over
    ``e > 0``, where ``delta'`` is the other direction's profile.
    """

    if isinstance(f, GaussianDP):
        return jnp.full(2, order * f.mu**2 / 2)

    def log_integrand(log_epsilon: Array) -> Array:
        epsilon = jnp.exp(log_epsilon)
        log_delta = special.at_least(jnp.stack(f._log_profile(epsilon)), -_NO_CHANCE)
        terms = log_delta + (order - 1) * epsilon, log_delta[::-1] - order * epsilon
        return jnp.logaddexp(*terms) + log_epsilon

    nodes, width = np.linspace(*_LOG_LOSSES, _NODES, retstep=True)
    terms = log_integrand(jnp.asarray(nodes))
    unbounded = (terms.argmax(axis=1) == _NODES - 1) | (
        jnp.stack(f._profile(jnp.array(np.inf))) > 0
    )

    first = jnp.clip(terms.argmax(axis=1) - _PEAK_CELLS // 2, 0, _NODES - _PEAK_CELLS)[:, None]
    split = (jnp.arange(_NODES) >= first) & (jnp.arange(_NODES) < first + _PEAK_CELLS)
    offsets = (np.arange(_PEAK_CELLS * _SUBCELLS) + 0.5) / _SUBCELLS - 0.5
    finer = jnp.diagonal(log_integrand(nodes[0] + width * (first + offsets))).T
    terms = jnp.hstack([jnp.where(split, -jnp.inf, terms), finer - math.log(_SUBCELLS)])
    log_integral = logsumexp(terms, axis=1) + jnp.log(order * width)

    above_one = jnp.where(order > 1, order - 1, 1.0)
    divergence = jnp.logaddexp(0.0, jnp.log(above_one) + log_integral) / above_one
    divergence = jnp.where(order > 1, divergence, special.safe_exp(log_integral))
    return jnp.where(unbounded, jnp.inf, divergence)
