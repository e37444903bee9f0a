"""Convolve privacy-loss distributions by FFT, and read epsilon and delta off the result.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import loops, roots, special
from jaxcnd.accounting._composition._members import profile_at
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._discretise import Nodes, connect_the_dots, move_atoms
from jaxcnd.accounting._grid._plan import Grid, rounding
from jaxcnd.tradeoffs import Profile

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
    relative_flux: Array | None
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


def _one_round(
    f: Profile, top: Array, either_order: Array, grid: Grid, points: int, sliding: bool
) -> _Totals:
    losses = xp.arange(points) * grid.step
    top = xp.minimum(top + grid.step, losses[-1])
    if backend.is_numpy():
        # No mass lies past the top, and NumPy's shapes need not be fixed.
        losses = losses[: np.searchsorted(losses, top, "right") + 1]
    delta = profile_at(f, losses)
    if not f._is_proven:
        delta = xp.where(either_order, delta.max(axis=0), delta)
    masses, infinite = connect_the_dots(delta, losses, grid.step, top)
    if sliding:
        masses, flux = move_atoms(masses, delta, losses, grid.step, top)

    tilt = _Tilt.of(masses, losses, grid.tilt)
    spectrum = tilt.spectrum(masses, points)
    faint = xp.abs(spectrum.real) + xp.abs(spectrum.imag) < _FAINT
    real, imag = xp.where(faint, _FAINT, spectrum.real), xp.where(faint, 0.0, spectrum.imag)
    relative_flux = None
    if sliding:
        inverse = (real - 1j * imag) / (real**2 + imag**2)
        relative_flux = xlax.stop_gradient(tilt).spectrum(flux, points) * xlax.stop_gradient(
            inverse
        )
    return _Totals(
        log_spectrum_size=xp.log(real**2 + imag**2) / 2,
        spectrum_angle=xp.arctan2(imag, real),
        relative_flux=relative_flux,
        log_mgf=tilt.log_mgf,
        tail_log_mgf=_Tilt.of(*xlax.stop_gradient((masses, losses)), grid.tail_tilt).log_mgf,
        log_finite=xp.log1p(-special.at_most(infinite, 1 - special.eps(infinite) / 2)),
    )


def _all_rounds(
    one_round: Callable[..., _Totals], alike: Rounds, tops: Array, either_order: Array
) -> _Totals:
    def repeated(one: tuple[Profile, Array, Array, Array]) -> _Totals:
        f, times, top, either_order = one
        return jax.tree.map(
            lambda x: xlax.stop_gradient(times) * x, one_round(f, top, either_order)
        )

    return loops.map_sum(repeated, (alike.members, alike.times, tops, either_order))


class Composition(NamedTuple):
    """The total loss's distribution on a window, with bounds on all that the window lacks."""

    losses: Array
    masses: Array
    flux: Array | None
    """Zero, with the derivative of mass times position that sliding atoms give."""
    infinite: Array
    tilt: Array
    log_rounding: Array
    tail_tilt: Array
    tail_log_mgf: Array
    corner_width: Array | None = None
    """If the loss has a density, the step over which delta's slope in epsilon is to be smooth."""

    def _unseen(self, epsilon: Array) -> Array:
        """Bound the part of delta that is not in the masses, at a row of epsilons a direction."""
        tilt, tail_tilt = self.tilt[:, None], self.tail_tilt[:, None]
        beyond = xlax.stop_gradient(xp.maximum(self.losses[:, -1:], epsilon))
        above = special.safe_exp(self.tail_log_mgf[:, None] - tail_tilt * beyond)
        noise = special.safe_exp(self.log_rounding[:, None] - tilt * epsilon)
        # Mass below the window wraps to its top, which is safe unless a tilt shrinks it there.
        below = (tilt > 0) & (epsilon < self.losses[:, :1])
        return xp.where(below, 1.0, self.infinite[:, None] + above + noise)

    def delta_at(self, epsilon: Array) -> Array:
        """Return delta in each direction, at an epsilon for each."""
        first = min(map(np.searchsorted, self.losses, epsilon)) if backend.is_numpy() else 0
        excess = self.losses[:, first:] - epsilon[:, None]
        gain = -xp.expm1(-xp.where(excess > 0, excess, 0.0))
        delta = xp.sum(self.masses[:, first:] * gain, axis=1) + self._unseen(epsilon[:, None])[:, 0]
        if self.corner_width is not None:
            # The nodes stand for a density, under which the gain's corner is rounded off.
            inside = special.excess(self.corner_width / 2, xp.where(excess > 0, excess, -excess))
            rounded = xp.sum(self.masses * inside**2, axis=1) / (2 * self.corner_width)
            delta += special.tangent_only(rounded)
        if self.flux is None:
            return delta
        slope_of_gain = xlax.stop_gradient(xp.where(excess > 0, 1 - gain, 0.0))
        return delta + special.tangent_only(xp.sum(self.flux * slope_of_gain, axis=1))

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


def convolve(
    rounds: tuple[Rounds, ...], grid: Grid, points: int, sliding: bool = False
) -> Composition:
    """Compose the rounds on ``grid``. With ``sliding``, derivatives follow the atoms."""
    one_round = functools.partial(_one_round, grid=grid, points=points, sliding=sliding)
    splits = np.cumsum([r.times.size for r in rounds])[:-1]
    kinds = zip(rounds, *(xp.split(x, splits) for x in (grid.tops, grid.either_order)), strict=True)
    totals = jax.tree.map(lambda *terms: sum(terms), *(_all_rounds(one_round, *k) for k in kinds))

    first_index = xp.floor(grid.low / grid.step)
    losses = (first_index[:, None] + xp.arange(points)) * grid.step
    untilt = special.safe_exp(totals.log_mgf[:, None] - grid.tilt[:, None] * losses)

    def on_window(spectrum: Array) -> Array:
        cyclic = xp.fft.irfft(spectrum, points)
        shifts = -(first_index % points).astype(int)
        return xp.stack([xp.roll(row, shift) for row, shift in zip(cyclic, shifts, strict=True)])

    spectrum = special.exp(totals.log_spectrum_size + 1j * totals.spectrum_angle)
    tilted, flux = on_window(spectrum), None
    # A node that rounding has made negative still has a derivative.
    tilted -= xlax.stop_gradient(xp.minimum(tilted, 0.0))
    if sliding:
        frozen_spectrum, frozen_untilt = xlax.stop_gradient((spectrum, untilt))
        flux = on_window(frozen_spectrum * totals.relative_flux) * frozen_untilt
    return Composition(
        losses=losses,
        masses=special.at_most(tilted * untilt, _MOST_MASS),
        flux=flux,
        infinite=-xp.expm1(totals.log_finite),
        tilt=grid.tilt,
        log_rounding=xp.log(rounding(grid.steps)) + totals.log_mgf,
        tail_tilt=grid.tail_tilt,
        tail_log_mgf=totals.tail_log_mgf,
    )
