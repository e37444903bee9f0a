"""Whole cdfs at once, by an FFT of their transforms, at a cost that no group's size affects.

Runs in NumPy or JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.stats._inversion._groups import Groups, Transform, count_transform

POINTS = 4096
_BLUR = 2
"""In steps of a table. A normal blur this wide leaves 3e-9 of a transform at its last node."""
_NODES = np.arange(1.0, POINTS // 2 + 1)
_STEPS = np.arange(POINTS) - (POINTS - 1) / 2
_TURN = 2 * np.pi / POINTS
_LOG_BLUR = -((_BLUR * _TURN * _NODES) ** 2) / 2
_WEIGHTS = -1j * POINTS / (2 * np.pi * _NODES) * np.exp(_LOG_BLUR + 1j * _TURN * _NODES * _STEPS[0])
_LOG_NEGLIGIBLE = -32
"""All the nodes below this add up to far less than the least level that is allowed."""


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
        left = xp.minimum(xlax.stop_gradient(position).astype(np.int32), POINTS - 2)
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
    step = xlax.stop_gradient(2 * xp.sqrt(xp.sum((groups.weight * reaches) ** 2)) / POINTS)
    angles = xp.outer(groups.weight, _NODES.astype(step.dtype) * (_TURN / step))
    live = _worth_evaluating(_log_bounds(groups, angles).sum(axis=0))
    noises, log_sizes, phases = _factors(groups, angles[:, live])
    return Table(step, _inverted(noises.prod(axis=0), log_sizes.sum(0), phases.sum(0), live))


def tabulated_apart(groups: Groups, reaches: Array) -> tuple[Table, Table]:
    """Return the cdf of each group's own centred noisy count, for one element."""
    steps = xlax.stop_gradient(2 * reaches / POINTS)
    angles = xp.outer(_TURN / steps, xp.asarray(_NODES, steps.dtype))
    live = _worth_evaluating(_log_bounds(groups, angles).max(axis=0))
    noises, log_sizes, phases = _factors(groups, angles[:, live])
    cdfs = _inverted(noises, log_sizes[:, 0], phases[:, 0], live)
    return Table(steps[0], cdfs[0]), Table(steps[1], cdfs[1])


def _log_bounds(groups: Groups, angles: Array) -> Array:
    variances = groups.size * xp.min(groups.rate * (1 - groups.rate), axis=1)
    return -2 * variances[:, None] * xp.sin(angles / 2) ** 2


def _worth_evaluating(log_bound: Array) -> Any:
    """Most nodes lie between a count's peaks. Only NumPy's shapes are free to leave them out."""
    if not backend.is_numpy():
        return slice(None)
    return np.flatnonzero(~(log_bound + _LOG_BLUR < _LOG_NEGLIGIBLE))


def _factors(groups: Groups, angles: Array) -> tuple[Array, Array, Array]:
    """Return each noise's cf, and by element the log size and the phase of each count's."""
    noises = groups.noises.vmap(Transform.cf, angles, elementwise=True)
    angles = angles[:, None]
    # Counting failures keeps a rate near 1 accurate, and only turns the phase around.
    is_high = groups.rate[..., None] > 0.5
    rate = xp.where(is_high, 1 - groups.rate[..., None], groups.rate[..., None])
    waves = angles, 2 * xp.sin(angles / 2) ** 2, xp.sin(angles)
    log_sizes, phases = count_transform(groups.size[:, None, None], rate, rate, *waves)
    return noises, log_sizes, xp.where(is_high, -phases, phases)


def _inverted(noise: Array, log_size: Array, phase: Array, live: Any) -> Array:
    """Less a straight line, the cdf is periodic, with these Fourier coefficients."""
    conjugate = noise * special.exp(special.complex_from(log_size, -phase))
    terms = conjugate * _WEIGHTS[live].astype(conjugate.dtype)
    line = xp.asarray(0.5 + _STEPS / POINTS, phase.dtype)
    if not backend.is_numpy():
        return xp.fft.irfft(xp.pad(terms, [(0, 0), (1, 0)])) + line
    padded: Any = np.zeros((len(terms), 1 + _NODES.size), terms.dtype)
    padded[:, 1 + live] = terms
    return xp.fft.irfft(padded) + line
