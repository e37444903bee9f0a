"""Epsilon for a sweep: runs of one Gaussian step each, in rising order. This is for NumPy alone.

Runs that are near each other share a grid, and counts of one step share its transform. Delta is
read straight from the few frequencies that a run keeps, with no inverse transform.
"""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcnd._math import special
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._convolve import Unseen, least_epsilon
from jaxcnd.accounting._grid._on_grid import OnGrid
from jaxcnd.accounting._grid._plan import TOLERANCE, Grid
from jaxcnd.accounting._grid._readings import epsilon_and_grid
from jaxcnd.accounting._grid._schedules import log_bound, roots_of_unity, spectra
from jaxcnd.accounting._grid._spectra import (
    UNHEARD,
    Discretised,
    Totals,
    block_size,
    frequencies_above,
)

_MOST_TERMS = 1 << 13
"""Runs times frequencies to read together. A short run keeps far more than a long one does."""
_LEAST_FALL = 1e-200
"""Stands in for a tilt of zero, at which a geometric sum's formula is 0 / 0."""


def sweep_epsilons(runs: Rounds, delta: Any, stretch: Any) -> Any:
    """Return epsilon for each of ``runs`` alone. No count may be less than the one before.

    Any grid gives upper bounds. That of a later run serves back to an earlier one if it is about
    as tight there as the earlier's own. If it is not, the range is halved.
    """
    usual, epsilons = np.zeros((2, runs.times.size))

    def alone(i: int) -> tuple[OnGrid, OnGrid]:
        # A stretched grid measures the usual one's error, so it must serve the same runs.
        run = (_part(runs, i, i + 1),)
        usual[i], on_grid = answer = epsilon_and_grid(run, delta, 1.0)
        epsilons[i], stretched = answer if stretch == 1 else epsilon_and_grid(run, delta, stretch)
        return on_grid, stretched

    def serves(on_grid: OnGrid, low: int, high: int) -> bool:
        least, most = usual[[low, high]]
        # An epsilon of zero or infinity shows nothing of the grid's error at any other.
        if least == np.inf or (least != most and not 0 < least < most < np.inf):
            return least == most
        (earliest,) = _composed(_part(runs, low, low + 1), on_grid)
        return earliest.delta_at(np.full((2, 1), least * (1 + TOLERANCE / 3))).max() <= delta

    def fill(low: int, high: int, grids: tuple[OnGrid, OnGrid]) -> None:
        if high - low < 2:
            return
        if serves(grids[0], low, high):
            between = _composed(_part(runs, low + 1, high), grids[1])
            both = [least_epsilon(some, delta, some.log_mgf.shape) for some in between]
            epsilons[low + 1 : high] = np.hstack(both).max(axis=0)
            return
        middle = (low + high) // 2
        fill(low, middle, alone(middle))
        fill(middle, high, grids)

    alone(0)
    fill(0, usual.size - 1, alone(usual.size - 1))
    return epsilons


def _part(runs: Rounds, start: int, stop: int | None) -> Rounds:
    return jax.tree.map(operator.itemgetter(slice(start, stop)), runs)


def _composed(runs: Rounds, on_grid: OnGrid) -> Iterator["_Powers"]:
    """Compose each run on one grid, and yield them a few at a time."""
    is_one_step = all(np.all(x == x[0]) for x in jax.tree.leaves(runs.members))
    transformed = _of_one_step if is_one_step else _of_each_step
    for once, times in transformed(runs, on_grid.grid, on_grid.points):
        yield _Powers.of(once, times, on_grid.grid, on_grid.points)


def _discretised(runs: Rounds, grid: Grid, points: int, thin: bool) -> Discretised:
    f = jax.tree.map(lambda x: x[:, None], runs.members)
    return Discretised.of(f, grid.tops[:, None], grid.either_order, grid, points, thin)


