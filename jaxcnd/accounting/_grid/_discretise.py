"""Put one round's privacy-loss distribution on a grid, erring towards less privacy.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp

_ATOM_CONTRAST = 8.0
"""A cell holds an atom if its two nodes have this many times the mass of the two beside them."""


class Nodes(NamedTuple):
    """A value at each ``+loss`` and at each ``-loss``. That at zero is shared between the two."""

    positive: Array
    negative: Array


def _at_inner_end(cells: Array) -> Array:
    return xp.concatenate([cells, xp.zeros((2, 1))], axis=1)


def _at_outer_end(cells: Array) -> Array:
    return xp.concatenate([xp.zeros((2, 1)), cells], axis=1)


def _drops(delta: Array, losses: Array, top: Array) -> Array:
    """Return the profile's fall across each cell up to ``top``."""
    return xp.where(losses[1:] <= top, delta[:, :-1] - delta[:, 1:], 0.0)


def connect_the_dots(
    delta: Array, losses: Array, spacing: Array, top: Array
) -> tuple[Nodes, Array]:
    """Return the masses, and the one at infinity, whose profile joins ``(losses, delta)``.

    A profile is convex in ``exp(epsilon)``, so the chords lie above it. Past ``top`` it is flat.
    The masses are left unclipped: their rounding errors cancel in the profile.
    """
    slopes = _drops(delta, losses, top) / -xp.expm1(-spacing)
    positive = slopes - _at_inner_end((slopes * xp.exp(-spacing))[:, 1:])
    # A loss in one direction is minus that loss in the other, and exp(loss) times less likely.
    negative = positive[::-1] * xp.exp(-losses[1:])
    infinite = delta[:, xp.sum(losses[1:] <= top)]
    at_zero = 1 - infinite - positive.sum(axis=1) - negative.sum(axis=1)
    return Nodes(xp.column_stack([at_zero, positive]), _at_outer_end(negative)), infinite


def move_atoms(
    masses: Nodes, delta: Array, losses: Array, step: Array, top: Array
) -> tuple[Nodes, Nodes]:
    """Return the same masses and a zero flux, with derivatives in which atoms slide.

    On a fixed grid an atom moves by trading mass between two nodes, which gives the wrong slope
    wherever the answer is within a few cells of an atom of the sum. That trade is taken out here,
    and the flux, mass times velocity at each node, is put in its place.
    """
    held = xp.abs(xlax.stop_gradient(masses.positive))
    pair = held[:, :-1] + held[:, 1:]
    beside = _at_outer_end(held[:, :-2]) + _at_inner_end(held[:, 2:])
    # The node at zero mixes both signs, so the first cell is left alone.
    is_atom = (pair > _ATOM_CONTRAST * beside) & (losses[:-1] > 0)
    outer_share = held[:, 1:] / xp.where(is_atom, pair, 1.0) * is_atom

    drops = xp.where(is_atom, _drops(delta, losses, top), 0.0)
    change, fall = drops - xlax.stop_gradient(drops), -xp.expm1(-step)
    speed = change / xp.maximum(1 - outer_share * fall, xp.finfo(step.dtype).eps)
    flux = _at_inner_end((1 - outer_share) * speed) + _at_outer_end(outer_share * speed)

    def outward(traded: Array) -> Array:
        return (_at_outer_end(traded) - _at_inner_end(traded)) / fall

    mirrored = speed[::-1] * xp.exp(-losses[1:])
    still = Nodes(masses.positive - outward(change), masses.negative - outward(mirrored))
    return still, Nodes(flux, -flux[::-1] * xp.exp(-losses))
