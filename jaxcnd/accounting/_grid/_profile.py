"""A composition's whole profile, as (epsilon, delta) points that each hold.

Runs in NumPy or JAX.
"""

import functools

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import loops
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._curves._chords import along_chords, lower_hull
from jaxcnd.accounting._grid._basic import BasicComposition
from jaxcnd.accounting._grid._convolve import convolve
from jaxcnd.accounting._grid._plan import LARGE, SMALL, TOLERANCE, plan_for_epsilon
from jaxcnd.accounting._grid._survey import Survey

_POINTS, _TAIL_POINTS = 8191, 2048
_UNTILTED_DELTA = 1e-10
"""The first grid is planned for this, and holds down to the FFT's rounding."""
_TILTED_DELTAS = 10.0 ** -np.array([16, 24, 36, 54, 80, 120, 180, 260])
"""Each tilted grid is accurate from its own delta to about the one before."""
_SHORTEST = 1e-9
"""A range of epsilon for a composition whose losses are all zero."""
_TIE = 1 + 1e-9
"""Directions this close differ by rounding, as at a sampling rate of 1."""


def profile(rounds: tuple[Rounds, ...], deep: bool, direction: int | None) -> tuple[Array, Array]:
    """Return rising epsilons and delta, which is convex in ``exp(epsilon)``.

    With ``deep``, tilted grids carry delta on below the rounding of an untilted one.
    ``direction`` is 0 for removing a record, 1 for adding one, and None for the worse of the two.
    """
    survey, basic = Survey.of(xlax.stop_gradient(rounds)), BasicComposition.of(rounds, direction)
    largest = xp.maximum(basic.epsilon, _SHORTEST)
    targets = np.r_[_UNTILTED_DELTA, _TILTED_DELTAS if deep else []]
    table = functools.partial(
        _table, rounds, direction, survey, basic.atom, xlax.stop_gradient(largest)
    )
    nodes, tables = xlax.map(table, xp.asarray(targets))
    return _merged(nodes, tables, largest, basic)


def _merged(
    nodes: Array, tables: Array, largest: Array, basic: BasicComposition
) -> tuple[Array, Array]:
    """Take the least of the tables, end it at the largest loss, and make it convex."""
    epsilon, delta = _least_of(nodes, tables) if len(tables) > 1 else (nodes[0], tables[0])
    bounded = xp.isfinite(largest)
    delta = xp.where(epsilon >= basic.epsilon, basic.delta, delta)
    epsilon = xp.append(epsilon, xp.where(bounded, largest, epsilon[-1] + 1))
    delta = xp.append(delta, xp.where(bounded, basic.delta, delta.min()))
    return epsilon, lower_hull(epsilon, delta)


def _table(
    rounds: tuple[Rounds, ...],
    direction: int | None,
    survey: Survey,
    atom: Array,
    largest: Array,
    target: Array,
) -> tuple[Array, Array]:
    """Return evenly spaced epsilons short of ``largest``, and delta on a grid for ``target``."""
    plan = plan_for_epsilon(survey, target, tilted=target < _UNTILTED_DELTA)

    def on(points: int, rounds: tuple[Rounds, ...]) -> tuple[Array, Array]:
        grid = plan.grid(points, atom)
        composition = convolve(rounds, grid, points)
        # Whole steps fall on the grid's nodes, between which the profile is a chord already.
        steps = xp.ceil(composition.losses.max() / grid.step / (_POINTS - 1))
        stride = xp.minimum(xp.maximum(steps, 1) * grid.step, largest / _POINTS)
        epsilon = stride * xp.arange(_POINTS)
        both = composition.profile(epsilon, grid.step)
        return epsilon, xp.clip(_worse(*both) if direction is None else both[direction], 0, 1)

    blur = plan.grid(SMALL, atom).added_variance()
    coarse = blur > 2 * TOLERANCE * plan.variance + _SHORTEST**2
    if backend.is_numpy():
        return on(LARGE if coarse else SMALL, rounds)
    large, small = (jax.checkpoint(functools.partial(on, points)) for points in (LARGE, SMALL))
    return xlax.cond(loops.anywhere(coarse), lambda: large(rounds), lambda: small(rounds))


def _worse(remove: Array, add: Array) -> Array:
    worse = xp.where(add > remove * _TIE, add, remove)
    return worse + xlax.stop_gradient(xp.maximum(add - worse, 0.0))


def _least_of(nodes: Array, tables: Array) -> tuple[Array, Array]:
    """Merge tables, on the first one's nodes and on sparser ones out to the furthest."""
    first, furthest = nodes[0, -1], nodes[:, -1].max()
    # Half a stride more keeps the new nodes apart when every table stops at the largest loss.
    end = xp.maximum(furthest, first + nodes[0, 1] / 2)
    epsilon = xp.concatenate([nodes[0], xp.geomspace(first, end, _TAIL_POINTS + 1)[1:]])
    return epsilon, xlax.vmap(functools.partial(along_chords, epsilon))(nodes, tables).min(axis=0)
