"""One question on one grid: its answer, and the slopes of that.

Runs in NumPy or JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcnd._jax import pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node
from jaxcnd._math import special
from jaxcnd.accounting._composition._members import is_smooth
from jaxcnd.accounting._composition._profiles import Moving, moving_leaves, with_moving_leaves
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._adjoint import Row, Weigh, profile_weights
from jaxcnd.accounting._grid._convolve import Composition, by_kind, convolve
from jaxcnd.accounting._grid._plan import TOLERANCE, Grid

_INSIDE = 1e-6
"""How far below 1 a sampling rate of 1 is differentiated: enough to stand clear of rounding."""


def is_rate(path: Any, leaf: Array) -> bool:
    return path[-1] == jax.tree_util.GetAttrKey("rate") and bool(pytrees.float_leaves(leaf))


def just_inside(rounds: tuple[Rounds, ...]) -> tuple[Rounds, ...]:
    """Lower each sampling rate of 1 by a hair, which shows the direction that is worse below it."""

    def lowered(path: Any, leaf: Array) -> Array:
        return xp.where(leaf == 1, leaf - _INSIDE, leaf) if is_rate(path, leaf) else leaf

    return jax.tree.map_with_path(lowered, rounds)


def moving_members(rounds: tuple[Rounds, ...], moving: tuple[Moving, ...]) -> list[list[Array]]:
    """Return the leaves that move, for each kind of member."""
    return [moving_leaves(r.members, moves) for r, moves in zip(rounds, moving, strict=True)]


def with_moving_members(
    rounds: tuple[Rounds, ...], moving: tuple[Moving, ...], leaves: list[list[Array]]
) -> tuple[Rounds, ...]:
    return tuple(
        pytrees.replace(r, members=with_moving_leaves(r.members, moves, new))
        for r, moves, new in zip(rounds, moving, leaves, strict=True)
    )


def slopes_from_inside(
    find: Callable[..., Any], moving: tuple[Moving, ...], rounds: tuple[Rounds, ...], *rest: Array
) -> tuple[Array, list[Array]]:
    """Return ``find``'s value, and its slope in each leaf that moves and then in the point."""
    given, used = (moving_members(r, moving) for r in (rounds, just_inside(rounds)))
    value, in_members, in_x = find(moving, with_moving_members(rounds, moving, used), *rest)
    for slope, before, after in zip(*map(jax.tree.leaves, (in_members, given, used)), strict=True):
        if before is not after:
            value += xp.nan_to_num(xp.sum(slope * (before - after)))
    return value, jax.tree.leaves([in_members, in_x])


class Reading(NamedTuple):
    """An answer in each direction, with the epsilon at which the masses gave it."""

    both: Array
    epsilon: Array
    value: Array
    """The worse of the two."""


def read_epsilon(composition: Composition, delta: Array) -> Reading:
    both = composition.epsilon_at(delta)
    return Reading(both, both, both.max())


def read_delta(composition: Composition, epsilon: Array) -> Reading:
    epsilon = xp.full(2, epsilon)
    both = composition.delta_at(epsilon)
    return Reading(both, epsilon, special.at_most(both.max(), 1.0))


class OnGrid(Node):
    """``blur`` is the variance that a grid of this size adds, if it is not stretched."""

    read: Callable[[Composition, Array], Reading]
    points: int
    grid: Grid
    blur: Array
    _static = ("read", "points")

    def __init__(self, read: Any, points: int, grid: Grid, blur: Array) -> None:
        self.read, self.points, self.grid, self.blur = read, points, grid, blur

    def value(self, rounds: tuple[Rounds, ...], x: Array, smooth: bool = False) -> Any:
        """Return the answer, and whether the grid is too coarse for it.

        With ``smooth``, JAX's derivatives of it are those of a loss that has a density.
        """
        composition = convolve(rounds, self.grid, self.points)
        composition = self._smoothed(composition) if smooth else composition
        reading = self.read(composition, x)
        return reading.value, self._is_too_coarse(*xlax.stop_gradient((composition, reading)))

    def value_and_slopes(
        self, rounds: tuple[Rounds, ...], x: Array, in_members: Callable[[Weigh, list[Row]], Any]
    ) -> Any:
        """Like ``value``, with what ``in_members`` makes of the weights, and the slope in ``x``."""
        composition = convolve(rounds, self.grid, self.points)
        reading = self.read(composition, x)
        if all(is_smooth(r.members) for r in rounds):
            composition = self._smoothed(composition)
        is_worse = (reading.both == reading.value) & xp.isfinite(reading.both)
        weights = is_worse / xp.maximum(is_worse.sum(), 1.0)
        epsilon = xp.where(is_worse, reading.epsilon, 0.0)
        slope = composition.slope_at(epsilon)
        if self.read is read_delta:
            in_x = weights @ slope
        else:
            # Epsilon moves so as to keep delta where it is, unless it rests at zero.
            moves = (epsilon > 0) & (slope != 0)
            weights = xp.where(moves, -weights / xp.where(moves, slope, 1.0), 0.0)
            in_x = -weights.sum()
        weigh = profile_weights(self.grid, composition, epsilon, weights)
        answer = reading.value, in_members(weigh, by_kind(rounds, self.grid)), in_x
        return answer, self._is_too_coarse(composition, reading)

    def _smoothed(self, composition: Composition) -> Composition:
        return composition._replace(corner_width=xlax.stop_gradient(self.grid.step))

    def _is_too_coarse(self, composition: Composition, reading: Reading) -> Array:
        """Whether the grid's blur is estimated to move epsilon by more than the tolerance."""
        epsilon = reading.epsilon.max()
        is_lost = (self.read is read_epsilon) & ~(epsilon <= composition.losses[:, -1].max())
        at = xp.where(is_lost, 0.0, epsilon)
        # Added variance v raises delta by the factor 1 + v (decay + decay^2) / 2.
        shift = self.blur * (1 + composition.decay(at)) / 2
        return ((shift > TOLERANCE * at) & (at > 0)) | is_lost
