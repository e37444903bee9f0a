"""A round's masses on the grid, tilted, and their Fourier transform.

In NumPy a block of rounds can stand where one does, on an axis between direction and loss.

Runs in NumPy or JAX.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._blocks import BLOCK, goes_in_blocks
from jaxcnd.accounting._composition._profiles import profile_at
from jaxcnd.accounting._grid._discretise import Nodes, connect_the_dots
from jaxcnd.accounting._grid._plan import Grid

UNHEARD = -46.0
"""The log of the size below which a frequency may be dropped. All of them together then move delta
by far less than its term for rounding."""

_FAINT = 1e-100
"""A spectrum is kept this far from zero, so that its square has a logarithm."""
_NO_MASS = 1e-300
"""Stands in for the finite mass of a round that has none."""
_MOST_IN_BLOCK = 1 << 17
"""Steps times nodes, which keeps each of a block's arrays to 2 MB."""
_THIN_GAP, _THIN_ERROR = 0.03, 1e-4
"""Thinned nodes are at most this share of their loss apart, and close enough that a chord moves
epsilon by at most this share of it. Both are for the small grid."""


class Totals(NamedTuple):
    """What adds up over rounds, for each direction."""

    log_spectrum_size: Array
    spectrum_angle: Array
    log_mgf: Array
    tail_log_mgf: Array
    log_finite: Array


class _Tilt(NamedTuple):
    """The weights ``exp(tilt * loss - shift)``, and the total of the masses under them."""

    nodes: Array
    weights: Nodes
    shift: Array
    total: Array

    @classmethod
    def of(cls, masses: Nodes, nodes: Array, step: Array, tilt: Array) -> "_Tilt":
        positive = xlax.stop_gradient(masses.positive)
        exponent = xp.expand_dims(tilt, tuple(range(1, positive.ndim))) * (nodes * step)
        # This is frexp's exponent. JAX's own frexp fails inside shard_map.
        log_sizes = exponent + np.log(2.0) * ((positive.view(np.int64) >> 52) - 1022)
        shift = xp.max(xp.where(positive > 0, log_sizes, 0.0), axis=-1, keepdims=True, initial=0.0)
        up, down = special.safe_exp(exponent - shift), xp.exp(-exponent - shift)
        mass = xp.sum(masses.positive * up + masses.negative * down, axis=-1, keepdims=True)
        return cls(nodes, Nodes(up, down), shift, special.at_least(mass, _NO_MASS))

    @property
    def log_mgf(self) -> Array:
        return (xp.log(self.total) + self.shift)[..., 0]

    def weighted(self, values: Nodes) -> Nodes:
        return Nodes(*(v * w / self.total for v, w in zip(values, self.weights, strict=True)))

    def unwrapped(self, cyclic: Array) -> Nodes:
        """Transpose ``weighted`` and the wrapping in ``transform``."""
        if backend.is_numpy():
            return self.weighted(Nodes(cyclic[:, self.nodes], cyclic[:, -self.nodes]))
        return self.weighted(Nodes(cyclic, _mirrored(cyclic)))


def _mirrored(cyclic: Array) -> Array:
    return xp.roll(cyclic[:, ::-1], 1, axis=1)


def transform(values: Nodes, nodes: Array, points: int) -> Array:
    """Transform one round's values, with negative losses wrapped to the top of the grid."""
    if not backend.is_numpy():
        return xp.fft.rfft(values.positive + _mirrored(values.negative))
    cyclic = np.zeros((2, points))
    for row, up, down in zip(cyclic, *values, strict=True):
        row[nodes] = up
        row[-nodes] += down
    return xp.fft.rfft(cyclic)


def frequencies_above(log_size: Array, floor: Array | float) -> int:
    """Return how many frequencies there are, up to the last that is not below ``floor``."""
    return int(np.flatnonzero(~np.all(log_size < floor, axis=0)).max(initial=0)) + 1


