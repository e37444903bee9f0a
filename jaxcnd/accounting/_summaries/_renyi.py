"""The Renyi divergences that a guarantee implies."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcnd._checks import Domain
from jaxcnd._jax import pytrees, xlax
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import special
from jaxcnd.accounting._allocation import Allocated, table_of
from jaxcnd.accounting._composition._composed import Composed, ComposedByDirection
from jaxcnd.accounting._composition._members import all_valid, with_groups_tabulated
from jaxcnd.accounting._composition._rounds import Recipe, order_unknown, stacked
from jaxcnd.accounting._curves._base import NO_CHANCE
from jaxcnd.accounting._curves._from_renyi import RenyiBounded
from jaxcnd.accounting._curves._pmfs import Pair
from jaxcnd.accounting._curves._sampled import SampledProfile
from jaxcnd.accounting._curves._worst import WorstOf
from jaxcnd.tradeoffs import DiscreteGaussianDP, GaussianDP, Profile, SteepestLine, Tradeoff

_NODES = 1 << 17
"""Epsilons 0.06% apart, which put the integral within 1e-4 even across a kink."""
ORDER = Domain("lie in [1, 10,000]", lambda order: (order >= 1) & (order <= 1e4))
_LOG_LOSSES = math.log(1e-16), math.log(1e16)
_PEAK_CELLS, _SUBCELLS = 16, 256
"""A high order makes the integrand's peak narrow, so the cells around it are split."""
_UNREADABLE = 1e-100
"""A least delta below this is only where the tangents of a user's curve run out."""
_LOG_NEGLIGIBLE = math.log(1e-9)
"""The share of the integral that may lie past the end of a curve's tangents."""


def divergence(recipe: Recipe, order: Array) -> Array:
    def one(recipe: Recipe, order: Array) -> Array:
        return poison(_summed(recipe, order), all_valid(recipe.rounds) & ORDER.contains(order))

    return pytrees.map_members(one, recipe, order)


def _summed(recipe: Recipe, order: Array) -> Array:
    """Add up the rounds' divergences, and return the worse direction's."""
    rounds = with_groups_tabulated(recipe.rounds)
    each = stacked(rounds, jax.checkpoint(lambda f: _divergences(f, order)))
    worse = each.max(axis=1, keepdims=True)
    each = jnp.where(order_unknown(rounds, each)[:, None], worse, each)
    return jnp.max(jnp.concatenate([r.times for r in rounds]) @ each)


def _divergences(f: Profile, order: Array) -> Array:
    """Return the divergence in each direction."""
    if isinstance(f, GaussianDP):
        return jnp.full(2, order * f.mu**2 / 2)
    if isinstance(f, DiscreteGaussianDP):
        # Its zCDP bounds this, and is exact at whole orders.
        bound = order * (f.shift / f.sigma) ** 2 / 2
        return special.at_most(_by_quadrature(f, order, jnp.array(np.inf), bound), bound)
    if isinstance(f, Pair):
        return f._divergences(order)
    if isinstance(f, RenyiBounded):
        return jnp.full(2, f._divergence(order))
    if isinstance(f, WorstOf):
        # Its profile is that of the worst part at each epsilon, so its tail is that of them all.
        unread, _ = zip(*(_past_the_lines(part, order) for part in f.parts), strict=True)
        has_floor = jnp.stack([part._delta_at(jnp.array(np.inf)) > 0 for part in f.parts])
        log_unread = jnp.where(has_floor, jnp.stack(unread), -jnp.inf).max()
        return _by_quadrature(f, order, log_unread, jnp.array(np.inf))
    if isinstance(f, Allocated):
        # An epoch is no leakier than its step, which also bounds what lies past its table.
        own, higher = jax.lax.map(lambda a: _divergences(f.f, a).max(), order * np.r_[1, 2])
        table = table_of(f)
        ends = SteepestLine(*xlax.stop_gradient((table.epsilon[:, -1], table.delta[:, -1])))
        log_unread = _log_past(ends, order, higher).max()
        return special.at_most(_by_quadrature(table, order, log_unread, own), own)
    return _by_quadrature(f, order, *_past_the_lines(f, order))


