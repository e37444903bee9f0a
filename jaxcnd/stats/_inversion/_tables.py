"""Whole cdfs at once, by an FFT of the Gil-Pelaez sum, at a cost that no group's size affects."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._numerics import frozen, special, xp
from jaxcnd.stats._inversion._groups import Groups, count_transform

POINTS = 4096
_BLUR = 2
"""In steps of a table. A normal blur this wide leaves 3e-9 of a transform at its last node."""
_NODES = np.arange(POINTS // 2) + 0.5
_STEPS = np.arange(POINTS) - (POINTS - 1) / 2


class Table(NamedTuple):
    """Cdfs, on a last axis, at even steps that are symmetric about zero."""

    step: Array
    cdf: Array

    @property
    def points(self) -> Array:
        return self.step * xp.asarray(_STEPS, self.cdf.dtype)

    def mirrored(self) -> "Table":
        return Table(self.step, 1 - self.cdf[..., ::-1])

    def at(self, x: Array) -> Array:
        """Interpolate at a vector ``x``."""
        position = xp.clip(x / self.step + (POINTS - 1) / 2, 0, POINTS - 1)
        left = xp.minimum(frozen(position).astype(np.int32), POINTS - 2)
        low, high = self.cdf[..., left], self.cdf[..., left + 1]
        return low + (high - low) * (position - left)

    def quantile(self, u: Array) -> Array:
        left = xp.clip(xp.sum(self.cdf < u, axis=-1, keepdims=True) - 1, 0, POINTS - 2)
        low, high = (xp.take_along_axis(self.cdf, i, axis=-1)[..., 0] for i in (left, left + 1))
        share = (u - low) / xp.where(high > low, high - low, 1.0)
        return self.step * (left[..., 0].astype(share.dtype) + share - (POINTS - 1) / 2)


def tabulated(groups: Groups, reaches: Array) -> Table:
    """Return the cdf of ``T`` for each element, given how far each group's noisy count reaches.

    Each noise is blurred by a thousandth of that reach, whatever the weights. So tables that share
    their reaches are exact for the same, very slightly larger, noises.
    """
    step = frozen(2 * xp.sqrt(xp.sum((groups.weight * reaches) ** 2)) / POINTS)
    nodes, zeros = xp.asarray(_NODES, step.dtype), xp.zeros(2, step.dtype)
    angles = xp.outer(groups.weight, nodes * (2 * np.pi / POINTS / step))
    noise = groups.tilted_cfs(zeros, zeros, angles).real.prod(axis=0)

    # Counting failures keeps a rate near 1 accurate, and only turns the phase around.
    sign = xp.where(groups.rate > 0.5, -1, 1)[..., None]
    rate, angles = (
        xp.where(sign < 0, 1 - groups.rate[..., None], groups.rate[..., None]),
        angles[:, None],
    )
    falls, sines = 2 * xp.sin(angles / 2) ** 2, xp.sin(angles)
    log_sizes, phases = count_transform(
        groups.size[:, None, None], rate, rate, angles, falls, sines
    )
    counts = special.exp(special.complex_from(log_sizes.sum(axis=0), (sign * phases).sum(axis=0)))

    turn = 2 * np.pi / POINTS
    weights = np.exp(-((_BLUR * turn * _NODES) ** 2) / 2 - 1j * turn * _NODES * _STEPS[0])
    terms = counts * noise * xp.asarray(weights / (np.pi * _NODES), counts.dtype)
    half_steps = xp.asarray(np.exp(-0.5j * turn * np.arange(POINTS)), counts.dtype)
    return Table(step, 0.5 - (xp.fft.fft(terms, POINTS) * half_steps).imag)
