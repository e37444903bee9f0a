"""Convolve privacy-loss distributions by FFT, and read epsilon and delta off the result.

Runs in NumPy or JAX.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import loops, roots, special
from jaxcnd.accounting._composition._profiles import profile_at
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._discretise import Nodes, connect_the_dots
from jaxcnd.accounting._grid._plan import Grid, rounding

_FAINT = 1e-100
"""A spectrum is kept this far from zero, so that its square has a logarithm."""
_NO_MASS = 1e-300
"""Stands in for the finite mass of a round that has none."""
_MOST_MASS = 2.0
"""Far to the left, undoing the tilt magnifies rounding. No true mass is near this cap on it."""
_ROOT_TOLERANCE = 5e-12
"""How closely epsilon is solved for, as a share of the range searched."""


class _Totals(NamedTuple):
    """What adds up over rounds, for each direction."""

    log_spectrum_size: Array
    spectrum_angle: Array
    log_mgf: Array
    tail_log_mgf: Array
    log_finite: Array


class _Tilt(NamedTuple):
    """The weights ``exp(tilt * loss - shift)``, and the total of the masses under them."""

    weights: Nodes
    shift: Array
    total: Array

    @classmethod
    def of(cls, masses: Nodes, losses: Array, tilt: Array) -> "_Tilt":
        exponent, positive = tilt[:, None] * losses, xlax.stop_gradient(masses.positive)
        # This is frexp's exponent. JAX's own frexp fails inside shard_map.
        log_sizes = exponent + np.log(2.0) * ((positive.view(np.int64) >> 52) - 1022)
        shift = xp.max(xp.where(positive > 0, log_sizes, 0.0), axis=1, keepdims=True, initial=0.0)
        up, down = special.safe_exp(exponent - shift), xp.exp(-exponent - shift)
        mass = xp.sum(masses.positive * up + masses.negative * down, axis=1, keepdims=True)
        return cls(Nodes(up, down), shift, special.at_least(mass, _NO_MASS))

    @property
    def log_mgf(self) -> Array:
        return (xp.log(self.total) + self.shift)[:, 0]

    def spectrum(self, values: Nodes, points: int) -> Array:
        """Transform the weighted values, with negative losses wrapped to the top of the grid."""
        rest = [(0, 0), (0, points - values.positive.shape[1])]
        up, down = (xp.pad(v * w, rest) for v, w in zip(values, self.weights, strict=True))
        return xp.fft.rfft((up + xp.roll(down[:, ::-1], 1, axis=1)) / self.total)

    def unwrapped(self, cyclic: Array) -> Nodes:
        """Transpose the weighting and wrapping that come before ``spectrum``'s transform."""
        size = self.weights.positive.shape[1]
        down = xp.roll(cyclic[:, ::-1], 1, axis=1)
        pairs = zip((cyclic, down), self.weights, strict=True)
        return Nodes(*(side[:, :size] * weights / self.total for side, weights in pairs))


class Discretised(NamedTuple):
    """One round on the grid, in each direction."""

    losses: Array
    top: Array
    masses: Nodes
    infinite: Array
    tilt: _Tilt
    spectrum: Array

    @classmethod
    def of(cls, f: Any, top: Array, either_order: Array, grid: Grid, points: int) -> "Discretised":
        losses = xp.arange(points) * grid.step
        top = xp.minimum(top + grid.step, losses[-1])
        if backend.is_numpy():
            # No mass lies past the top, and NumPy's shapes need not be fixed.
            losses = losses[: np.searchsorted(losses, top, "right") + 1]
        delta = profile_at(f, losses, either_order)
        masses, infinite = connect_the_dots(delta, losses, grid.step, top)
        tilt = _Tilt.of(masses, losses, grid.tilt)
        spectrum = tilt.spectrum(masses, points)
        faint = xp.abs(spectrum.real) + xp.abs(spectrum.imag) < _FAINT
        return cls(losses, top, masses, infinite, tilt, xp.where(faint, _FAINT, spectrum))

    def totals(self, tail_tilt: Array) -> _Totals:
        real, imag, infinite = self.spectrum.real, self.spectrum.imag, self.infinite
        tail = _Tilt.of(*xlax.stop_gradient((self.masses, self.losses)), tail_tilt)
        return _Totals(
            log_spectrum_size=xp.log(real**2 + imag**2) / 2,
            spectrum_angle=xp.arctan2(imag, real),
            log_mgf=self.tilt.log_mgf,
            tail_log_mgf=tail.log_mgf,
            log_finite=xp.log1p(-special.at_most(infinite, 1 - special.eps(infinite) / 2)),
        )


def by_kind(rounds: tuple[Rounds, ...], grid: Grid) -> list[tuple[Any, Array, Array, Array]]:
    """Return each kind's members, their counts, and their ``tops`` and ``either_order``."""
    splits = np.cumsum([r.times.size for r in rounds])[:-1]
    kinds = zip(rounds, *(xp.split(x, splits) for x in (grid.tops, grid.either_order)), strict=True)
    return [(r.members, xlax.stop_gradient(r.times), *rest) for r, *rest in kinds]  # type: ignore[misc]


def _gain(excess: Array) -> Array:
    """Return what a unit of mass adds to delta, at a loss this far above epsilon."""
    return -xp.expm1(-xp.where(excess > 0, excess, 0.0))


