"""The (epsilon, delta) lines that touch the best curve under bounds on Renyi divergences.

An attack with level ``alpha`` and this power is a coin whose two biases are no further apart than
the mechanism's outputs. For each order that caps the power by a concave function of ``alpha``, so
every tangent to it is a guarantee. The order is written ``1 + excess``.

Runs in NumPy or JAX.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import derivatives, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import roots, special
from jaxcnd.accounting._curves._chords import lower_hull
from jaxcnd.accounting._curves._lines import Lines

_SCORES = np.linspace(-37.0, 8.0, 4097)
"""The powers, as normal scores. Chords between them put epsilon about 2e-5 too high."""
_STRIDE = 32
"""The best order changes slowly, so it is sought at every so many powers."""
_LOG_EXCESS = 10.0, 24.0
"""The middle and half-width of the search over all orders: from 1 + 1e-6 to 6e14."""
_ZOOM_POINTS, _ZOOMS = 9, 6
"""Each zoom keeps the best point's two neighbours, so these find the order to 0.3%."""
_LEAST_BOUND, _LARGEST_BOUND, _LARGEST_EXCESS = 1e-24, 1e15, 1e15
"""A smaller bound is raised, a larger one says nothing, and a larger order is lowered."""
_LEAST_DELTA = 1e-303
"""Keeps a finite order's delta from underflowing into a claim of pure DP."""
_ROOT_TOLERANCE = 1e-12
_APART = 1e-11
"""The least relative gap between two lines' epsilons, so that they have a crossing."""


class _Bound(NamedTuple):
    excess: Array
    divergence: Array


def _powers() -> Array:
    return xp.asarray(np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in _SCORES]))


def _spared(power: Array, loss: Array) -> Array:
    """Return the loss when the attack does not fire, given that when it does."""
    return -xp.log1p(-power * xp.expm1(-loss) / (1 - power))


def _room(params: tuple[Array, _Bound], log_loss: Array) -> Array:
    """At most zero where a coin with this power and loss has used up the bound."""
    (power, (excess, divergence)), loss = params, xp.exp(log_loss)
    fired, spared = excess * loss, excess * _spared(power, loss)
    near = xp.log1p(power * xp.expm1(special.at_most(fired, 1.0)) + (1 - power) * xp.expm1(spared))
    far = xp.logaddexp(xp.log(power) + fired, xp.log1p(-power) + spared)
    return xp.log(excess * divergence) - special.safe_log(xp.where(fired < 1, near, far))


def _largest_loss(power: Array, bound: _Bound) -> Array:
    """Return the most that ``log(power / alpha)`` can be."""
    held = special.at_most(special.at_least(bound.divergence, _LEAST_BOUND), _LARGEST_BOUND)
    # The divergence is at most the loss, and at least the term for the attack's firing.
    most = 2 * (held - xp.log(power) / bound.excess)
    high, low = xp.broadcast_arrays(xp.log(most), xp.log(held / 2))
    log_loss, _ = roots.solve(
        _room, (power, _Bound(bound.excess, held)), high, low, _ROOT_TOLERANCE
    )
    return xp.where(bound.divergence > _LARGEST_BOUND, xp.inf, xp.exp(log_loss))


def _pick(values: Array, index: Array) -> Array:
    return xp.take_along_axis(values, index[None], axis=0)[0]


def _between_searches(found: Array) -> Array:
    """Return three choices for every power: those of the searches on each side, and between."""
    left, right = (
        xp.repeat(found, _STRIDE)[: _SCORES.size],
        xp.repeat(found, _STRIDE)[_STRIDE - 1 :],
    )
    share = np.arange(_SCORES.size) % _STRIDE / _STRIDE
    return xp.stack([left, right, left + (right - left) * share])


def concentrated_lines(costs: Array) -> Lines:
    """Return the lines for the bound ``xi + rho * order`` at all orders, given ``(rho, xi)``."""
    power = _powers()

    def bound(log_excess: Array, costs: Array) -> _Bound:
        # With no rho, the bound holds at an infinite order too, which is pure DP.
        excess = xp.where(costs[0] == 0, _LARGEST_EXCESS, xp.exp(log_excess))
        return _Bound(excess, costs[1] + costs[0] * (1 + excess))

    def zoom(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        trials = state[0] + state[1] * np.linspace(-1, 1, _ZOOM_POINTS)[:, None]
        trials = xp.clip(trials, _LOG_EXCESS[0] - _LOG_EXCESS[1], sum(_LOG_EXCESS))
        losses = _largest_loss(power[::_STRIDE], bound(trials, xlax.stop_gradient(costs)))
        return _pick(trials, losses.argmin(axis=0)), state[1] / (_ZOOM_POINTS // 2)

    start = xp.full_like(power[::_STRIDE], _LOG_EXCESS[0]), xp.asarray(_LOG_EXCESS[1], float)
    choices = _between_searches(xlax.fori_loop(0, _ZOOMS, zoom, start)[0])[2:]
    return _lines(power, bound(choices, costs), costs.sum() == 0, xp.all(costs >= 0))


def listed_lines(orders: Array, divergences: Array) -> Lines:
    """Return the lines for bounds at these rising orders."""
    power, listed = (
        _powers(),
        _Bound(xp.minimum(xlax.stop_gradient(orders) - 1, _LARGEST_EXCESS), divergences),
    )
    losses = _largest_loss(
        power[::_STRIDE], _Bound(*(x[:, None] for x in xlax.stop_gradient(listed)))
    )
    choices = xp.round(_between_searches(losses.argmin(axis=0))).astype(int)
    chosen = _Bound(*(x[choices] for x in listed))
    return _lines(power, chosen, xp.any(divergences == 0), xp.all(divergences >= 0))


def _lines(power: Array, choices: _Bound, is_perfect: Array, valid: Array) -> Lines:
    """Take the tangent of the best choice at each power."""
    losses = _largest_loss(power, choices)
    best = losses.argmin(axis=0)
    loss, excess = _pick(losses, best), _pick(choices.excess, best)
    known = xp.isfinite(loss)
    loss = xp.where(known, loss, 1.0)
    gap = loss - _spared(power, loss)
    odds = xp.exp(-excess * gap) * xp.expm1(-gap) / xp.expm1(-excess * gap)
    fall = xp.log1p(1 / excess) - xp.log1p(odds)
    epsilon, delta = loss - fall, power * -xp.expm1(-fall)
    delta = special.at_least(delta, xp.where(excess < _LARGEST_EXCESS, _LEAST_DELTA, 0.0))

    # Lines past the fixed point are of no use, and give way to flat ones past the steepest.
    used = known & (epsilon > 0)
    advantage = 1 - 2 * xp.max(xp.where(used, (1 - delta) * special.sigmoid(-epsilon), 0.0))
    end = xlax.stop_gradient(xp.max(xp.where(used, epsilon, 0.0))) + 1 + np.arange(_SCORES.size)
    epsilon = xp.append(0.0, xp.where(used, epsilon, end))
    delta = xp.append(advantage, xp.where(used, delta, xp.min(xp.where(used, delta, 1.0))))
    order = xp.argsort(epsilon)
    epsilon = epsilon[order] * (1 + _APART * np.arange(epsilon.size))
    delta = poison(xp.where(is_perfect, 0.0, lower_hull(epsilon, delta[order])), valid)
    return Lines(
        *derivatives.differentiable_once((epsilon[::-1], delta[::-1]), "A curve from Renyi bounds")
    )
