"""The moment generating function of any noise, at complex arguments."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.tree import Node
from jaxcnd.tradeoffs._tail import Mgf, Tail

_ROWS, _COLUMNS = 128, 64
_BINS = _ROWS * _COLUMNS


class Transform(Node):
    """One noise, prepared for inversion. ``peak`` is its density at zero."""

    def __init__(self, tail: Tail, like: Array) -> None:
        self.peak = lax.stop_gradient(jnp.exp(tail.log_density(jnp.zeros_like(like))))
        self.mgf = tail.mgf() or _Histogram(tail, like)

    def log_mgf(self, tilts: Array) -> Array:
        scale, value = jnp.vectorize(self.mgf.__call__)(jnp.where(tilts < 0, -tilts, tilts))
        return scale + jnp.log(value)

    def tilted_cf(self, tilt: Array, log_mgf: Array, t: Array) -> Array:
        """Return the cf, at a vector ``t``, of the noise weighted by ``exp(tilt x - log_mgf)``."""
        # Symmetry turns a negative tilt into a positive one.
        scale, value = self.mgf(jnp.where(tilt < 0, -tilt, tilt), jnp.where(tilt < 0, -t, t))
        return value * jnp.exp(scale - log_mgf)


class _Histogram(Mgf):
    """A density that is linear on each of many bins, whose edges include the half-integers.

    It runs out to the end of the support or to a negligible mass, with a last, shorter bin.
    """

    def __init__(self, tail: Tail, like: Array) -> None:
        reach = -lax.stop_gradient(tail).quantile(
            jnp.full_like(like, special.by_precision(like, 1e-20, 1e-36))
        )
        self.width = 2.0 ** jnp.ceil(jnp.log2(reach / _BINS))
        self.end = jnp.floor(reach / self.width) * self.width
        self.overhang = reach - self.end
        edges = jnp.minimum(
            jnp.arange(2 * _BINS + 1, dtype=like.dtype) * (self.width / 2), self.end
        )
        beyond = tail.mass(-edges)
        halves = -jnp.diff(beyond).reshape(_BINS, 2)
        self.mass, self.slope, self.rest = (
            halves.sum(axis=1),
            4 * (halves[:, 1] - halves[:, 0]),
            beyond[-1],
        )

    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        # Each bin is measured from its right end, so that its own factor cannot overflow.
        starts = jnp.arange(_BINS, dtype=tilt.dtype) * self.width
        top = self.end + self.overhang
        heights = special.safe_log(jnp.append(self.mass, self.rest)) + tilt * jnp.append(
            starts + self.width, top
        )
        scale = lax.stop_gradient(jnp.maximum(heights.max(), 0.0))
        weights = special.safe_exp(tilt * jnp.stack([starts + self.width, -starts]) - scale)
        moments = jnp.stack([weights * self.mass, weights * self.slope])
        s, upper_end = tilt, special.safe_exp(tilt * top - scale)
        if t is None:
            right, left = moments.sum(axis=-1).T
        else:
            s, upper_end = tilt + 1j * t, upper_end * jnp.exp(1j * t * top)
            sums = _fourier_sums(moments, t * self.width)
            right, left = sums[:, 0] * jnp.exp(1j * t * self.width), sums[:, 1].conj()
        flat, sloped = _bin_transforms(s * self.width)
        ends = (upper_end + jnp.exp(-s * self.end - scale)) * special.exprel(-s * self.overhang)
        return scale, (right[0] + left[0]) * flat + (right[1] - left[1]) * sloped + self.rest * ends


def _fourier_sums(values: Array, angles: Array) -> Array:
    """Sum ``values[..., j] exp(ij angle)`` for each angle, as a matrix product."""
    within, across = (
        jnp.outer(j.astype(angles.dtype), angles)
        for j in (np.arange(_COLUMNS), _COLUMNS * np.arange(_ROWS))
    )
    rows = values.reshape(*values.shape[:-1], _ROWS, _COLUMNS)
    parts = (jnp.matmul(rows, wave(within), precision="highest") for wave in (jnp.cos, jnp.sin))
    return (lax.complex(*parts) * (jnp.exp(1j * across))).sum(axis=-2)


def _bin_transforms(z: Array) -> tuple[Array, Array]:
    """Integrate ``exp(z (u - 1/2))``, alone and times ``u``, over ``u`` in [-1/2, 1/2]."""
    flat, small = special.exprel(-z), jnp.abs(z) < 0.3
    near, away = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
    series = (
        jnp.exp(-near / 2)
        * near
        * special.horner([1 / 12, 1 / 480, 1 / 53760, 1 / 11612160], near * near)
    )
    return flat, jnp.where(small, series, ((1 + jnp.exp(-away)) / 2 - flat) / away)