def _of_one_step(runs: Rounds, grid: Grid, points: int) -> Iterator[tuple[Totals, Any]]:
    """Yield a few counts at a time, with the step's totals at the frequencies that they keep."""
    step = _discretised(_part(runs, 0, 1), grid, points, thin=False)
    size, angle, *rest = step.totals(spectra(step, np.arange(points // 2 + 1)))
    left: Any = runs.times
    while left.size:
        kept = frequencies_above(size[:, 0], UNHEARD / left[0])
        size, angle = size[..., :kept], angle[..., :kept]
        times, left = np.split(left, [1 + _MOST_TERMS // kept])
        yield Totals(size, angle, *rest), times


def _of_each_step(runs: Rounds, grid: Grid, points: int) -> Iterator[tuple[Totals, Any]]:
    """Like ``_of_one_step``, for steps that differ."""
    count = runs.times.size
    if count <= block_size(grid, points):
        steps = _discretised(runs, grid, points, thin=True)
        kept = frequencies_above(log_bound(steps), UNHEARD / runs.times[0])
        if count <= 1 + _MOST_TERMS // kept:
            yield steps.totals(spectra(steps, np.arange(kept))), runs.times
            return
    for half in _part(runs, 0, count // 2), _part(runs, count // 2, None):
        yield from _of_each_step(half, grid, points)


class _Powers(NamedTuple):
    """Steps composed with themselves, by direction and run.

    Delta is the mass above epsilon, less the same under the weights ``exp(epsilon - loss)``. For
    one frequency each of those two is a geometric series, and they are on the first axis here.
    """

    grid: Grid
    points: int
    unseen: Unseen
    log_mgf: Any
    falls: Any
    """The log of the factor by which each series falls from one node to the next."""
    mean: Any
    """The term of frequency zero."""
    series: Any
    """Each other frequency's terms, summed from the node at zero on."""
    past_window: Any

    @classmethod
    def of(cls, once: Totals, times: Any, grid: Grid, points: int) -> "_Powers":
        logs = once.log_spectrum_size + 1j * once.spectrum_angle
        spectrum = special.exp(times[:, None] * logs) / points
        falls = np.maximum(np.add.outer([0, 1], grid.tilt) * grid.step, _LEAST_FALL)[..., None]
        frequencies = np.arange(1, logs.shape[-1])
        # Each stands for its negative too, except the highest, which is its own.
        doubled = spectrum[..., 1:] * np.where(2 * frequencies < points, 2, 1)
        series = doubled / -np.expm1(2j * np.pi * frequencies / points - falls[..., None])
        past_window = _from_node(series, grid.first_node()[:, None], points)
        log_mgf, *others = (times * total for total in once[2:])
        unseen = Unseen.of(grid, points, log_mgf, *others)
        return cls(grid, points, unseen, log_mgf, falls, spectrum[..., 0].real, series, past_window)

    def delta_at(self, epsilon: Any) -> Any:
        grid, points, first = self.grid, self.points, self.grid.first_node()[:, None]
        node = np.clip(np.floor(epsilon / grid.step) + 1, first, first + points)
        left, loss = first + points - node, node * grid.step
        sums = _from_node(self.series, node, points) - np.exp(-self.falls * left) * self.past_window
        sums += self.mean * np.expm1(-self.falls * left) / np.expm1(-self.falls)
        tilted = sums[0] - np.exp(np.minimum(epsilon - loss, 0.0)) * sums[1]
        untilt = special.safe_exp(self.log_mgf - grid.tilt[:, None] * loss)
        seen = np.where(left > 0, np.maximum(tilted, 0.0) * untilt, 0.0)
        return seen + self.unseen.delta_at(epsilon)


def _from_node(series: Any, node: Any, points: int) -> Any:
    """Start each frequency's series at ``node``, and add them up."""
    turns = (node % points).astype(int)[..., None] * np.arange(1, series.shape[-1] + 1)
    return np.einsum("...k,...k", series, roots_of_unity(points)[turns % points]).real
