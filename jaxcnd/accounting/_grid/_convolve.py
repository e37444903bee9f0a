"""Convolve privacy-loss distributions by FFT, and read epsilon and delta off the result.

Runs in NumPy or JAX.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import loops, roots, special
from jaxcnd.accounting._composition._blocks import goes_in_blocks
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._plan import Grid, rounding
from jaxcnd.accounting._grid._schedules import schedule_totals
from jaxcnd.accounting._grid._spectra import Discretised, Totals, frequencies_above

_MOST_MASS = 2.0
"""Far to the left, undoing the tilt magnifies rounding. No true mass is near this cap on it."""
_ROOT_TOLERANCE = 5e-12
"""How closely epsilon is solved for, as a share of the range searched."""


def by_kind(rounds: tuple[Rounds, ...], grid: Grid) -> list[tuple[Any, Array, Array, Array]]:
    """Return each kind's members, their counts, and their ``tops`` and ``either_order``."""
    splits = np.cumsum([r.times.size for r in rounds])[:-1]
    kinds = zip(rounds, *(xp.split(x, splits) for x in (grid.tops, grid.either_order)), strict=True)
    return [(r.members, xlax.stop_gradient(r.times), *rest) for r, *rest in kinds]  # type: ignore[misc]


def _gain(excess: Array) -> Array:
    """Return what a unit of mass adds to delta, at a loss this far above epsilon."""
    return -xp.expm1(-xp.where(excess > 0, excess, 0.0))


class Unseen(NamedTuple):
    """Bounds on all that a window lacks. Each has a row for each direction, as do the epsilons."""

    bottom: Array
    top: Array
    infinite: Array
    tilt: Array
    log_rounding: Array
    tail_tilt: Array
    tail_log_mgf: Array

    @classmethod
    def of(
        cls, grid: Grid, points: int, log_mgf: Array, tail_log_mgf: Array, log_finite: Array
    ) -> "Unseen":
        """The totals have a column for each composition on this grid."""
        first = grid.first_node()[:, None]
        return cls(
            bottom=first * grid.step,
            top=(first + (points - 1)) * grid.step,
            infinite=-xp.expm1(log_finite),
            tilt=grid.tilt[:, None],
            log_rounding=xp.log(rounding(grid.steps)) + log_mgf,
            tail_tilt=grid.tail_tilt[:, None],
            tail_log_mgf=tail_log_mgf,
        )

    def rounding_at(self, epsilon: Array) -> Array:
        return special.safe_exp(self.log_rounding - self.tilt * epsilon)

    def delta_at(self, epsilon: Array) -> Array:
        """Bound the part of delta that is not in the masses."""
        beyond = xlax.stop_gradient(xp.maximum(self.top, epsilon))
        above = special.safe_exp(self.tail_log_mgf - self.tail_tilt * beyond)
        # Mass below the window wraps to its top, which is safe unless a tilt shrinks it there.
        below = (self.tilt > 0) & (epsilon < self.bottom)
        return xp.where(below, 1.0, self.infinite + above + self.rounding_at(epsilon))


