"""Choose the losses at which a profile is held. A poor choice costs accuracy only.

A loss here is the log of a likelihood ratio, of either sign. A *pilot* is a first, coarse set of
losses, with a row going down from zero and a row going up.

Runs in NumPy or JAX.
"""

import numpy as np
from jax import Array

from jaxcnd._jax.backend import xp

_LARGEST_LOSS = 600.0
"""A larger loss counts as infinite, since sums of likelihood ratios must not overflow."""

_LEAST_LOSS = 1e-9
"""Nodes for smaller losses than this would round to one likelihood ratio."""
_SIGNS = np.array([[-1.0], [1.0]])
FIRST_PILOT = _SIGNS * np.r_[0, np.geomspace(_LEAST_LOSS / 8, _LARGEST_LOSS, 1023)]
"""Where a single step is first read. Nothing is known of it yet, and reading it is cheap."""
_PILOT_SPREAD = np.linspace(0, 1, 47)
_NOTHING, _ROUNDING = 1e-300, 1e-13
"""A profile has ended once it is this near its floor, absolutely or as a share of the floor."""
_SHARPEST_BEND = 8.0
"""The slope falls by endless e-folds at the largest loss, which must not draw all the nodes."""
_BULK_DEPTH, _TAIL_DEPTH = 4.0, 24.0
"""The e-folds of delta over which each need for nodes fades. They gave the least error for sigmas
from 0.25 to 5, up to 1e7 steps and deltas down to 1e-12."""
_DEEP = 0.15
"""The need that is left however small delta is. It keeps epsilon within a few percent there."""
_EVEN_SHARE = 0.02
"""This share of the nodes is spread evenly over the pilot, so that no stretch has none."""


def pilot_for(advantage: Array, ends: Array) -> Array:
    """Return a pilot out to these two losses, for a profile with this delta at zero."""
    reach = xp.minimum(xp.abs(ends), _LARGEST_LOSS)[:, None]
    start = xp.clip(advantage / 4, _LEAST_LOSS / 8, reach / 8)
    return _SIGNS * xp.pad(start * (reach / start) ** _PILOT_SPREAD, [(0, 0), (1, 0)])


def losses_for(pilot: Array, delta: Array, share: Array, count: int) -> Array:
    """Return rising losses, zero among them, for a part that is this share of the whole epoch."""
    needs = _needs(pilot, delta, share)
    totals = needs.sum(axis=1)
    below = xp.clip(xp.round(count * totals[0] / totals.sum()), 2, count - 3)
    places = xp.arange(count) - below
    return xp.where(
        places < 0,
        _at_share(pilot[0], needs[0], -places / below),
        _at_share(pilot[1], needs[1], places / (count - 1 - below)),
    )


def _needs(pilot: Array, delta: Array, share: Array) -> Array:
    """Return how many nodes each cell of the pilot should have, up to one factor.

    A chord shifts epsilon by its width times the change in the log of the slope across it. So
    equal relative errors take the root of that change, times the cell's width in log epsilon.
    """
    epsilon, floor = xp.abs(pilot), delta[:, -1:]
    excess = xp.maximum(delta - floor, _NOTHING)[:, :-1]
    advantage = xp.maximum(excess[:, :1], _LEAST_LOSS)
    depth = xp.log(excess[:, :1] / excess)

    falls = xp.maximum(-xp.diff(delta), _NOTHING)
    log_slopes = xp.log(falls) - xp.log(xp.expm1(xp.diff(epsilon))) - epsilon[:, :-1]
    log_slopes = xp.pad(log_slopes, [(0, 0), (1, 1)], "edge")
    bends = xp.minimum(xp.abs(log_slopes[:, 2:] - log_slopes[:, :-2]) / 2, _SHARPEST_BEND)

    def density(loss: Array) -> Array:
        return xp.sqrt(bends * xp.abs(xp.diff(xp.log(loss))))

    def reachable(depth: Array) -> Array:
        return 1 / (1 + (depth / _TAIL_DEPTH) ** 6)

    # The bulk's error adds up over all parts and epochs. A rare loss in one part matters once it
    # passes the spread of the whole epoch. In a short epoch, all parts may have a rare loss.
    in_epoch = xp.abs(xp.log(xp.maximum(1 - share, 0.0) + share * xp.exp(pilot)))
    bulk = density(in_epoch + 4 * advantage * share) * xp.exp(-depth / _BULK_DEPTH)
    alone = density(in_epoch + 4 * advantage * xp.sqrt(share)) * (reachable(depth) + _DEEP)
    together = density(epsilon + 4 * advantage) * (reachable(depth / share) + _DEEP * share)
    needs = xp.hypot(bulk, xp.maximum(alone, together))

    is_needed = (excess > _NOTHING + _ROUNDING * floor) | (epsilon[:, :-1] < _LEAST_LOSS)
    even = _EVEN_SHARE * (1 + xp.sum(is_needed * needs)) / is_needed.sum()
    return is_needed * (needs + even)


def _at_share(pilot: Array, needs: Array, shares: Array) -> Array:
    """Return the losses by which these shares of all the needs have been passed."""
    reached = xp.pad(xp.cumsum(needs), (1, 0))
    wanted = shares * reached[-1]
    cell = xp.clip(xp.searchsorted(reached, wanted) - 1, 0, needs.size - 1)
    within = xp.clip((wanted - reached[cell]) / needs[cell], 0, 1)
    return pilot[cell] + within * xp.diff(pilot)[cell]