class Composition(NamedTuple):
    """The total loss's distribution on a window, with bounds on all that the window lacks."""

    losses: Array
    masses: Array
    untilt: Array
    spectrum: Array
    """The transform of ``masses / untilt``."""
    infinite: Array
    tilt: Array
    log_rounding: Array
    tail_tilt: Array
    tail_log_mgf: Array
    corner_width: Array | None = None
    """If the loss has a density, the step over which delta's slope in epsilon is to be smooth."""

    def rounding_at(self, epsilon: Array) -> Array:
        return special.safe_exp(self.log_rounding[:, None] - self.tilt[:, None] * epsilon)

    def _unseen(self, epsilon: Array) -> Array:
        """Bound the part of delta that is not in the masses, at a row of epsilons a direction."""
        tilt, tail_tilt = self.tilt[:, None], self.tail_tilt[:, None]
        beyond = xlax.stop_gradient(xp.maximum(self.losses[:, -1:], epsilon))
        above = special.safe_exp(self.tail_log_mgf[:, None] - tail_tilt * beyond)
        # Mass below the window wraps to its top, which is safe unless a tilt shrinks it there.
        below = (tilt > 0) & (epsilon < self.losses[:, :1])
        return xp.where(below, 1.0, self.infinite[:, None] + above + self.rounding_at(epsilon))

    def delta_at(self, epsilon: Array) -> Array:
        """Return delta in each direction, at an epsilon for each."""
        first = min(map(np.searchsorted, self.losses, epsilon)) if backend.is_numpy() else 0
        excess = self.losses[:, first:] - epsilon[:, None]
        gain = _gain(excess)
        delta = xp.sum(self.masses[:, first:] * gain, axis=1) + self._unseen(epsilon[:, None])[:, 0]
        if self.corner_width is None:
            return delta
        rounded = xp.sum(self.masses * self._near(excess) ** 2, axis=1) / (2 * self.corner_width)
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
        excess = self.losses - epsilon
        slope = xp.sum(xp.where(excess > 0, self.masses * xp.exp(-xp.abs(excess)), 0.0), axis=1)
        delta = xp.sum(xp.where(excess > 0, self.masses, 0.0), axis=1) - slope
        delta += self._unseen(xp.full((2, 1), epsilon))[:, 0]
        # The bound on rounding falls at the tilt's rate.
        return xp.maximum(slope / delta, self.tilt)[delta.argmax()]

    def profile(self, epsilon: Array, step: Array) -> Array:
        """Return delta in each direction at many epsilons, from two running sums."""
        other_side = self.masses * xp.exp(-xp.maximum(self.losses, 0.0))
        padded = xp.pad(xp.stack([self.masses, other_side]), [(0, 0), (0, 0), (0, 1)])
        first_above = xp.floor((epsilon - self.losses[:, :1]) / step) + 1
        index = xp.clip(first_above, 0, self.losses.shape[1]).astype(int)
        above = xp.cumsum(padded[..., ::-1], axis=2)[..., ::-1]
        power, alpha = xp.take_along_axis(above, index[None], axis=2)
        # Where alpha underflows, what is left is the power, which is more than delta.
        return power - special.safe_exp(epsilon) * alpha + self._unseen(epsilon[None])

    def epsilon_at(self, delta: Array) -> Array:
        """Return epsilon in each direction."""
        # Past the window only the bounds are left, and they still fall.
        end = xp.full(2, 2 * xp.maximum(self.losses[:, -1].max(), 0.0))
        epsilon, _ = roots.solve(
            _log_excess, (self, delta), end, xp.zeros(2), _ROOT_TOLERANCE * end
        )
        return xp.where(self.delta_at(end) <= delta, epsilon, np.inf)


def _log_excess(params: tuple[Composition, Array], epsilon: Array) -> Array:
    composition, delta = params
    return special.safe_log(composition.delta_at(epsilon)) - xp.log(delta)


def convolve(rounds: tuple[Rounds, ...], grid: Grid, points: int) -> Composition:
    """Compose the rounds on ``grid``."""

    def repeated(row: tuple[Any, Array, Array, Array]) -> _Totals:
        f, times, top, either_order = row
        once = Discretised.of(f, top, either_order, grid, points).totals(grid.tail_tilt)
        return jax.tree.map(lambda x: times * x, once)

    kinds = (loops.map_sum(repeated, rows) for rows in by_kind(rounds, grid))
    totals = jax.tree.map(lambda *terms: sum(terms), *kinds)

    first_index = xp.floor(grid.low / grid.step)
    losses = (first_index[:, None] + xp.arange(points)) * grid.step
    untilt = special.safe_exp(totals.log_mgf[:, None] - grid.tilt[:, None] * losses)
    # Turning each frequency moves the window's first node to the start of the cycle.
    turns = (first_index % points)[:, None] * xp.arange(points // 2 + 1) % points / points
    angle = totals.spectrum_angle + 2 * np.pi * turns
    spectrum = special.exp(totals.log_spectrum_size + 1j * angle)
    tilted = xp.fft.irfft(spectrum, points)
    # A node that rounding has made negative still has a derivative.
    tilted -= xlax.stop_gradient(xp.minimum(tilted, 0.0))
    return Composition(
        losses=losses,
        masses=special.at_most(tilted * untilt, _MOST_MASS),
        untilt=untilt,
        spectrum=spectrum,
        infinite=-xp.expm1(totals.log_finite),
        tilt=grid.tilt,
        log_rounding=xp.log(rounding(grid.steps)) + totals.log_mgf,
        tail_tilt=grid.tail_tilt,
        tail_log_mgf=totals.tail_log_mgf,
    )
