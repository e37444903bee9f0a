"""The centred difference ``T`` of two noisy proportions, and Chernoff bounds on it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._numerics import special, xp
from jaxcnd.stats._inversion._transform import Transform

_VARIANCE_AT_UNIT_PEAK = 0.2
"""Between a normal's 0.16 and a Laplace's 0.5. It only centres a wide search for a tilt."""
_NO_VARIANCE = 1e-30
"""Keeps the scale of a statistic without noise or spread above zero."""
_LADDER = 2.0 ** np.arange(-10, 6, 1 / 3)
"""Tilts per standard deviation. The best of them is within 2% of the best exponent."""
_SMALL_TILT, _BENNETT_CURVATURE = 0.1, 0.52
"""Below this ``x``, ``exp(x) - 1 - x`` cancels, and is at most this multiple of ``x^2``."""


class Estimate(NamedTuple):
    value: Array
    error: Array


class Groups(NamedTuple):
    """``T`` is the sum over two groups of ``weight * (count - size * rate + noise)``.

    The groups lie on the first axis. ``rate`` has a second axis, over elements that share the rest.
    """

    noise: Transform
    size: Array
    weight: Array
    rate: Array

    def counts_log_mgf(self, tilts: Array) -> Array:
        """Return the counts' part of the log mgf, for one tilt or for one element."""
        x, size, rate = xp.outer(self.weight, tilts), self.size[:, None], self.rate
        small = xp.abs(x) < 1
        near = xp.log1p(rate * xp.expm1(xp.where(small, x, 0.0)))
        far = xp.logaddexp(xp.log1p(-rate), special.safe_log(rate) + x)
        return xp.sum(size * (xp.where(small, near, far) - rate * x), axis=0)

    def noise_log_mgf(self, tilts: Array) -> Array:
        return self.noise.log_mgf(xp.outer(self.weight, tilts)).sum(axis=0)

    def largest_variances(self) -> Array:
        """Return each count's variance, for the element where it is largest."""
        return self.size * xp.max(self.rate * (1 - self.rate), axis=1)

    def scale(self) -> Array:
        """Return a rough standard deviation of ``T``."""
        variances = self.largest_variances() + _VARIANCE_AT_UNIT_PEAK / self.noise.peak**2
        return xp.sqrt(xp.sum(self.weight**2 * variances) + _NO_VARIANCE)

    def radius(self, chance: float) -> Array:
        """Return a distance that no element's ``T`` exceeds, either way, with this chance."""
        tilts = tilt_ladder(self.scale())
        x = xp.abs(xp.outer(self.weight, tilts))
        growth = xp.where(x < _SMALL_TILT, _BENNETT_CURVATURE * x * x, special.safe_exp(x) - 1 - x)
        bennett = self.largest_variances()[:, None] * growth
        hoeffding = self.size[:, None] * x * x / 8
        log_mgf = xp.minimum(bennett, hoeffding).sum(axis=0) + self.noise_log_mgf(tilts)
        return xp.nanmin((log_mgf - np.log(chance)) / tilts)


def tilt_ladder(scale: Array) -> Array:
    return xp.asarray(_LADDER, scale.dtype) / scale
