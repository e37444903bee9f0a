"""Put one round's privacy-loss distribution on a grid, erring towards less privacy.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax.backend import xp
from jaxcnd._math import special

_ATOM_CONTRAST = 8.0
"""A cell holds an atom if its two nodes have this many times the mass of the two beside them."""


class Nodes(NamedTuple):
    """A value at each ``+loss`` and at each ``-loss``. That at zero is shared between the two."""

    positive: Array
    negative: Array


def _at_inner_end(cells: Array) -> Array:
    return xp.concatenate([cells, xp.zeros((*cells.shape[:-1], 1))], axis=-1)


def _at_outer_end(cells: Array) -> Array:
    return xp.concatenate([xp.zeros((*cells.shape[:-1], 1)), cells], axis=-1)


def _drops(delta: Array, losses: Array, top: Array) -> Array:
    """Return the profile's fall across each cell up to ``top``."""
    return xp.where(losses[1:] <= top, delta[..., :-1] - delta[..., 1:], 0.0)


def connect_the_dots(
    delta: Array, losses: Array, spacing: Array, top: Array
) -> tuple[Nodes, Array]:
    """Return the masses, and the one at infinity, whose profile joins ``(losses, delta)``.

    A profile is convex in ``exp(epsilon)``, so the chords lie above it. Past ``top`` it is flat.
    The masses are left unclipped: their rounding errors cancel in the profile. For several rounds,
    ``top`` is a column, and ``delta`` has an axis for them after the direction's.
    """
    slopes = _drops(delta, losses, top) / -xp.expm1(-spacing)
    positive = slopes - _at_inner_end((slopes * xp.exp(-spacing))[..., 1:])
    # A loss in one direction is minus that loss in the other, and exp(loss) times less likely.
    negative = positive[::-1] * xp.exp(-losses[1:])
    last = xp.sum(losses[1:] <= top, axis=-1)
    infinite = delta[:, *np.indices(last.shape), last]
    at_zero = 1 - infinite - positive.sum(axis=-1) - negative.sum(axis=-1)
    positive = xp.concatenate([at_zero[..., None], positive], axis=-1)
    return Nodes(positive, _at_outer_end(negative)), infinite


def _drops_transposed(on_drops: Array, losses: Array, top: Array) -> Array:
    on_drops = xp.where(losses[1:] <= top, on_drops, 0.0)
    return _at_inner_end(on_drops) - _at_outer_end(on_drops)


def connect_transposed(
    on_masses: Nodes, on_infinite: Array, losses: Array, spacing: Array, top: Array
) -> Array:
    """Turn weights on the results of ``connect_the_dots`` into weights on the profile."""
    # Any mass elsewhere is taken from the node at zero.
    on_zero = on_masses.positive[:, :1]
    on_negative = (on_masses.negative[:, 1:] - on_zero)[::-1] * xp.exp(-losses[1:])
    on_positive = on_masses.positive[:, 1:] - on_zero + on_negative
    on_slopes = on_positive - _at_outer_end(on_positive[:, :-1]) * xp.exp(-spacing)
    is_last = xp.arange(losses.size) == xp.sum(losses[1:] <= top)
    on_last = xp.where(is_last, on_infinite[:, None] - on_zero, 0.0)
    return _drops_transposed(on_slopes / -xp.expm1(-spacing), losses, top) + on_last


def slide_transposed(
    masses: Nodes, on_masses: Nodes, on_flux: Nodes, losses: Array, step: Array, top: Array
) -> Array:
    """Return what to add to the weights on the profile, so that its atoms slide.

    On a fixed grid an atom moves by trading mass between two nodes, which gives the wrong slope
    wherever the answer is within a few cells of an atom of the sum. That trade is taken out here,
    and the flux, mass times velocity at each node, is put in its place.
    """
    held = xp.abs(masses.positive)
    pair = held[:, :-1] + held[:, 1:]
    beside = _at_outer_end(held[:, :-2]) + _at_inner_end(held[:, 2:])
    # The node at zero mixes both signs, so the first cell is left alone.
    is_atom = (pair > _ATOM_CONTRAST * beside) & (losses[:-1] > 0)
    outer_share, fall = held[:, 1:] / xp.where(is_atom, pair, 1.0), -xp.expm1(-step)

    trade, mirrored_trade = (xp.diff(side) / fall for side in on_masses)
    flux = on_flux.positive - on_flux.negative[::-1] * xp.exp(-losses)
    on_speed = (1 - outer_share) * flux[:, :-1] + outer_share * flux[:, 1:]
    on_speed -= mirrored_trade[::-1] * xp.exp(-losses[1:])
    on_drops = on_speed / xp.maximum(1 - outer_share * fall, special.eps(step)) - trade
    return _drops_transposed(xp.where(is_atom, on_drops, 0.0), losses, top)
