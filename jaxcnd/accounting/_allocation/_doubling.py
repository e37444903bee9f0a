"""Build the profile of an epoch from that of its two parts, doubling its length each time.

An epoch's likelihood ratio is the mean of its steps' own, which are independent without the record.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._allocation._nodes import FIRST_PILOT, losses_for, pilot_for
from jaxcnd.accounting._allocation._step import Allocated
from jaxcnd.accounting._allocation._table import AllocationTable
from jaxcnd.accounting._composition._members import steepest_line
from jaxcnd.accounting._composition._profiles import profile_at
from jaxcnd.accounting._composition._rounds import MOST_TIMES, Rounds
from jaxcnd.tradeoffs import Profile

T = TypeVar("T")
_BITS = int(MOST_TIMES).bit_length()
_SLICE = 32
"""With this many points, an array with a value for each node fits in the second-level cache."""


class _Ratio(NamedTuple):
    """The law of a likelihood ratio ``S`` without the record, by a function that is linear between
    the nodes and flat past the last.

    The nodes rise from zero, and one of them is 1. Up to there the function is ``E (node - S)+``.
    From there it is ``E (S - node)+``, plus the chance of an output that needs the record.
    """

    nodes: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return _interp(x, self.nodes, self.values)

    @property
    def masses(self) -> Array:
        slopes = xp.diff(self.values) / xp.diff(self.nodes)
        return xp.diff(xp.pad(slopes, 1)) + (self.nodes == 1)


@backend.with_numpy_form(np.interp)
def _interp(x: Array, nodes: Array, values: Array) -> Array:
    """Unlike ``jnp.interp``, this tells nodes apart however small they are."""
    cell = xp.searchsorted(nodes[1:-1], x, side="right")
    slopes = xp.diff(values) / xp.diff(nodes)
    return values[cell] + slopes[cell] * (xp.clip(x, nodes[0], nodes[-1]) - nodes[cell])


def _of_step(f: Profile, x: Array) -> Array:
    remove, add = profile_at(f, xp.abs(xp.log(x)), np.True_)
    return xp.where(x < 1, x * add, remove)


def _convolved_in_slices(ratio: _Ratio, shifts: Array, masses: Array, x: Array) -> np.ndarray:
    """A slice stays in the cache, and skips the shifts that leave nothing above zero."""

    def of_slice(x: Any) -> np.ndarray:
        end = np.searchsorted(shifts, x.max())
        return np.interp(x[:, None] - shifts[:end], *ratio) @ masses[:end]

    return np.concatenate([of_slice(x[i : i + _SLICE]) for i in range(0, x.size, _SLICE)])


@backend.with_numpy_form(_convolved_in_slices)
def _convolved(ratio: _Ratio, shifts: Array, masses: Array, x: Array) -> Array:
    return special.matmul(ratio(x[:, None] - shifts), masses)


def _of_mean(long: _Ratio, short: _Ratio, share: Array, x: Array) -> Array:
    """Return the values of ``(1 - share) * long + share * short``, for a share up to a half."""
    given_short = _convolved(long, short.nodes * share / (1 - share), short.masses, x / (1 - share))
    return special.at_least((1 - share) * given_short + share * short(1 + (x - 1) / share), 0.0)


def _tabulated(read: Callable[[Array], Array], pilot: Array, of_epoch: Array, count: int) -> _Ratio:
    ratios = xp.exp(pilot)
    values = xlax.stop_gradient(read(xp.ravel(ratios))).reshape(pilot.shape)
    nodes = xp.exp(losses_for(pilot, values / xp.minimum(ratios, 1.0), of_epoch, count))
    return _Ratio(xp.pad(nodes, (1, 0)), xp.pad(read(nodes), (1, 0)))


# Without a checkpoint, a gradient would keep every pair of nodes from every doubling.
@xlax.checkpoint
def _joined(long: _Ratio, short: _Ratio, share: Array, of_epoch: Array) -> _Ratio:
    """Return the ratio of two parts together, which then have ``of_epoch`` of all the steps."""
    # If one part can be zero, the mean can be a small share of the other.
    lowest = xp.minimum(long.nodes[1], short.nodes[1]) * xp.where(long.values[1] > 0, share, 1.0)
    highest = xp.maximum(long.nodes[-1], short.nodes[-1])
    advantage = xlax.stop_gradient(xp.max(long.values))
    pilot = pilot_for(advantage, xp.log(xp.stack([lowest, highest])))
    read = functools.partial(_of_mean, long, short, share)
    return _tabulated(read, pilot, of_epoch, long.nodes.size - 1)


def _where(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(functools.partial(xp.where, condition), if_true, if_false)


def table_of(epoch: Allocated) -> AllocationTable:
    """Return an upper bound on the profile of one epoch."""
    steps = xlax.stop_gradient(epoch.steps)
    whole = xp.maximum(steps, 1.0)

    def advance(turn: Array, state: tuple[_Ratio, _Ratio]) -> tuple[_Ratio, _Ratio]:
        """An even turn adds ``block`` to ``total`` if its bit is set, and an odd turn doubles it.

        With both in one body, the join is compiled once.
        """
        (total, block), size, adds = state, 2.0 ** (turn // 2), turn % 2 == 0
        is_due = xp.where(adds, steps % (2 * size) >= size, steps >= 2 * size)
        short, length = _where(adds, (total, steps % size), (block, size))
        joined = xlax.cond(
            is_due & (length > 0),
            lambda: _joined(block, short, length / (length + size), (length + size) / whole),
            lambda: block,
        )
        return _where(adds, (_where(is_due, joined, total), block), (total, joined))

    read = functools.partial(_of_step, epoch.f)
    one = _tabulated(read, xp.asarray(FIRST_PILOT), 1 / whole, epoch.nodes)
    total, _ = xlax.fori_loop(0, 2 * _BITS, advance, (one, one))
    steepest = xp.stack([steepest_line(direction, epoch) for direction in range(2)])
    return AllocationTable(total.nodes[1:], xp.where(steps > 0, total.values[1:], 0.0), steepest)


def with_allocations_tabulated(rounds: tuple[Rounds, ...]) -> tuple[Rounds, ...]:
    """Replace each allocation with its table, which the grid can read many times."""

    def table(epoch: Any) -> AllocationTable:
        return table_of(epoch) if backend.is_numpy() else entry.run(table_of, epoch, light=True)

    return tuple(
        pytrees.replace(r, members=r.map(table)) if isinstance(r.members, Allocated) else r
        for r in rounds
    )


def with_half_the_nodes(rounds: tuple[Rounds, ...]) -> tuple[Rounds, ...]:
    """Return rounds whose allocations have four times their error, by which to measure that."""
    return tuple(
        pytrees.replace(r, members=pytrees.replace(r.members, nodes=r.members.nodes // 2))
        if isinstance(r.members, Allocated)
        else r
        for r in rounds
    )