def _by_quadrature(f: Profile, order: Array, log_unread: Array, ceiling: Array) -> Array:
    """Return the divergences, or ``ceiling`` if what cannot be read of the profile may matter.

    ``E (P/Q)^a = 1 + a (a - 1) * integral of exp((a - 1) e) delta(e) + exp(-a e) delta'(e)`` over
    ``e > 0``, where ``delta'`` is the other direction's profile.
    """
    floor = jnp.stack(f._profile(jnp.array(np.inf)))

    def log_integrand(log_epsilon: Array) -> Array:
        epsilon = jnp.exp(log_epsilon)
        log_delta = special.at_least(jnp.stack(f._log_profile(epsilon)), NO_CHANCE)
        # A floor makes the divergence infinite, or else is only where the tangents ran out.
        on_floor = jax.vmap(jnp.less)(log_delta, special.safe_log(2 * floor))
        log_delta = jnp.where(on_floor, NO_CHANCE, log_delta)
        terms = log_delta + (order - 1) * epsilon, log_delta[::-1] - order * epsilon
        return jnp.logaddexp(*terms) + log_epsilon

    nodes, width = np.linspace(*_LOG_LOSSES, _NODES, retstep=True)
    terms = log_integrand(jnp.asarray(nodes))
    still_rising = terms.argmax(axis=1) == _NODES - 1

    first = jnp.clip(terms.argmax(axis=1) - _PEAK_CELLS // 2, 0, _NODES - _PEAK_CELLS)[:, None]
    split = (jnp.arange(_NODES) >= first) & (jnp.arange(_NODES) < first + _PEAK_CELLS)
    offsets = (np.arange(_PEAK_CELLS * _SUBCELLS) + 0.5) / _SUBCELLS - 0.5
    finer = jnp.diagonal(log_integrand(nodes[0] + width * (first + offsets))).T
    terms = jnp.hstack([jnp.where(split, -jnp.inf, terms), finer - math.log(_SUBCELLS)])
    log_integral = logsumexp(terms, axis=1) + jnp.log(order * width)

    unsettled = (floor > 0) & ~(log_unread < log_integral + _LOG_NEGLIGIBLE)

    above_one = jnp.where(order > 1, order - 1, 1.0)
    divergence = jnp.logaddexp(0.0, jnp.log(above_one) + log_integral) / above_one
    divergence = jnp.where(order > 1, divergence, special.safe_exp(log_integral))
    return jnp.where(still_rising | unsettled, ceiling, divergence)


def _past_the_lines(f: Profile, order: Array) -> tuple[Array, Array]:
    """Bound the log of the integral past the steepest line, and the divergence itself."""
    if isinstance(f, SampledProfile):
        # A low rate delays the tail's rise, so only the curve itself shows if there is one.
        return _past_the_lines(f.f, order)
    orders, unknown = jnp.stack([order, 2 * order]), jnp.array(np.inf)
    if isinstance(f, RenyiBounded):
        own, higher = jax.vmap(f._divergence)(orders)
    elif isinstance(f, Composed | ComposedByDirection):
        own, higher = jax.lax.map(functools.partial(_summed, f.recipe), orders)
    elif isinstance(f, Tradeoff) and f._is_precise and not f._is_proven:
        # Nothing bounds a user's curve further out, so its last term stands for the rest.
        epsilon, floor = xlax.stop_gradient(f)._steepest_line()
        vanishes = (f._power(jnp.zeros(())) == 0) & (floor < _UNREADABLE)
        last_term = special.safe_log(floor) + (order - 1) * epsilon
        return jnp.where(vanishes, last_term, unknown), unknown
    else:
        return unknown, unknown
    return _log_past(xlax.stop_gradient(f)._steepest_line(), order, higher), own


def _log_past(end: SteepestLine, order: Array, higher: Array) -> Array:
    """Bound the log of the integral past ``end``, given the divergence at twice the order."""
    # By Markov's inequality, delta is at most exp((a - 1) (divergence - epsilon)) for any order a.
    # That takes over from the last delta where it becomes the smaller.
    log_floor = jnp.log(special.at_least(end.delta, special.tiny(end.delta)))
    switch = jnp.maximum(end.epsilon, higher - log_floor / (2 * order - 1))
    beyond = (2 * order - 1) * higher - order * switch
    return jnp.logaddexp(log_floor + (order - 1) * switch, beyond)
