"""The moment generating function of any noise, from a fine histogram of it.

Runs in NumPy or JAX.
"""

import numpy as np
from jax import Array

from jaxcnd._jax import batched, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.noise._tails._base import Mgf, Tail

_ROWS, _COLUMNS = 128, 64
"""The bins of a half-line, as a matrix: a Fourier sum then needs few sines."""
_BINS = _ROWS * _COLUMNS
_NUMPY_TILTS = 8
"""Elements of a batch that NumPy takes together. The sums for each take several megabytes."""
_DEEPEST_MASS = 1e-20, 1e-36
"""By precision, where the bins end: far below the smallest p-value that is promised."""
_SMALL_EXPONENT, _SLOPED_SERIES = 0.3, [1 / 12, 1 / 480, 1 / 53760, 1 / 11612160]
"""Below this the integral of ``u exp(z u)`` cancels, and is ``z`` times this series in ``z^2``."""


class HistogramMgf(Mgf):
    """A density that is linear on each of many bins, whose edges include the half-integers.

    It runs out to the end of the support or to a negligible mass, with a last, shorter bin.
    """

    width: Array
    end: Array
    overhang: Array
    mass: Array
    rest: Array
    slope: Array

    def __init__(self, tail: Tail, like: Array) -> None:
        deepest = xp.full_like(like, special.by_precision(like, *_DEEPEST_MASS))
        reach = -xlax.stop_gradient(tail).quantile(deepest)
        self.width = 2.0 ** xp.ceil(xp.log2(reach / _BINS))
        self.end = xp.floor(reach / self.width) * self.width
        self.overhang = reach - self.end
        edges = xp.arange(2 * _BINS + 1, dtype=like.dtype) * (self.width / 2)
        beyond = tail.mass(-xp.minimum(edges, self.end))
        halves = -xp.diff(beyond).reshape(_BINS, 2)
        self.mass, self.rest = halves.sum(axis=1), beyond[-1]
        self.slope = 4 * (halves[:, 1] - halves[:, 0])

    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        if tilt.ndim:
            scale, value = xlax.vmap(self)(tilt.ravel())
            return scale.reshape(tilt.shape), value.reshape(tilt.shape)
        return batched.in_groups(lambda: self._at_one_tilt(tilt, t), _NUMPY_TILTS)

    def _at_one_tilt(self, tilt: Array, t: Array | None) -> tuple[Array, Array]:
        # Each bin is measured from its right end, so that its own factor cannot overflow.
        starts = xp.arange(_BINS, dtype=tilt.dtype) * self.width
        top = self.end + self.overhang
        masses, outer_ends = xp.append(self.mass, self.rest), xp.append(starts + self.width, top)
        heights = special.safe_log(masses) + tilt * outer_ends
        scale = xlax.stop_gradient(xp.maximum(heights.max(), 0.0))
        weights = special.safe_exp(tilt * xp.stack([starts + self.width, -starts]) - scale)
        moments = xp.stack([weights * self.mass, weights * self.slope])
        s, upper_end = tilt, special.safe_exp(tilt * top - scale)
        if t is None:
            right, left = moments.sum(axis=-1).T
        else:
            s, upper_end = tilt + 1j * t, upper_end * xp.exp(1j * t * top)
            sums = _fourier_sums(moments, t * self.width)
            right, left = sums[:, 0] * xp.exp(1j * t * self.width), sums[:, 1].conj()
        flat, sloped = _bin_transforms(s * self.width)
        ends = (upper_end + xp.exp(-s * self.end - scale)) * special.exprel(-s * self.overhang)
        return scale, (right[0] + left[0]) * flat + (right[1] - left[1]) * sloped + self.rest * ends


def _fourier_sums(values: Array, angles: Array) -> Array:
    """Sum ``values[..., j] exp(ij angle)`` for each angle, as a matrix product."""
    within, across = (
        xp.outer(j.astype(angles.dtype), angles)
        for j in (np.arange(_COLUMNS), _COLUMNS * np.arange(_ROWS))
    )
    rows = values.reshape(*values.shape[:-1], _ROWS, _COLUMNS)
    parts = (special.matmul(rows, wave(within)) for wave in (xp.cos, xp.sin))
    return (special.complex_from(*parts) * (xp.exp(1j * across))).sum(axis=-2)


def _bin_transforms(z: Array) -> tuple[Array, Array]:
    """Integrate ``exp(z (u - 1/2))``, alone and times ``u``, over ``u`` in [-1/2, 1/2]."""
    flat, small = special.exprel(-z), xp.abs(z) < _SMALL_EXPONENT
    near, away = xp.where(small, z, 0.0), xp.where(small, 1.0, z)
    series = xp.exp(-near / 2) * near * special.horner(_SLOPED_SERIES, near * near)
    return flat, xp.where(small, series, ((1 + xp.exp(-away)) / 2 - flat) / away)