def _audible(spectrum: Array) -> Array:
    return xp.where(xp.abs(spectrum.real) + xp.abs(spectrum.imag) < _FAINT, _FAINT, spectrum)


@dataclasses.dataclass(frozen=True)
class Discretised:
    """One round on the grid, in each direction."""

    grid: Grid
    points: int
    losses: Array
    spacing: Array
    top: Array
    masses: Nodes
    infinite: Array
    tilt: _Tilt

    @classmethod
    def of(
        cls, f: Any, top: Array, either_order: Array, grid: Grid, points: int, thin: bool = False
    ) -> "Discretised":
        """With ``thin``, or as one of many Gaussian steps, the round uses only some nodes."""
        nodes = xp.arange(points)
        top = xp.minimum(top + grid.step, (points - 1) * grid.step)
        if thin := thin or goes_in_blocks(f, grid.tops.size):
            nodes = _thinned(grid, points)
            top = nodes.take(np.searchsorted(nodes * grid.step, top), mode="clip") * grid.step
        if backend.is_numpy():
            # No mass lies past the top, and NumPy's shapes need not be fixed.
            nodes = nodes[: np.searchsorted(nodes * grid.step, top.max(), "right") + 1]
        losses = nodes * grid.step
        spacing = xp.diff(nodes) * grid.step if thin else grid.step
        delta = profile_at(f, losses, either_order)
        masses, infinite = connect_the_dots(delta, losses, spacing, top)
        tilt = _Tilt.of(masses, nodes, grid.step, grid.tilt)
        return cls(grid, points, losses, spacing, top, masses, infinite, tilt)

    @functools.cached_property
    def tilted(self) -> Nodes:
        return self.tilt.weighted(self.masses)

    @functools.cached_property
    def spectrum(self) -> Array:
        return _audible(transform(self.tilted, self.tilt.nodes, self.points))

    def totals(self, spectrum: Array | None = None) -> Totals:
        """Return the totals of one use, at all frequencies or at those of a given ``spectrum``."""
        spectrum = self.spectrum if spectrum is None else _audible(spectrum)
        real, imag, infinite = spectrum.real, spectrum.imag, self.infinite
        fixed = xlax.stop_gradient((self.masses, self.tilt.nodes, self.grid.step))
        return Totals(
            log_spectrum_size=xp.log(real**2 + imag**2) / 2,
            spectrum_angle=xp.arctan2(imag, real),
            log_mgf=self.tilt.log_mgf,
            tail_log_mgf=_Tilt.of(*fixed, self.grid.tail_tilt).log_mgf,
            log_finite=xp.log1p(-special.at_most(infinite, 1 - special.eps(infinite) / 2)),
        )


def block_size(grid: Grid, points: int) -> int:
    """Return how many steps to read together. Under enormous losses hardly a node is thinned."""
    nodes = np.searchsorted(_thinned(grid, points) * grid.step, grid.tops.max())
    return int(np.clip(_MOST_IN_BLOCK // (nodes + 1), 1, BLOCK))


def _thinned(grid: Grid, points: int) -> Any:
    """Return the nodes that serve a smooth profile. Any would be safe.

    Their gaps grow with the loss at first, and then with its square root.
    """
    gap = _THIN_GAP * float(grid.coarseness)
    # A chord of length h moves epsilon by h^2 (1 + decay) / 8, and the decay is below this tilt.
    root_gap = grid.coarseness * np.sqrt(8 * _THIN_ERROR / (1 + grid.tail_tilt.min()) / grid.step)
    root_gap = np.fmin(np.fmax(root_gap, points**-0.5), gap * points**0.5)
    bend = max(root_gap / gap, 1.0)
    near = np.exp(np.arange(0, 2 * np.log(bend), gap))
    far = np.arange(bend, points**0.5, root_gap / 2) ** 2
    nodes = np.minimum(np.r_[0, near, far, points], points - 1).astype(int)
    # They already rise, and np.unique would take most of a second over a large grid.
    return nodes[np.diff(np.maximum.accumulate(nodes), prepend=-1) > 0]