class Composition(NamedTuple):
    """The total loss's distribution on a window."""

    losses: Array
    masses: Array
    untilt: Array
    spectrum: Array
    """The transform of ``masses / untilt``."""
    tilt: Array
    unseen: Unseen
    corner_width: Array | None = None
    """If the loss has a density, the step over which delta's slope in epsilon is to be smooth."""

    @property
    def infinite(self) -> Array:
        return self.unseen.infinite[:, 0]

    def rounding_at(self, epsilon: Array) -> Array:
        return self.unseen.rounding_at(epsilon)

    def _above(self, epsilon: Array) -> tuple[Array, Array]:
        """Return the masses and their losses less ``epsilon``. NumPy leaves out those below it."""
        first = min(map(np.searchsorted, self.losses, epsilon)) if backend.is_numpy() else 0
        return self.masses[:, first:], self.losses[:, first:] - epsilon[:, None]

    def delta_at(self, epsilon: Array) -> Array:
        """Return delta in each direction, at an epsilon for each."""
        masses, excess = self._above(epsilon)
        unseen = self.unseen.delta_at(epsilon[:, None])[:, 0]
        delta = xp.sum(masses * _gain(excess), axis=1) + unseen
        if self.corner_width is None:
            return delta
        rounded = xp.sum(masses * self._near(excess) ** 2, axis=1) / (2 * self.corner_width)
        return delta + special.tangent_only(rounded)

    def _near(self, excess: Array) -> Array:
        """The nodes stand for a density, under which the gain's corner is rounded off this far."""
        assert self.corner_width is not None
        return special.excess(self.corner_width / 2, xp.where(excess > 0, excess, -excess))

    def _gain_and_slope(self, epsilon: Array) -> tuple[Array, Array]:
        """Return what a unit of mass at each loss adds to delta, and its slope in that loss."""
        excess = self.losses - epsilon[:, None]
        gain = _gain(excess)
        slope = xp.where(excess > 0, 1 - gain, 0.0)
        if self.corner_width is None:
            return gain, slope
        near = self._near(excess) / self.corner_width
        return gain + near**2 * self.corner_width / 2, slope - xp.where(excess > 0, near, -near)

    def slope_at(self, epsilon: Array) -> Array:
        """Return the derivative of ``delta_at``."""
        falls = xp.sum(self.masses * self._gain_and_slope(epsilon)[1], axis=1)
        return -falls - self.tilt * self.rounding_at(epsilon[:, None])[:, 0]

    def tilted_gains(self, epsilon: Array) -> Array:
        """Return delta's derivative in each tilted mass, and if there are atoms in their flux."""
        gain, slope = self._gain_and_slope(epsilon)
        gain = xp.where(self.masses < _MOST_MASS, gain, 0.0)
        return xp.stack([gain, slope] if self.corner_width is None else [gain]) * self.untilt

    def decay(self, epsilon: Array) -> Array:
        """Return the rate at which the worse direction's log delta falls at ``epsilon``."""
        masses, excess = self._above(xp.full(2, epsilon))
        slope = xp.sum(xp.where(excess > 0, masses * xp.exp(-xp.abs(excess)), 0.0), axis=1)
        delta = xp.sum(xp.where(excess > 0, masses, 0.0), axis=1) - slope
        delta += self.unseen.delta_at(xp.full((2, 1), epsilon))[:, 0]
        # The bound on rounding falls at the tilt's rate.
        return xp.maximum(slope / delta, self.tilt)[delta.argmax()]

    def profile(self, epsilon: Array, step: Array) -> Array:
        """Return delta in each direction at many epsilons, from two running sums."""
        other_side = self.masses * xp.exp(-xp.maximum(self.losses, 0.0))
        padded = xp.pad(xp.stack([self.masses, other_side]), [(0, 0), (0, 0), (0, 1)])
        first_above = xp.floor((epsilon - self.losses[:, :1]) / step) + 1
        index = xp.clip(xp.nan_to_num(first_above), 0, self.losses.shape[1]).astype(int)
        above = xp.cumsum(padded[..., ::-1], axis=2)[..., ::-1]
        power, alpha = xp.take_along_axis(above, index[None], axis=2)
        # Where alpha underflows, what is left is the power, which is more than delta.
        return power - special.safe_exp(epsilon) * alpha + self.unseen.delta_at(epsilon[None])

    def epsilon_at(self, delta: Array) -> Array:
        """Return epsilon in each direction."""
        return least_epsilon(self, delta, (2,))


def least_epsilon(composition: Any, delta: Array, shape: tuple[int, ...]) -> Array:
    """Invert the ``delta_at`` of a composition, or of anything else that has it and ``unseen``."""
    # Past the window only the bounds are left, and they still fall.
    end = xp.full(shape, 2 * xp.maximum(composition.unseen.top.max(), 0.0))
    tolerance = _ROOT_TOLERANCE * end
    epsilon, _ = roots.solve(_log_excess, (composition, delta), end, xp.zeros(shape), tolerance)
    return xp.where(composition.delta_at(end) <= delta, epsilon, np.inf)


def _log_excess(params: tuple[Any, Array], epsilon: Array) -> Array:
    composition, delta = params
    return special.safe_log(composition.delta_at(epsilon)) - xp.log(delta)


def convolve(rounds: tuple[Rounds, ...], grid: Grid, points: int) -> Composition:
    """Compose the rounds on ``grid``."""

    def repeated(row: tuple[Any, Array, Array, Array]) -> Totals:
        f, times, top, either_order = row
        once = Discretised.of(f, top, either_order, grid, points).totals()
        return jax.tree.map(lambda x: times * x, once)

    def of_kind(rows: tuple[Any, Array, Array, Array]) -> Totals:
        if goes_in_blocks(rows[0], grid.tops.size):
            return schedule_totals(rows, grid, points)
        return loops.map_sum(repeated, rows)

    kinds = map(of_kind, by_kind(rounds, grid))
    totals = functools.reduce(functools.partial(jax.tree.map, xp.add), kinds)

    first_index = grid.first_node()
    losses = (first_index[:, None] + xp.arange(points)) * grid.step
    untilt = special.safe_exp(totals.log_mgf[:, None] - grid.tilt[:, None] * losses)
    log_size = totals.log_spectrum_size
    kept = every = points // 2 + 1
    if backend.is_numpy():
        # Past a few frequencies a long run's spectrum underflows.
        kept = frequencies_above(log_size, np.log(special.tiny(log_size)))
    # Turning each frequency moves the window's first node to the start of the cycle.
    turns = (first_index % points)[:, None] * xp.arange(kept) % points / points
    angle = totals.spectrum_angle[:, :kept] + 2 * np.pi * turns
    spectrum = xp.pad(special.exp(log_size[:, :kept] + 1j * angle), [(0, 0), (0, every - kept)])
    tilted = xp.fft.irfft(spectrum, points)
    # A node that rounding has made negative still has a derivative.
    tilted -= xlax.stop_gradient(xp.minimum(tilted, 0.0))
    masses = special.at_most(tilted * untilt, _MOST_MASS)
    unseen = Unseen.of(grid, points, *(total[:, None] for total in totals[2:]))
    return Composition(losses, masses, untilt, spectrum, grid.tilt, unseen)
